"""IOD, the line format of amateur satellite observers."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import erfa
from msgspec.structs import replace

from ..errors import InputError
from ..fields import as_utc
from ..frames import Observation, Sigma
from .passes import SensorObservation
from .text import numbered_lines, plain_columns
from .time_scales import later


class _AngleFormat(NamedTuple):
    horizontal: bool
    first: str
    second: str
    sigma_unit_deg: float


_ANGLE_FORMATS = {
    "1": _AngleFormat(False, "HHMMSSs", "DDMMSS", 1 / 3600),
    "2": _AngleFormat(False, "HHMMmmm", "DDMMmm", 1 / 60),
    "3": _AngleFormat(False, "HHMMmmm", "DDdddd", 1.0),
    "4": _AngleFormat(True, "DDDMMSS", "DDMMSS", 1 / 3600),
    "5": _AngleFormat(True, "DDDMMmm", "DDMMmm", 1 / 60),
    "6": _AngleFormat(True, "DDDdddd", "DDdddd", 1.0),
    "7": _AngleFormat(False, "HHMMSSs", "DDdddd", 1.0),
}
_UNIT_DEG = {"H": 15.0, "D": 1.0}
_BESSELIAN_EQUINOXES = {"1": 1855.0, "2": 1875.0, "3": 1900.0, "4": 1950.0}
_START = re.compile(r".{15} [0-9A-Za-z]{4} . [12][0-9]{7}")
_BLANK_COLUMNS = (41, 44, 47, 62)
_STATION_ERROR_DEG = 10 / 3600  # for a station whose sigma is not in the sensors file
_FIX = "Correct the line; each field of IOD has fixed columns."


def looks_like_iod(line: str) -> bool:
    return _START.match(_aligned(line)) is not None


def read_iod(text: str, file_name: str) -> Iterator[tuple[int, SensorObservation | InputError]]:
    """Each positional line, or the reason why not. Station reports and photometry hold no position and are skipped."""
    for number, line in numbered_lines(text):
        try:
            sighting = parse_iod(line, f"{file_name}:{number}")
        except InputError as error:
            yield number, error
        else:
            if sighting is not None:
                yield number, sighting


def parse_iod(line: str, observation_id: str) -> SensorObservation | None:
    line = _aligned(line).ljust(80)
    if not _START.match(line):
        raise InputError(f"not an IOD line: the station belongs in columns 17-20 and the date from column 24. {_FIX}")
    if any(line[column - 1] != " " for column in _BLANK_COLUMNS):
        raise InputError(f"columns 41, 44, 47 and 62 must be blank. {_FIX}")
    time = _time(line[23:40])
    time_sigma_s = _uncertainty(line[41:43], "time")
    if not line[44:61].strip():
        return None

    layout = _ANGLE_FORMATS.get(line[44])
    if layout is None:
        raise InputError(f"the angle format '{line[44]}' in column 45 is not 1 to 7. {_FIX}")
    if line[54] not in "+-":
        raise InputError(f"column 55 must hold the sign of the second angle. {_FIX}")
    first_deg, first_step_deg = _angle(line[47:54], layout.first, 360)
    second_deg, second_step_deg = _angle(line[55:61], layout.second, 90)
    second_deg *= -1 if line[54] == "-" else 1
    cosine = max(math.cos(math.radians(second_deg)), 1e-6)

    # A stated uncertainty cannot be finer than the digits given.
    stated = _uncertainty(line[62:64], "position")
    first_arc_deg = second_arc_deg = None
    if stated:
        first_arc_deg = max(stated * layout.sigma_unit_deg, first_step_deg * cosine / math.sqrt(12))
        second_arc_deg = max(stated * layout.sigma_unit_deg, second_step_deg / math.sqrt(12))

    magnitude = re.fullmatch(r"[+-][0-9]{2}[0-9 ]", line[66:70])
    common: dict[str, Any] = {
        "id": observation_id,
        "time": time,
        "leap_second": bool(time.fold),
        "tag": " ".join(line[:15].split()) or None,
        "magnitude": int(magnitude[0].replace(" ", "0")) / 10 if magnitude else None,
    }
    if layout.horizontal:
        sigma = Sigma(az_deg=first_arc_deg and first_arc_deg / cosine, el_deg=second_arc_deg, time_s=time_sigma_s)
        common |= {"az_deg": first_deg, "el_deg": second_deg}
    else:
        sigma = Sigma(ra_deg=first_arc_deg, dec_deg=second_arc_deg, time_s=time_sigma_s)
        common |= dict(zip(("ra_deg", "dec_deg"), _to_j2000(first_deg, second_deg, line[45], time), strict=True))
    return SensorObservation(line[16:20], time, Observation(**common, sigma=sigma))


def with_station_error(sighting: SensorObservation, station: Sigma) -> SensorObservation:
    """A line states how well its point was measured on the plate; the station's own errors come on top."""
    stated = sighting.observation.sigma or Sigma()
    combined = {
        name: math.hypot(getattr(stated, name), getattr(station, name) or _STATION_ERROR_DEG)
        for name in ("ra_deg", "dec_deg", "az_deg", "el_deg")
        if getattr(stated, name) is not None
    }
    return sighting._replace(observation=replace(sighting.observation, sigma=replace(stated, **combined)))


def _aligned(line: str) -> str:
    """The line without the indent or quote marks that mail adds."""
    line = plain_columns(line)
    return line if _START.match(line) else line.lstrip('>" \t')


def _time(text: str) -> datetime:
    digits = text.rstrip().ljust(17, "0")
    try:
        if not digits.isdecimal():
            raise ValueError(text)
        day, hour, minute, second = (int(digits[start : start + 2]) for start in (6, 8, 10, 12))
        if second > 60:
            raise ValueError(text)
        # Some observers' software writes the last day of a month as day 00 of the next.
        start = datetime(int(digits[:4]), int(digits[4:6]), day or 1, hour, minute, tzinfo=UTC)
        return later(as_utc(start + timedelta(days=0 if day else -1)), second + int(digits[14:]) / 1000)
    except ValueError:
        raise InputError(f"'{text.rstrip()}' in columns 24-40 is not a time as YYYYMMDDHHMMSSsss. {_FIX}") from None


def _uncertainty(text: str, what: str) -> float | None:
    """'MX' stands for M times ten to the power X - 8."""
    if not text.strip():
        return None
    if not text.isdecimal():
        raise InputError(f"the {what} uncertainty '{text}' is not two digits. {_FIX}")
    return int(text[0]) * 10.0 ** (int(text[1]) - 8)


def _angle(text: str, layout: str, limit_deg: float) -> tuple[float, float]:
    """Degrees, and the size of the last digit given. In `layout` a small letter is a decimal of the part before."""
    given = text.rstrip()
    error = InputError(f"'{text}' is not an angle as {layout}. {_FIX}")
    if not given.isdecimal():
        raise error
    digits = given.ljust(len(layout), "0")
    total_deg, unit_deg = 0.0, 0.0
    digit_deg: list[float] = []
    for part in re.finditer(r"(.)\1*", layout):
        value, width = int(digits[part.start() : part.end()]), len(part[0])
        if part[1] in _UNIT_DEG:
            unit_deg = _UNIT_DEG[part[1]]
        elif part[1].islower():
            unit_deg /= 10**width
        elif value > 60:  # 60 itself comes of rounding
            raise error
        else:
            unit_deg /= 60
        total_deg += value * unit_deg
        digit_deg += [unit_deg * 10**power for power in reversed(range(width))]
    if total_deg > limit_deg:
        raise error
    return total_deg, digit_deg[len(given) - 1]


def _to_j2000(ra_deg: float, dec_deg: float, equinox: str, time: datetime) -> tuple[float, float]:
    if equinox == "5":
        return ra_deg, dec_deg
    direction = erfa.s2c(math.radians(ra_deg), math.radians(dec_deg))
    date = erfa.cal2jd(time.year, time.month, time.day)
    if equinox in _BESSELIAN_EQUINOXES:  # FK4 star charts
        to_b1950 = erfa.pmat76(*erfa.epb2jd(1950.0)) @ erfa.pmat76(*erfa.epb2jd(_BESSELIAN_EQUINOXES[equinox])).T
        ra, dec = erfa.fk45z(*erfa.c2s(to_b1950 @ direction), erfa.epb(*date))
    elif equinox in " 06":
        ra, dec = erfa.c2s(erfa.pmat76(*(erfa.epj2jd(2050.0) if equinox == "6" else date)).T @ direction)
    else:
        raise InputError(f"the equinox code '{equinox}' in column 46 is not 0 to 6. {_FIX}")
    return math.degrees(ra) % 360, math.degrees(dec)
