"""What a FITS header says of its exposure, in the dialects that observatories write."""

import math
import re
from datetime import datetime

import erfa

from ..errors import InputError
from ..sensors import Sensors, unknown_sensor
from .fits_stamps import Header, zone_hours
from .fits_time import exposure_time
from .remarks import Caveat, warn_once

__all__ = ["Header", "exposure_of", "number_in", "sensor_for", "site_of", "tracking_of", "warn_of_doubts"]

_STATION_CARDS = "SENSOR", "MPCCODE", "OBSCODE"
_SITES = [
    ("OBSGEO-B", "OBSGEO-L"),
    ("SITELAT", "SITELONG"),
    ("LATITUDE", "LONGITUD"),
    ("LAT-OBS", "LONG-OBS"),
    ("OBS-LAT", "OBS-LONG"),
]


def number_in(header: Header, *keys: str) -> float | None:
    """The first that is a number, be it text with a decimal comma, or degrees, minutes and seconds west or south."""
    for key in keys:
        text = str(header.get(key)).strip().replace(",", ".")
        found = re.fullmatch(r"([NSEW]?) *([-+]?[\d.].*?) *([NSEW]?|(?i:north|south|east|west))", text)
        if not found:
            continue
        try:
            parts = [abs(float(part)) for part in re.split(r"(?:deg|[:\sdms'\"°])+", found[2]) if part]
        except ValueError:
            continue
        if len(parts) <= 3 and math.isfinite(value := sum(part / 60**k for k, part in enumerate(parts))):
            return -value if found[2].startswith("-") or (found[1] or found[3])[:1].upper() in ("S", "W") else value
    return None


def exposure_of(header: Header) -> tuple[datetime, float]:
    """The middle of the exposure, and its length in seconds."""
    return exposure_time(header)[:2]


def warn_of_doubts(source: str, header: Header, sensor_id: str | None = None) -> None:
    """Names each card that disagrees with the time or the sensor that is used, or that cannot be read."""
    try:
        doubts = exposure_time(header).doubts
    except InputError:
        doubts = []  # it is a fault, and reported as one
    named = _stations_named(header)
    if sensor_id and named and sensor_id not in named.values():
        doubts += [f"its {key} is {name}, and it is filed under sensor {sensor_id}." for key, name in named.items()]
    warn_once(source, map(Caveat, doubts))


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
            # Some count longitude westward and do not say so. A local time's zone gives them away.
            zone = zone_hours(header)
            if zone and _apart_deg(longitude, 15 * zone) > 60 and _apart_deg(-longitude, 15 * zone) < 30:
                longitude = -longitude
            return latitude, longitude, height_m if -500 <= height_m <= 50_000 else 0.0
    return None


def tracking_of(header: Header) -> tuple[float, float] | None:
    """The mount's motion against the stars, east and north, in arcseconds a second."""
    east, north = number_in(header, "RATRACK", "RA_RATE"), number_in(header, "DECTRACK", "DEC_RATE")
    return None if east is None or north is None or math.hypot(east, north) > 36_000 else (east, north)


def sensor_for(header: Header, sensors: Sensors, default_sensor: str | None) -> str:
    """The one that the header names, or else the one given, or else the only telescope."""
    named = [str(header.get(key)).strip() for key in (*_STATION_CARDS, "TELESCOP", "OBSERVAT")]
    name = next((name for name in named if name in sensors), default_sensor)
    telescopes = [name for name, sensor in sensors.items() if sensor.kind == "optical"]
    if name is None and (stations := _stations_named(header)):
        key, station = next(iter(stations.items()))
        raise InputError(f"its {key} card names a station: {unknown_sensor(station)} Or give --sensor.")
    if name is None and len(telescopes) != 1:
        raise InputError("it names no telescope of the sensors file. Give --sensor, a message key, or a SENSOR card.")
    if name is not None and name not in sensors:
        raise unknown_sensor(name)
    if name is not None and name not in telescopes:
        raise InputError(f'sensor {name} is a radar. Name the telescope that took it, or set kind = "optical".')
    return name or telescopes[0]


def _stations_named(header: Header) -> dict[str, str]:
    return {key: name for key in _STATION_CARDS if (name := str(header.get(key, "")).strip())}


def _apart_deg(first_deg: float, second_deg: float) -> float:
    return abs((first_deg - second_deg + 180) % 360 - 180)
