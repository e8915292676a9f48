"""Predictions in the ILRS Consolidated Prediction Format, versions 1 and 2."""

import re
from contextlib import suppress
from datetime import datetime

from ..errors import InputError
from .ephemeris import Ephemeris, Point, checked_point
from .remarks import Lines, Unused
from .states import Identity
from .text import numbered_lines
from .time_scales import later
from .tle import ALPHA_5
from .values import international_designator, parse_number, parse_time, time_from_julian_date

_FRAMES = {"0": "ITRF", "1": "TOD", "2": "EME2000"}
# Comments, ends, and what a ranging station needs beyond the path: transponder, offsets, attitude, Earth orientation.
_HARMLESS = re.compile(r"00|99|H[459]|[3-7]0")


def read_cpf(text: str) -> Lines[Ephemeris]:
    first: list[str] = []
    segments: list[tuple[int, Ephemeris]] = []
    points: list[Point] | None = None  # none under a header that was refused
    awaits_velocity = False
    for number, line in numbered_lines(text):
        words = line.split()
        kind, follows_position, awaits_velocity = words[0].upper(), awaits_velocity, False
        try:
            if kind == "H1":
                first, points = words, None
            elif kind == "H2":
                points = None
                segments.append((number, _segment(first, words)))
                points = segments[-1][1].points
            elif kind == "10" and points is not None:
                points.append(_position(number, words))
                awaits_velocity = True
            elif kind == "20" and points and follows_position:
                if any(velocity_km_s := _vector_km(words, 2)):
                    points[-1] = checked_point(points[-1].line, points[-1].epoch, [*points[-1].numbers, *velocity_km_s])
            elif kind == "H3":
                yield number, Unused("record", "H3 (expected accuracy)")
            elif kind in ("10", "20") and not segments and first:
                first = []
                raise InputError("the records have no good H2 header before them. Restore it.")
            elif kind not in ("10", "20") and not _HARMLESS.fullmatch(kind[:2]):
                raise InputError("the line is no CPF record. Correct it.")
        except InputError as error:
            yield number, error
    yield from segments


def _segment(first: list[str], words: list[str]) -> Ephemeris:
    if len(words) < 20 or len(first) < 10:
        raise InputError("the H1 or H2 header is missing or cut short. Restore it.")
    if words[19] not in _FRAMES:
        raise InputError(f"the reference frame is {words[19]:.9}, which we do not use. Give 0, 1 or 2.")
    if words[22:23] not in ([], ["0"], ["1"]):
        raise InputError("the target is not in Earth orbit, and we keep only the Earth's. Leave it out.")
    name = "".join(first[9 if first[2].lstrip("0") == "1" else 10 :][:1])
    # The ILRS writes 1992-070B as 9207002. Pieces are lettered as Alpha-5 is, without I and O.
    found = re.fullmatch(r"(\d{5})(\d\d)", words[1].zfill(7), re.ASCII)
    piece = ALPHA_5[int(found[2]) - 1] if found and 1 <= int(found[2]) <= len(ALPHA_5) else ""
    designator = international_designator(words[1].zfill(7)[:5] + piece)
    numbered = words[3].isdecimal() and words[3].strip("0") and not re.fullmatch("9{5,}", words[3])
    created: datetime | None = None
    with suppress(InputError):  # it only chooses a state when there are no observations
        created = parse_time(f"{'-'.join(first[4:7])}T{first[7]:0>2}:00:00")
    identity = Identity(words[3] if numbered else designator or name, name, designator)
    return Ephemeris(identity, _FRAMES[words[19]], [], created=created)


def _position(number: int, words: list[str]) -> Point:
    position_km = _vector_km(words, 5)
    if words[1] != "0":
        raise InputError("the position is of one leg of the light's path, which we do not use. Give direction 0.")
    if not 0 <= (of_day_s := parse_number(words[3], "the time of day")) < 86_401:
        raise InputError("the time of day is impossible. Give it in seconds.")
    return checked_point(number, later(time_from_julian_date(words[2]), of_day_s), position_km)


def _vector_km(words: list[str], start: int) -> list[float]:
    """The last three words, from metres. A line that was cut in its last number has lost the point."""
    if len(words) != start + 3 or ("." in words[-2] and "." not in words[-1]):
        raise InputError(f"the record does not have {start + 3} whole fields. Restore it.")
    return [parse_number(word, "a coordinate") / 1000 for word in words[start:]]
