"""Two- and three-line element sets, with Alpha-5 catalog numbers."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

import msgspec

from ..commands import CatalogEntry, MeanElements
from ..errors import InputError, explain
from .remarks import Lines, Unused
from .text import numbered_lines, plain_columns
from .values import international_designator

T = TypeVar("T")

ALPHA_5 = "ABCDEFGHJKLMNPQRSTUVWXYZ"  # A is 10; I and O are left out
_LINE = re.compile(r"([12]) [ 0-9A-Z][ 0-9]{3}[0-9][ A-Z]")
_EXPONENTIAL = re.compile(r"([+-]?)([0-9 ]{1,6})([+ -]?[0-9])")
_FIX = "Restore the line from its source; each field of a TLE has fixed columns."


def looks_like_tle(line: str) -> bool:
    return _LINE.match(plain_columns(line).lstrip()) is not None


def read_tle(text: str) -> Lines[CatalogEntry]:
    """Each element set, or the reason why not, with the number of its first line."""
    name = ""
    first: tuple[int, str] | None = None
    for number, raw in numbered_lines(text):
        line = plain_columns(raw).lstrip()
        # A damaged element line must not pass for a name.
        kind = line[0] if _LINE.match(line) or (line[:2] in ("1 ", "2 ") and len(line) > 40) else "name"
        if first is not None and kind != "2":
            yield first[0], InputError("line 1 of a TLE has no line 2 after it. Add line 2, or remove the entry.")
            first, name = None, ""
        if kind == "name":
            if name:
                yield number, Unused("line", name)
            name = line.removeprefix("0 ").strip()[:512]
        elif kind == "1":
            first = number, line
        elif first is None:
            yield number, InputError("line 2 of a TLE has no line 1 before it. Add line 1, or remove the entry.")
            name = ""
        else:
            try:
                yield first[0], parse_tle(first[1], line, name)
            except InputError as error:
                yield first[0], error
            first, name = None, ""
    if first is not None:
        yield first[0], InputError("the file ends after line 1 of a TLE. Copy or download it again.")
    elif name:
        yield number, Unused("line", name)


def parse_tle(first: str, second: str, name: str = "") -> CatalogEntry:
    """Checksums are not enforced: hand-edited and archived sets often have wrong ones."""
    if len(first) < 61 or len(second) < 63:
        raise InputError(f"the TLE is cut short. {_FIX}")
    number = _field(first, 3, 7, "catalog number", _catalog_number)
    if number != _field(second, 3, 7, "catalog number", _catalog_number):
        raise InputError("the two lines of the TLE have different catalog numbers. Pair each line 1 with its line 2.")
    if first[23] != "." or any(second[column] != " " for column in (7, 16, 25, 33, 42, 51)):
        raise InputError(f"the TLE's fields are out of their columns. {_FIX}")
    if first[62:63] == "4":
        raise InputError("this is an SGP4-XP element set, which SGP4 cannot follow. Use the ordinary TLE.")
    fields: dict[str, Any] = {
        "epoch": _field(first, 19, 32, "epoch", _epoch),
        "bstar_per_earth_radius": _field(first, 54, 61, "drag term", _exponential),
        "inclination_deg": _field(second, 9, 16, "inclination", float),
        "raan_deg": _field(second, 18, 25, "ascending node", float),
        "eccentricity": _field(second, 27, 33, "eccentricity", lambda text: float("." + text.replace(" ", "0"))),
        "argument_of_perigee_deg": _field(second, 35, 42, "argument of perigee", float),
        "mean_anomaly_deg": _field(second, 44, 51, "mean anomaly", float),
        "mean_motion_rev_day": _field(second, 53, 63, "mean motion", float),
    }
    if fields["inclination_deg"] < 0:  # an orbit fit can drift through the equator; it is the same plane
        fields["inclination_deg"] *= -1
        for angle in ("raan_deg", "argument_of_perigee_deg"):
            fields[angle] = (fields[angle] + 180) % 360
    try:
        elements = msgspec.convert(fields, MeanElements)
    except msgspec.ValidationError as error:
        raise InputError(f"the TLE of {number} is impossible ({explain(error)}). {_FIX}") from None
    designator = international_designator(first[9:14].replace(" ", "0") + first[14:17])
    return CatalogEntry(track_id=str(number), name=name, elements=elements, international_designator=designator)


def _field(line: str, first_column: int, last_column: int, what: str, parse: Callable[[str], T]) -> T:
    text = line[first_column - 1 : last_column]
    try:
        return parse(text)
    except ValueError:
        where = f"columns {first_column}-{last_column} of TLE line {line[0]}"
        raise InputError(f"cannot read the {what} '{text}' in {where}. {_FIX}") from None


def _catalog_number(text: str) -> int:
    if text[0].isalpha():
        return (10 + ALPHA_5.index(text[0])) * 10_000 + int(text[1:])
    return int(text)


def _epoch(text: str) -> datetime:
    year, day = int(text[:2]), float(text[2:])
    if not 0 <= day < 368:
        raise ValueError(text)
    return datetime(year + (1900 if year >= 57 else 2000), 1, 1, tzinfo=UTC) + timedelta(days=day - 1)


def _exponential(text: str) -> float:
    """' 12345-4' is 0.12345e-4."""
    if not text.strip():
        return 0.0
    match = _EXPONENTIAL.fullmatch(text.removeprefix(" "))
    if match is None:
        return float(text)
    sign, digits, exponent = match.groups()
    return float(f"{sign}0.{digits.replace(' ', '0')}e{exponent.strip()}")
