"""XML as a flat list of elements, each with its line."""

import re
from typing import NamedTuple
from xml.parsers import expat

from ..errors import InputError


class Element(NamedTuple):
    """One that holds others has no text, and comes before them."""

    line: int
    name: str
    attributes: dict[str, str]
    text: str = ""


def xml_elements(text: str) -> tuple[list[Element], tuple[int, InputError] | None]:
    """As far as the document is well formed, and the fault that ends it early."""
    parser = expat.ParserCreate()
    elements: list[Element] = []
    content: list[str] = []
    in_leaf = False

    def opened(name: str, attributes: dict[str, str]) -> None:
        nonlocal in_leaf
        elements.append(Element(parser.CurrentLineNumber, name.rpartition(":")[2], attributes))
        content.clear()
        in_leaf = True

    def closed(_: str) -> None:
        nonlocal in_leaf
        if in_leaf:
            elements[-1] = elements[-1]._replace(text="".join(content).strip())
        in_leaf = False

    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.CharacterDataHandler = content.append
    # A declaration may follow blank lines or another document, and the text is decoded already.
    text = re.sub(r"\ufeff|<\?xml[^<>]*\?>", lambda found: "\n" * found[0].count("\n"), text)
    try:
        parser.Parse(f"<documents>{text}</documents>", True)  # inside an element, no entity can be declared
    except expat.ExpatError as error:
        if "<!DOCTYPE" in text:
            raise InputError(f"line {error.lineno} has a DOCTYPE, which this format does not use. Remove it.") from None
        cause = f"not valid XML ({expat.ErrorString(error.code)}), so nothing from here on is read"
        return elements[1:], (error.lineno, InputError(f"{cause}. Correct it, or copy it again."))
    return elements[1:], None
