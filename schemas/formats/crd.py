"""Normal points in the ILRS Consolidated Laser Ranging Data format, versions 1 and 2."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

from ..errors import InputError
from ..sensors import Sensor, Sensors, unknown_sensor
from .passes import SensorObservation, sightings_of
from .remarks import Caveat, Lines, Unused
from .text import numbered_lines
from .time_scales import later
from .units import LIGHT_KM_S
from .values import parse_number, parse_time

# Prediction, configuration, comment, weather, calibration and statistics records leave a normal point as it is.
_HARMLESS = re.compile(r"H[59]|C\d|00|12|2[01]|4[012]|[56]0|9\d")
_FLIGHTS_TO_RECEPTION = {"0": 0.0, "1": 0.5, "2": 1.0}  # by epoch event: ground receive, bounce, ground transmit
_UTC_CODES = "3", "4", "7"
_DAY_S, _EARLIEST_S = 86_400, -3600  # a point is taken within the day from an hour before its session's start


class _Session(NamedTuple):
    sensor_id: str
    target: str
    midnight: datetime
    start_s: float


def read_crd(text: str, file_name: str, sensors: Sensors) -> Lines[SensorObservation]:
    headers: dict[str, list[str]] = {}
    session: _Session | None = None
    refused = False  # the session's fault is named once, at its H4
    for number, line in numbered_lines(text):
        words = line.split()
        kind = words[0].upper()
        try:
            if kind in ("H2", "H3"):
                headers[kind], session, refused = words, None, False
            elif kind == "H8":
                session, refused = None, False
            elif kind == "H4":
                session, refused = None, True
                session = _session(headers, words, sensors)
                for sentence in _caveats(headers["H2"], words, session.sensor_id, sensors[session.sensor_id]):
                    yield number, Caveat(sentence)
            elif kind == "H1":
                headers, session, refused = {}, None, False
            elif kind == "11" and session:
                yield from _normal_point(number, words, session, f"{file_name}:{number}")
            elif kind == "11" and not refused:
                raise InputError("the normal point is in no session. Put its H2, H3 and H4 records before it.")
            elif kind in ("10", "30"):
                yield number, Unused("record", "10 (full-rate range)" if kind == "10" else "30 (pointing)")
            elif kind != "11" and not _HARMLESS.fullmatch(kind[:2]):
                raise InputError("the line is no CRD record. Correct it.")
        except InputError as error:
            yield number, error


def _session(headers: dict[str, list[str]], words: list[str], sensors: Sensors) -> _Session:
    station, target = headers.get("H2", []), headers.get("H3", [])
    if len(station) < 6 or len(target) < 2 or len(words) < 22:
        raise InputError("the session's H2, H3 or H4 record is missing or cut short, so it is left out. Restore it.")
    sensor_id = next((name for name in (station[2], station[1]) if name in sensors), None)
    if sensor_id is None:
        raise unknown_sensor(station[2])
    if words[20] != "2":
        raise InputError(f"the session's range type is {words[20]:.9}, which we do not use. Give two-way ranges (2).")
    if words[18] != "1":
        raise InputError("the session's ranges still hold the station's delay, which we do not use. Apply it.")
    midnight = parse_time(f"{'-'.join(words[2:5])}T00:00:00")
    start_s = sum(parse_number(word, "the start") * unit for word, unit in zip(words[5:8], (3600, 60, 1), strict=True))
    if not 0 <= start_s <= _DAY_S:
        raise InputError("the session's start is no time of day. Correct it.")
    return _Session(sensor_id, target[1], midnight, start_s)


def _caveats(station: list[str], words: list[str], sensor_id: str, sensor: Sensor) -> list[str]:
    sentences = []
    if (words[15] == "1") == sensor.refraction:
        held, setting = ("are corrected for", "false") if sensor.refraction else ("still hold", "true")
        sentences.append(f"the ranges {held} the air's delay. Set refraction = {setting} in [sensors.{sensor_id}].")
    if station[5].lstrip("0") not in _UTC_CODES:
        sentences.append(f"the station's time scale {station[5]:.9} is taken for UTC. Set bias.time_s if it is not.")
    if words[21] != "0":
        sentences.append("a session has a data quality alert, and is used all the same. Remove it if it is bad.")
    return sentences


def _normal_point(number: int, words: list[str], session: _Session, observation_id: str) -> Lines[SensorObservation]:
    if len(words) < 5:
        raise InputError("the normal point is cut short. Restore it.")
    if words[4] not in _FLIGHTS_TO_RECEPTION:
        raise InputError(f"the epoch event is {words[4]:.9}, which we do not use. Give 0, 1 or 2.")
    of_day_s, flight_s = parse_number(words[1], "the time of day"), parse_number(words[2], "the time of flight")
    if not (0 <= of_day_s < _DAY_S + 1 and 0 < flight_s < 10):
        raise InputError("the time of day or of flight is impossible. Give both in seconds.")
    days = -((of_day_s - session.start_s - _EARLIEST_S) // _DAY_S)
    time = later(session.midnight + timedelta(days), of_day_s + flight_s * _FLIGHTS_TO_RECEPTION[words[4]])
    fields = {"id": observation_id, "tag": session.target, "range_km": flight_s * LIGHT_KM_S / 2, "two_way": True}
    return sightings_of(number, session.sensor_id, time, fields)
