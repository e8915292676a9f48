"""Observations as CSV, one a row, under recognised column names."""

import logging
import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from ..errors import InputError
from .columns import Header, find_header, rows_under
from .passes import Sighting, sighting_of
from .values import parse_number, parse_sexagesimal, parse_time, time_from_julian_date

_TIMES = "time", "time_utc", "utc", "epoch", "epoch_utc", "datetime", "date_time", "timestamp", "date_obs", "obstime"
_JULIAN = "jd", "mjd", "jd_utc", "mjd_utc"
_SENSORS = "sensor_id", "sensor", "station", "station_id", "site"
_TAGS = "tag", "tracklet", "tracklet_id", "object", "object_id", "target"
_EMPTY = "nan", "na", "n/a", "null", "none", "-"

# A column's name is a quantity and a unit. An angle with no unit is in degrees; a distance must have one.
_ANGLE = {"": 1.0, "deg": 1.0, "degrees": 1.0, "rad": 57.29577951308232, "arcsec": 1 / 3600}
_ANGLE_RATE = {"deg_s": 1.0, "arcsec_s": 1 / 3600}
_QUANTITIES = {
    "ra_deg": (("ra", "right_ascension"), _ANGLE | {"h": 15.0, "hours": 15.0}),
    "dec_deg": (("dec", "declination"), _ANGLE),
    "az_deg": (("az", "azimuth"), _ANGLE),
    "el_deg": (("el", "elevation"), _ANGLE),
    "ra_rate_deg_s": (("ra_rate",), _ANGLE_RATE),
    "dec_rate_deg_s": (("dec_rate",), _ANGLE_RATE),
    "range_km": (("range",), {"km": 1.0, "m": 1e-3}),
    "range_rate_km_s": (("range_rate",), {"km_s": 1.0, "m_s": 1e-3}),
    "magnitude": (("magnitude", "mag"), {"": 1.0}),
    "rcs_m2": (("rcs",), {"m2": 1.0}),
}
_COLUMNS = {
    f"{name}_{unit}".rstrip("_"): (field, scale)
    for field, (names, units) in _QUANTITIES.items()
    for name in names
    for unit, scale in units.items()
}
_NAMES = sorted(((name, field) for field, (names, _) in _QUANTITIES.items() for name in names), reverse=True)

_log = logging.getLogger(__name__)


def observation_header(text: str) -> Header | None:
    def is_header(names: list[str]) -> bool:
        return bool({*_TIMES, *_JULIAN, "date"} & set(names)) and any(
            name in _COLUMNS or name == "range" for name in names
        )

    return find_header(text, is_header)


def read_observation_csv(
    text: str, header: Header, file_name: str, default_sensor: str | None
) -> Iterator[tuple[int, Sighting | InputError]]:
    for name in set(header.names) & {name for name, _ in _NAMES} - _COLUMNS.keys():
        raise InputError(
            f"line {header.line}: the column `{name}` has no unit. Name it `{dict(_NAMES)[name]}`, if that is its unit."
        )
    for name in header.names:
        measured = re.sub("^sigma_|_sigma", "", name)
        if measured not in _COLUMNS and any(f"{measured}_".startswith(f"{quantity}_") for quantity, _ in _NAMES):
            _log.warning(
                "%s: the column `%s` is not used. Give it a known unit, if it is a measurement.", file_name, name
            )
    if default_sensor is None and not set(header.names) & set(_SENSORS):
        raise InputError(
            f"line {header.line}: no column names the sensor. Add one called `sensor_id`, or give --sensor."
        )
    for number, row in rows_under(header, text):
        try:
            yield (
                number,
                row if isinstance(row, InputError) else _sighting(row, f"{file_name}:{number}", default_sensor),
            )
        except InputError as error:
            yield number, error


def _sighting(row: dict[str, str], observation_id: str, default_sensor: str | None) -> Sighting | InputError:
    sensor_id = _first(row, _SENSORS) or default_sensor
    if sensor_id is None:
        raise InputError("the row names no sensor. Fill it in, or give --sensor.")
    fields: dict[str, Any] = {"id": observation_id, "tag": _first(row, _TAGS)}
    for name, cell in row.items():
        measured = re.sub("^sigma_|_sigma", "", name)
        if measured in _COLUMNS and cell.lower() not in _EMPTY:
            field, scale = _COLUMNS[measured]
            if measured != name:
                fields.setdefault("sigma", {})[field] = scale * parse_number(cell, name)
            elif field in ("ra_deg", "dec_deg") and re.search(r"\d[: ]\d", cell):
                fields[field] = parse_sexagesimal(cell, name) * (15 if field == "ra_deg" and "deg" not in name else 1)
            else:
                fields[field] = scale * parse_number(cell, name)
    return sighting_of(sensor_id, _time(row), fields)


def _time(row: dict[str, str]) -> datetime:
    clock, julian = _first(row, _TIMES) or "", _first(row, _JULIAN)
    if julian and not clock:
        return time_from_julian_date(julian)
    return parse_time(
        f"{row['date']} {clock}" if "date" in row and not re.search(r"\d{4}\W|\d{8}", clock[:11]) else clock
    )


def _first(row: dict[str, str], names: tuple[str, ...]) -> str | None:
    return next((row[name] for name in names if name in row), None)
