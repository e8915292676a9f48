"""Observations as a table, one a row, under recognised column names."""

import re
from datetime import datetime
from typing import Any

from ..errors import InputError
from .columns import Row, Table, find_header, tables_in, with_plain_numbers
from .csv_columns import NEEDING_A_UNIT, Column, column_named, measured_columns
from .csv_times import RowTimes, has_time
from .equinoxes import equinox_named, known_equinox, to_j2000
from .passes import SensorObservation, Stations, sightings_of
from .remarks import Caveat, Lines, Unused
from .units import unit_factor
from .values import parse_number, parse_sexagesimal

_SENSORS = re.compile(r"(sensor|station|site|stn)(_?(id|code|name|number|no))?|(obs|mpc|observatory)_?code")
_MAYBE_SENSORS = "observatory", "telescope", "radar", "observer"  # if a cell is in the sensors file
_TAGS = "tag", "tracklet", "tracklet_id", "object", "object_id", "target"
_EQUINOXES = "equinox", "epoch", "frame", "ref_frame", "reference_frame", "radesys"
_OTHER_AXES = re.compile("ECLIP|GALAC|ITR[FS]|ECE?F|CIRS|APPARENT", re.IGNORECASE)
_HARMLESS = "", "comment", "comments", "note", "notes", "remarks", "index", "unnamed_0"
_EMPTY = "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"
_UNITS = {"range_km": "km", "range_rate_km_s": "km/s", "rcs_m2": "m2", "magnitude": "mag", "time_s": "s"}
_ANGLES = "ra_deg", "dec_deg", "az_deg", "el_deg"
_LARGE = "range_km", "rcs_m2"
_UNIT_COLUMN = re.compile(r"(?:(ra|dec|az|el|angle|range_rate|range)_)?units?")
_CONVENTION = re.compile(
    r"\b(TAI|TT|TDB|GPS time|[Ll]ocal time|UTC ?[+-] ?0?[1-9]|B1950|of date|radians|scale: t[adt]\w*|J[Nn][Oo][Ww])"
)


def is_observation_header(names: list[str]) -> bool:
    return has_time(names) and _has_measurement(names)


def missing_column(text: str) -> str | None:
    """Why what looks like a table of observations is none."""
    if header := find_header(text, lambda names: sum(column_named(name) is not None for name in names) > 1):
        wanted = "a time that we know. Call it `time`, and give it in UTC."
    elif header := find_header(text, has_time):
        wanted = "a measurement that we know. Name them as `ra_deg` or `range_km`."
    else:
        return None
    return f"none of the columns {', '.join(header.names):.300} is {wanted}" if header.delimiter != " " else None


def _has_measurement(names: list[str]) -> bool:
    return any(name == "range" or ((column := column_named(name)) and not column.is_sigma) for name in names)


def read_observation_csv(text: str, file_name: str, stations: Stations) -> Lines[SensorObservation]:
    for position, table in enumerate(one for one in tables_in(text, is_observation_header) if one.rows):
        titles = [] if position else text.split("\n", table.header.line)[: table.header.line - 1]
        if found := _CONVENTION.search("\n".join(titles)):
            yield 1, Caveat(f"the title says '{found[0]}', and titles are not read. Put it in the column's name.")
        yield from _read_table(_with_whole_angles(table), file_name, stations)


def _read_table(table: Table, file_name: str, stations: Stations) -> Lines[SensorObservation]:
    line, names = table.header.line, table.header.names
    rows = [row for _, row in table.rows if isinstance(row, dict)]
    columns, times = measured_columns(names), RowTimes(table)
    _check_units(table, columns)
    naming = sorted(filter(_SENSORS.fullmatch, names), key=lambda name: (not name.startswith("sensor"), name))
    known = [name for name in (*naming, *_MAYBE_SENSORS) if any(row.get(name) in stations.sensors for row in rows)]
    naming = known or naming or ["observatory"] * ("observatory" in names and stations.given is None)
    if stations.default is None and not naming:
        raise InputError(f"line {line}: no column names the sensor. Add one called `sensor_id`, or give --sensor.")
    # Where rows name other stations, a blank may as well mean the one above.
    named = {_first(row, naming) for row in rows} - {None, stations.default}
    default = stations.given if named else stations.default
    equinoxes = [name for name in _EQUINOXES if name in names and name not in times.used]
    if "frame" in equinoxes and not any(_names_axes(row.get("frame", "")) for row in rows):
        equinoxes.remove("frame")  # it counts or names images
    tags = [name for name in _TAGS if name in names]

    used = {*columns, *times.used, *naming, *equinoxes, *tags, *_HARMLESS}
    yield from (
        (line, Unused("column", name)) for name in names if name not in used and not _UNIT_COLUMN.fullmatch(name)
    )
    small = [name for name, column in columns.items() if column.scale >= 1 and column.field not in _LARGE]
    for number, row in with_plain_numbers(table, columns, small).rows:
        try:
            if isinstance(row, InputError):
                raise row
            if (sensor_id := _first(row, naming) or default) is None:
                raise InputError("the row names no sensor. Fill it in, or give --sensor.")
            time = times.of(row)
        except InputError as error:
            yield number, error
            continue
        fields, faults = _measurements(row, columns, _first(row, equinoxes), time)
        fields |= {"id": f"{file_name}:{number}", "tag": _first(row, tags)}
        yield from sightings_of(number, sensor_id, time, fields, faults)
    for trusted, other in sorted(times.disagreeing):
        yield (
            line,
            Caveat(f"the columns `{trusted}` and `{other}` disagree; `{trusted}` is used. Remove the wrong one."),
        )


def _names_axes(cell: str) -> bool:
    return not cell.isdecimal() and bool(equinox_named(cell) or _OTHER_AXES.match(cell))


def _check_units(table: Table, columns: dict[str, Column]) -> None:
    line, names = table.header.line, table.header.names
    for name in names:
        field = NEEDING_A_UNIT.get(name)
        if field and not any(column.field == field for column in columns.values()):
            raise InputError(f"line {line}: the column `{name}` has no unit. Name it `{field}`, if that is its unit.")
        if _UNIT_COLUMN.fullmatch(name):
            stated = {row.get(name, "deg").lower() for _, row in table.rows if isinstance(row, dict)}
            if not stated <= {"deg", "degrees", *(column.unit for column in columns.values())}:
                raise InputError(
                    f"line {line}: the column `{name}` gives units row by row, which we do not use. "
                    "Put each unit in its column's name, as `ra_rad`."
                )


def _with_whole_angles(table: Table) -> Table:
    """Joins `ra_h`, `ra_m` and `ra_s`, the first of which would pass for the whole angle."""
    names = table.header.names
    for start, name in reversed(list(enumerate(names[:-1]))):
        if (found := re.fullmatch(r"(ra|dec?)_?(?:h|hr|hours?|d|deg)", name)) and re.fullmatch(
            f"{found[1]}_?(m|min|arcmin)", names[start + 1]
        ):
            count = 2 + bool(re.fullmatch(f"{found[1]}_?(s|sec|arcsec)", "".join(names[start + 2 : start + 3])))
            sign = next((one for one in names if found[1] != "ra" and re.fullmatch("(dec?_?)?sign", one)), "")
            for _, row in table.rows:
                if isinstance(row, dict) and name in row:
                    parts = [row.pop(part, "") for part in names[start : start + count]]
                    row[name] = (row.pop(sign, "") if sign else "") + ":".join(parts)
            gone = {*names[start + 1 : start + count], sign or None}
            return _with_whole_angles(
                Table(table.header._replace(names=[n for n in names if n not in gone]), table.rows)
            )
    return table


def _measurements(
    row: Row, columns: dict[str, Column], equinox: str | None, time: datetime
) -> tuple[dict[str, Any], list[InputError]]:
    fields: dict[str, Any] = {}
    faults = []
    for name, column in columns.items():
        if row.get(name, "-").lower() not in _EMPTY:
            try:
                value = _value(row[name], name, column)
                (fields.setdefault("sigma", {}) if column.is_sigma else fields)[column.field] = value
            except InputError as error:
                faults.append(error)
            if column.field in ("ra_deg", "dec_deg"):
                equinox = column.equinox or equinox
    if equinox and fields.keys() >= {"ra_deg", "dec_deg"}:
        try:
            angles = to_j2000(fields.pop("ra_deg"), fields.pop("dec_deg"), known_equinox(equinox), time)
            fields["ra_deg"], fields["dec_deg"] = angles
        except InputError as error:
            faults.append(error)
    return fields, faults


def _value(cell: str, name: str, column: Column) -> float:
    plain = cell[:100].lower()
    if column.field in _ANGLES and not column.is_sigma and re.search(r"\d\s*([:h°º]|\s|d(?=.*[m':]))\s*\d", plain):
        hours = "h" in plain or not (re.search("[d°º]", plain) or (column.unit and column.scale == 1))
        return parse_sexagesimal(cell, name) * (15 if column.field == "ra_deg" and hours else 1)
    if column.unit in ("hms", "hhmmss", "dms", "ddmmss") and not column.is_sigma:
        return _value(
            re.sub(r"(\d\d)(\d\d(?:\.\d*)?)$", r":\1:\2", cell), name, column._replace(unit="d" * (column.scale == 1))
        )
    if found := re.fullmatch(r"([-+\u2212.\d]+) ?([a-z°][a-z/]*)", plain):
        if column.field == "ra_deg" and found[2] == "h":
            return 15 * parse_number(found[1], name)
        wanted = _UNITS.get(column.field, "deg" if column.field in _ANGLES else "deg/s")
        return parse_number(found[1], name) * unit_factor(found[2], wanted, name)
    return column.scale * parse_number(cell, name)


def _first(row: Row, names: list[str]) -> str | None:
    return next((row[name] for name in names if name in row), None)
