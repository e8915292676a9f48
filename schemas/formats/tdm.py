"""The CCSDS Tracking Data Message: angles, range, Doppler, magnitude and cross-section."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ..errors import InputError
from ..sensors import Sensor, Sensors
from .ccsds import Keyword, keywords_of
from .passes import Sighting, sighting_of
from .values import parse_number, parse_time

_LIGHT_KM_S = 299792.458
_ANGLES = {"RADEC": ("ra_deg", "dec_deg"), "AZEL": ("az_deg", "el_deg")}
_INERTIAL_FRAMES = "EME2000", "J2000", "ICRF", "GCRF"  # within 0.03 arcseconds of each other
_PLAIN = {"RANGE": "range_km", "DOPPLER_INSTANTANEOUS": "range_rate_km_s", "DOPPLER_INTEGRATED": "range_rate_km_s"}
_ATTRIBUTES = {"MAG": "magnitude", "RCS": "rcs_m2"}
_USED = {"ANGLE_1", "ANGLE_2", *_PLAIN}


class _Segment(NamedTuple):
    line: int
    metadata: dict[str, str]
    records: list[Keyword]  # each value is a time and a number


def read_tdm(
    text: str, file_name: str, sensors: Sensors, default_sensor: str | None
) -> Iterator[tuple[int, Sighting | InputError]]:
    for segment in _segments(text):
        try:
            yield from _sightings(segment, file_name, sensors, default_sensor)
        except InputError as error:
            yield segment.line, error


def _segments(text: str) -> list[_Segment]:
    segments: list[_Segment] = []
    in_data, epoch = False, ""
    for keyword in keywords_of(text):
        line, key, value = keyword
        marker = value.upper() if not key else "" if value else key
        if marker in ("META_START", "METADATA"):
            segments.append(_Segment(line, {}, []))
            in_data = False
        elif marker in ("DATA_START", "DATA", "DATA_STOP"):
            in_data = marker != "DATA_STOP"
        elif segments and not in_data:
            segments[-1].metadata[key] = value
        elif key == "EPOCH":
            epoch = value + " "
        elif segments and value:
            segments[-1].records.append(Keyword(line, key, epoch + value))
    return segments


def _sightings(
    segment: _Segment, file_name: str, sensors: Sensors, default_sensor: str | None
) -> Iterator[tuple[int, Sighting | InputError]]:
    metadata, present = segment.metadata, {record.key for record in segment.records}
    if not present & _USED:
        raise InputError(
            f"the segment holds {', '.join(sorted(present - {''})) or 'no data'}, which we do not use. "
            "Give angles, range or Doppler."
        )
    legs = metadata.get("PATH", "").replace(" ", "").split(",")
    if len(set(legs)) > 2 or metadata.get("MODE", "SEQUENTIAL").upper() != "SEQUENTIAL":
        raise InputError(
            "the segment holds relayed, three-way or differenced tracking, which we do not use. Give one station's."
        )
    names, scale = _field_names(metadata, present), dict.fromkeys(present, 1.0)
    sensor_id, target = _participants(metadata, sensors, default_sensor)
    scale["RANGE"] = _range_scale(metadata, sensors[sensor_id], len(legs) == 3) if "RANGE" in present else 1.0
    scale["DOPPLER_INSTANTANEOUS"] = scale["DOPPLER_INTEGRATED"] = sensors[sensor_id].doppler_sign

    grouped: dict[datetime, tuple[int, dict[str, Any]]] = {}
    for line, key, value in segment.records:
        try:
            if not key:
                raise InputError("the line is not KEYWORD = TIME VALUE. Correct it.")
            if key in names:
                when, _, number = value.replace("\t", " ").rpartition(" ")
                time = parse_time(when, metadata.get("TIME_SYSTEM", "UTC").upper()) + _to_midpoint(metadata, key)
                measured = (parse_number(number, key) + _correction(metadata, key)) * scale[key]
                grouped.setdefault(time, (line, {}))[1][names[key]] = measured
        except InputError as error:
            yield line, error

    ranges_km = [fields["range_km"] for _, fields in grouped.values() if "range_km" in fields]
    for time, (line, fields) in grouped.items():
        if metadata.get("TIMETAG_REF", "").upper() == "TRANSMIT" and ranges_km:
            time += timedelta(
                seconds=min(max(len(legs) - 1, 1) * abs(fields.get("range_km", ranges_km[0])) / _LIGHT_KM_S, 60)
            )
        # Objects that share a placeholder name are still one to a segment.
        tag = (
            f"{target} {metadata.get('TRACK_ID', '')}".strip()
            if target.upper() != "UNKNOWN"
            else f"segment {segment.records[0].value}"
        )
        fields["two_way"] = len(legs) == 3 and not fields.keys().isdisjoint(_PLAIN.values())
        yield line, sighting_of(sensor_id, time, {**fields, "id": f"{file_name}:{line}", "tag": tag})


def _participants(metadata: dict[str, str], sensors: Sensors, default_sensor: str | None) -> tuple[str, str]:
    """The sensor and its target, in whichever order they come."""
    names = [metadata.get(f"PARTICIPANT_{number}", "").strip("'\"\u2018\u2019") for number in (1, 2)]
    for name, other in (names, names[::-1]):
        if name in sensors:
            return name, other or "UNKNOWN"
    if default_sensor is None:
        raise InputError(
            f"neither participant, {' nor '.join(names)}, is in the sensors file. Add the station to it, "
            "or give --sensor."
        )
    return default_sensor, "UNKNOWN" if "UNKNOWN" in names else " ".join(names)


def _field_names(metadata: dict[str, str], present: set[str]) -> dict[str, str]:
    if not present & {"ANGLE_1", "ANGLE_2"}:
        return _PLAIN | _ATTRIBUTES
    kind, frame = metadata.get("ANGLE_TYPE", "missing").upper(), metadata.get("REFERENCE_FRAME", "EME2000").upper()
    if kind not in _ANGLES:
        raise InputError(f"the segment's ANGLE_TYPE is {kind}, which we do not use. Give RADEC or AZEL.")
    if kind == "RADEC" and not frame.startswith(_INERTIAL_FRAMES):
        raise InputError(f"the segment's angles are in {frame}, which we do not use. Give them in EME2000 or ICRF.")
    return _PLAIN | _ATTRIBUTES | dict(zip(("ANGLE_1", "ANGLE_2"), _ANGLES[kind], strict=True))


def _range_scale(metadata: dict[str, str], sensor: Sensor, two_way: bool) -> float:
    """To one-way km. The standard leaves it to each provider whether a two-way range is halved."""
    units = metadata.get("RANGE_UNITS", "km").lower()
    if units not in ("km", "s"):
        raise InputError(
            f"the segment's range is in {units.upper()}, ambiguous range units, which we do not use. Give km or s."
        )
    whole_trip = sensor.tdm_range == "round-trip" or (sensor.tdm_range == "auto" and units == "s" and two_way)
    return (_LIGHT_KM_S if units == "s" else 1.0) / (2 if whole_trip else 1)


def _correction(metadata: dict[str, str], key: str) -> float:
    """What is still to be added."""
    name = "CORRECTION_" + ("DOPPLER" if key.startswith("DOPPLER") else key)
    applied = metadata.get("CORRECTIONS_APPLIED", "YES").upper() != "NO"
    return 0.0 if applied or name not in metadata else parse_number(metadata[name], name)


def _to_midpoint(metadata: dict[str, str], key: str) -> timedelta:
    """An integrated Doppler is the range rate at the middle of its interval."""
    if key != "DOPPLER_INTEGRATED":
        return timedelta()
    share = {"START": 0.5, "END": -0.5}.get(metadata.get("INTEGRATION_REF", "").upper(), 0.0)
    return timedelta(
        seconds=share * min(abs(parse_number(metadata.get("INTEGRATION_INTERVAL", "0"), "INTEGRATION_INTERVAL")), 86400)
    )
