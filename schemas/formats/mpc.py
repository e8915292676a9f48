"""The Minor Planet Center's 80-column optical format."""

import math
import re
from datetime import UTC, datetime, timedelta

from ..errors import InputError
from .passes import SensorObservation, sightings_of
from .remarks import Lines
from .text import numbered_lines, plain_columns
from .values import parse_number, parse_sexagesimal

_DATE = re.compile(r".{15}([12]\d{3}) ([01]\d) ([0-3]\d)\.(\d+) *")
_HEADER = re.compile(r"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2) ")
_FIX = "Correct the line; each field of the MPC format has fixed columns."


def looks_like_mpc(line: str) -> bool:
    return _DATE.fullmatch(plain_columns(line)[:32]) is not None and len(line) > 55


def read_mpc(text: str, file_name: str) -> Lines[SensorObservation]:
    for number, line in numbered_lines(text):
        if not _HEADER.match(line):
            try:
                yield from _sighting(number, plain_columns(line), f"{file_name}:{number}")
            except InputError as error:
                yield number, error


def _sighting(number: int, line: str, observation_id: str) -> Lines[SensorObservation]:
    date = _DATE.fullmatch(line[:32])
    if not date or len(line) != 80:
        raise InputError(f"not an MPC line: the date belongs in columns 16-32, and the station in 78-80. {_FIX}")
    if line[14] in "RrSsVv":
        raise InputError("radar, satellite and roving observations take two lines, which we do not use. Give frames.")
    if line[14] in "XxO":
        raise InputError("column 15 marks the line as withdrawn or as an offset, which we do not use. Leave it out.")
    try:
        time = datetime(int(date[1]), int(date[2]), int(date[3]), tzinfo=UTC) + timedelta(float("0." + date[4]))
    except ValueError:
        raise InputError(f"'{line[15:32].strip()}' is not a date. {_FIX}") from None
    fields = {
        "id": observation_id,
        "tag": line[:12].strip() or None,
        "ra_deg": 15 * parse_sexagesimal(line[32:44], "the right ascension"),
        "dec_deg": parse_sexagesimal(line[44:56], "the declination"),
        "sigma": {"time_s": 86400 * 10.0 ** -len(date[4]) / math.sqrt(12)},  # five decimals of a day are 0.9 s
    }
    faults = []
    try:
        fields["magnitude"] = parse_number(line[65:70], "the magnitude") if line[65:70].strip() else None
    except InputError as error:
        faults.append(error)
    return sightings_of(number, line[77:80], time, fields, faults)
