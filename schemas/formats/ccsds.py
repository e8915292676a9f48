"""CCSDS messages, KVN or XML, as one stream of keywords.

A library that validates whole messages would refuse a file for one bad line, or for the blank header that providers
send, and could not name the line.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .text import numbered_lines
from .xml_elements import xml_elements

BROKEN = "<"  # the key of the fault that ends an XML document early
HEADER_KEYS = "CCSDS_..._VERS|CREATION_DATE|ORIGINATOR|MESSAGE_ID|CLASSIFICATION"
_KIND = re.compile(r"CCSDS_([A-Z]{3})_VERS|<(?:\w+:)?(tdm|omm|opm|oem|ocm|cdm|aem|apm|rdm)[\s>]", re.IGNORECASE)


class Keyword(NamedTuple):
    """A line with no `=` has an empty key. An XML element that holds others is a key with no value, as it opens."""

    line: int
    key: str
    value: str
    unit: str = ""


def kind_of(text: str) -> str | None:
    """TDM, OMM and so on."""
    found = _KIND.search(text)
    return (found[1] or found[2]).upper() if found else None


def keywords_of(text: str) -> Iterator[Keyword]:
    if text.lstrip().startswith("<"):
        yield from _xml_keywords(text)
        return
    for number, line in numbered_lines(text):
        key, equals, value = (part.strip() for part in line.partition("="))
        if not key.upper().startswith("COMMENT"):
            figure, bracket, unit = value.rpartition("[")
            if bracket and unit.endswith("]") and re.match(r"[\d.]", figure.rstrip()[-1:]):
                yield Keyword(number, key.upper(), figure.rstrip(), unit[:-1].strip())
            else:
                yield Keyword(number, key.upper(), value) if equals else Keyword(number, "", key)


def _xml_keywords(text: str) -> Iterator[Keyword]:
    elements, fault = xml_elements(text)
    for line, name, attributes, value in elements:
        if name != "COMMENT":
            key = name + (f"_{attributes['parameter']}" if "parameter" in attributes else "")
            yield Keyword(line, key.upper(), value, attributes.get("units", ""))
    if fault:
        yield Keyword(fault[0], BROKEN, str(fault[1]))
