"""CCSDS messages, KVN or XML, as one stream of keywords.

A library that validates whole messages would refuse a file for one bad line, or for the blank header that providers
send, and could not name the line.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.parsers import expat

from ..errors import InputError
from .text import numbered_lines

_KIND = re.compile(r"CCSDS_([A-Z]{3})_VERS|<(?:\w+:)?(tdm|omm|opm|oem|ocm|cdm|aem|apm|rdm)[\s>]")


class Keyword(NamedTuple):
    """A line with no `=` has an empty key. An XML element that holds others is a key with no value, as it opens."""

    line: int
    key: str
    value: str


def kind_of(text: str) -> str | None:
    """TDM, OMM and so on."""
    found = _KIND.search(text)
    return (found[1] or found[2]).upper() if found else None


def keywords_of(text: str) -> Iterator[Keyword]:
    """Units in brackets are dropped: the standards fix them."""
    if text.lstrip().startswith("<"):
        yield from _xml_keywords(text)
        return
    for number, line in numbered_lines(text):
        key, equals, value = line.strip().partition("=")
        if not key.upper().startswith("COMMENT"):
            value = re.sub(r"(?<=[\d.])\s*\[[^\]]*\]$", "", value.strip())
            yield Keyword(number, key.strip().upper(), value) if equals else Keyword(number, "", key)


def _xml_keywords(text: str) -> list[Keyword]:
    parser = expat.ParserCreate()
    keywords: list[Keyword] = []
    content: list[str] = []

    def opened(name: str, attributes: dict[str, str]) -> None:
        key = name.rpartition(":")[2] + (f"_{attributes['parameter']}" if "parameter" in attributes else "")
        keywords.append(Keyword(parser.CurrentLineNumber, key.upper(), ""))
        content.clear()

    def closed(_: str) -> None:
        if value := "".join(content).strip():
            keywords[-1] = keywords[-1]._replace(value=value)
        content.clear()

    def declared(*_: object) -> None:
        raise InputError(f"line {parser.CurrentLineNumber} has a DOCTYPE, which CCSDS does not use. Remove it.")

    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = content.append, declared
    try:
        # The declaration may follow blank lines, and the text is decoded already.
        parser.Parse(re.sub(r"<\?xml[^>]*\?>", lambda found: "\n" * found[0].count("\n"), text, count=1), True)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML ({error}). Correct it, or copy it again.") from None
    return [keyword for keyword in keywords if keyword.key != "COMMENT"]
