"""What a FITS header says of its exposure, in the dialects that observatories write."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import erfa

from ..errors import InputError
from ..fields import FIRST_YEAR, LAST_YEAR
from ..sensors import Sensors, unknown_sensor

Header = Mapping[str, Any]
_MJD_ZERO, _JD_MINUS_MJD = datetime(1858, 11, 17, tzinfo=UTC), 2_400_000.5
_CLOCK = r"(\d\d?):(\d\d):(\d\d(?:\.\d*)?)"
_START_CLOCKS = "TIME-OBS", "TIME_OBS", "UT-STR", "UTSTART", "UTC-OBS", "TAIHMS", "UT", "UTC"
# In the order in which they are trusted, each with the share of the exposure that has passed at that time.
_DATES = {"DATE-AVG": 0.5, "DATE-BEG": 0.0, "DATE-OBS": 0.0, "DATE_OBS": 0.0, "DATE-END": 1.0}
_DAYS = {"MJD-AVG": 0.5, "MJD-BEG": 0.0, "MJD-OBS": 0.0, "MJD-STR": 0.0, "JDSTART": 0.0, "JDMID": 0.5, "MJD": 0.0}
_AHEAD_OF_TAI_S = {"TAI": 0.0, "TT": 32.184, "TDB": 32.184, "GPS": -19.0}
_SITES = [
    ("OBSGEO-B", "OBSGEO-L"),
    ("SITELAT", "SITELONG"),
    ("LATITUDE", "LONGITUD"),
    ("LAT-OBS", "LONG-OBS"),
    ("OBS-LAT", "OBS-LONG"),
]


def number_in(header: Header, *keys: str) -> float | None:
    """The first that is a number, be it written as text or in degrees, minutes and seconds."""
    for key in keys:
        text = str(header.get(key)).strip()
        try:
            parts = [abs(float(part)) for part in re.split(r"[:\s]+", text)]
        except ValueError:
            continue
        if len(parts) <= 3 and math.isfinite(value := sum(part / 60**k for k, part in enumerate(parts))):
            return -value if text.startswith("-") else value
    return None


def exposure_of(header: Header) -> tuple[datetime, float]:
    """The middle of the exposure, and its length in seconds."""
    length_s = number_in(header, "EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "ITIME", "TELAPSE")
    if length_s is None or not 0 <= length_s <= 86_400:
        raise InputError("its header gives no exposure time. Add EXPTIME, in seconds.")
    stamps = [(_date_in(header, key), share) for key, share in _DATES.items()]
    stamps += [(_day_in(header, key), share) for key, share in (_DAYS | {"JD": 0.0}).items()]
    for time, share in stamps:
        if time is not None and FIRST_YEAR <= time.year <= LAST_YEAR:
            return _in_utc(time, header) + timedelta(seconds=(0.5 - share) * length_s), length_s
    raise InputError("its header gives no date with a time of day. Add DATE-OBS, such as 2022-01-22T04:00:00.0.")


def site_of(header: Header) -> tuple[float, float, float] | None:
    """Latitude and east longitude in degrees, and height in metres."""
    metres = [number_in(header, f"OBSGEO-{axis}") or 0.0 for axis in "XYZ"]
    if 6.3e6 < math.hypot(*metres) < 6.4e6:
        longitude, latitude, height_m = erfa.gc2gd(1, metres)
        return math.degrees(latitude), math.degrees(longitude), float(height_m)
    for keys in _SITES:
        latitude, longitude = (number_in(header, key) for key in keys)
        if latitude is not None and longitude is not None and abs(latitude) <= 90 and abs(longitude) <= 360:
            # ELEVATIO and ALTITUDE are as often the telescope's angle.
            height_m = number_in(header, "OBSGEO-H", "SITEELEV", "SITEALT", "HEIGHT", "ALT-OBS", "OBS-ELEV") or 0.0
            return latitude, longitude, height_m if -500 <= height_m <= 50_000 else 0.0
    return None


def tracking_of(header: Header) -> tuple[float, float] | None:
    """The mount's motion against the stars, east and north, in arcseconds a second."""
    east, north = number_in(header, "RATRACK", "RA_RATE"), number_in(header, "DECTRACK", "DEC_RATE")
    return None if east is None or north is None or math.hypot(east, north) > 36_000 else (east, north)


def sensor_for(header: Header, sensors: Sensors, default_sensor: str | None) -> str:
    """The one that the header names, or else the one given, or else the only telescope."""
    named = [str(header.get(key)).strip() for key in ("SENSOR", "MPCCODE", "OBSCODE", "TELESCOP", "OBSERVAT")]
    name = next((name for name in named if name in sensors), default_sensor)
    telescopes = [name for name, sensor in sensors.items() if sensor.kind == "optical"]
    if name is None and len(telescopes) != 1:
        raise InputError("it names no telescope of the sensors file. Give --sensor, a message key, or a SENSOR card.")
    if name is not None and name not in sensors:
        raise unknown_sensor(name)
    if name is not None and name not in telescopes:
        raise InputError(f'sensor {name} is a radar. Name the telescope that took it, or set kind = "optical".')
    return name or telescopes[0]


def _date_in(header: Header, key: str) -> datetime | None:
    text = str(header.get(key)).strip()
    if found := re.match(r"(\d{4})[-/](\d\d)[-/](\d\d)", text):
        year, month, day = map(int, found.groups())
    elif found := re.match(r"(\d\d)/(\d\d)/(\d{2,4})", text):  # the old standard's years count from 1900
        day, month, year = map(int, found.groups())
        year += 2000 if year < FIRST_YEAR - 1900 else 1900 if year < 1000 else 0
    else:
        return None
    clocks = [text[found.end() + 1 :], *(str(header.get(name)).strip() for name in _START_CLOCKS if "OBS" in key)]
    for clock in filter(None, (re.match(_CLOCK, clock) for clock in clocks)):
        try:
            start = datetime(year, month, day, int(clock[1]), int(clock[2]), tzinfo=UTC)
        except ValueError:
            return None
        return start + timedelta(seconds=float(clock[3]))
    return None


def _day_in(header: Header, key: str) -> datetime | None:
    days = (number_in(header, key) or 0.0) - _JD_MINUS_MJD * key.startswith("JD")
    return _MJD_ZERO + timedelta(days=days) if 0 < days < 1e5 and days % 1 else None  # a whole day is only a date


def _in_utc(time: datetime, header: Header) -> datetime:
    scale = str(header.get("TIMESYS") or "UTC").strip().upper()
    if scale in ("UTC", "UT", "UT1", "GMT", ""):
        return time
    if scale not in _AHEAD_OF_TAI_S:
        raise InputError(f"its TIMESYS is {scale}. Give times in UTC, TAI, TT or GPS.")
    leap_s = float(erfa.ufunc.dat(time.year, time.month, time.day, 0.0)[0])
    return time - timedelta(seconds=_AHEAD_OF_TAI_S[scale] + leap_s)
