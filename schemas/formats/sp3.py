"""Precise orbits in SP3, versions a to d."""

import re
from datetime import datetime

from ..errors import InputError
from .ephemeris import Ephemeris, Point, checked_point
from .remarks import Caveat, Lines, Unused
from .states import Identity
from .text import plain_columns
from .time_scales import check_scale
from .values import parse_time

FIRST_LINE = re.compile(r"^[ \t]*#[a-d][PV ] ?\d{4}\s", re.MULTILINE)
_RECORD = re.compile(r"([PV])([A-Z ][ \d]\d)" + r" *([-+]?\d{0,9}\.\d{6,9})" * 3)
_EARTH_FIXED = re.compile(r"\b(IG[SBbc]|ITR|WGS|SLR|PZ|ECE?F|CGC?S|BDC?S|GTR|JGS|IER|DPOD)")
_INERTIAL = {"GCRF": "GCRF", "ICRF": "GCRF", "J2000": "EME2000", "EME00": "EME2000", "EME2K": "EME2000"}
_DM_S_IN_KM_S, _MANEUVER_COLUMN = 1e-4, 79


def read_sp3(text: str) -> Lines[Ephemeris]:
    """A segment for each satellite, and another after each maneuver that the file flags."""
    paths: dict[str, list[Point]] = {}
    segments: list[Ephemeris] = []
    frame, scale = "ITRF", ""
    epoch: datetime | None = None
    for number, raw in enumerate(text.split("\n"), 1):
        line = plain_columns(raw).lstrip("\ufeff \t")
        try:
            if FIRST_LINE.match(line):
                frame = next((ours for name, ours in _INERTIAL.items() if name in line[32:]), "ITRF")
                paths, scale, epoch = {}, "", None
                if frame == "ITRF" and not _EARTH_FIXED.search(line[32:]):
                    yield (
                        number,
                        Caveat(f"the frame '{line[46:51].strip()}' is taken as Earth-fixed. Name it ITRF if it is."),
                    )
            elif line.startswith("%c"):
                scale = scale or "".join(line.split()[3:4]).upper()
            elif line.startswith("*"):
                epoch = None  # if this one is bad, what follows must not go to the one before
                epoch = _epoch(line, scale)
            elif line.startswith(("EP", "EV")):
                yield number, Unused("record", line[:2])
            elif line and not line.startswith(("#", "+", "%", "/*", "EOF")):
                kind, name, numbers = _record(line)
                if epoch is None or not any(numbers):  # zeros stand for no value
                    continue
                if name not in paths or (kind == "P" and line[_MANEUVER_COLUMN - 1 : _MANEUVER_COLUMN] == "M"):
                    paths[name] = []
                    segments.append(Ephemeris(Identity(name, name), frame, paths[name]))
                points = paths[name]
                if kind == "P":
                    points.append(checked_point(number, epoch, numbers))
                elif points and points[-1].epoch == epoch:
                    velocity_km_s = [value * _DM_S_IN_KM_S for value in numbers]
                    points[-1] = checked_point(points[-1].line, epoch, [*points[-1].numbers[:3], *velocity_km_s])
        except InputError as error:
            yield number, error
    yield from ((segment.points[0].line, segment) for segment in segments if segment.points)


def _epoch(line: str, scale: str) -> datetime:
    scale = check_scale("GPS" if scale in ("", "CCC") else scale)  # the early versions know no other
    found = re.fullmatch(r"\*\s*(\d{4})\s+(\d+)\s+(\d+)\s+(\d+)\s+(\d+)\s+(\d*)(\.\d+)", line)
    if not found:
        raise InputError(
            "the epoch is not year, month, day, hour, minute and second, so its records are left out. Correct it."
        )
    return parse_time("{}-{}-{}T{}:{:0>2}:{:0>2}{}".format(*found.groups()), scale)


def _record(line: str) -> tuple[str, str, list[float]]:
    found = _RECORD.match(line.expandtabs())
    if not found:
        raise InputError("the line is not an SP3 record with three numbers to six decimals. Restore it.")
    name = (found[2][0].strip() or "G") + found[2][1:].replace(" ", "0")
    return found[1], name, [float(found[place]) for place in (3, 4, 5)]
