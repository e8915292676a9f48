"""The segments of a CCSDS Tracking Data Message, and who took part in each (503.0-B-2, tables 3-3 and 3-5)."""

import re
from datetime import datetime
from typing import NamedTuple

from ..errors import InputError
from ..sensors import unknown_sensor
from .ccsds import BROKEN, HEADER_KEYS, Keyword, keywords_of
from .passes import Stations
from .remarks import Caveat, Lines, Unused
from .units import unit_factor
from .values import parse_number, parse_time

_APPLIED_KEYS = (
    r"TRACK_ID|TIME_SYSTEM|PARTICIPANT_\d|MODE|PATH(_[12])?|TURNAROUND_(NUMERATOR|DENOMINATOR)|TIMETAG_REF|"
    r"INTEGRATION_(INTERVAL|REF)|FREQ_OFFSET|RANGE_(MODULUS|UNITS)|ANGLE_TYPE|REFERENCE_FRAME|"
    r"(TRANSMIT|RECEIVE)_DELAY_\d|DATA_QUALITY|CORRECTIONS_APPLIED|"
    r"CORRECTION_(ANGLE_[12]|DOPPLER|MAG|RANGE|RCS|RECEIVE|TRANSMIT|ABERRATION_(YEARLY|DIURNAL))"
)
# These describe the data, or bear only on the phase and Doppler counts, which are named as unused themselves.
_HARMLESS_KEYS = (
    rf"{HEADER_KEYS}|DATA_TYPES|(START|STOP)_TIME|EPHEMERIS_NAME(_\d)?|(TRANSMIT|RECEIVE)_BAND|RANGE_MODE|"
    r"INTERPOLATION(_DEGREE)?|DOPPLER_COUNT_(BIAS|SCALE|ROLLOVER)"
)
_KNOWN = re.compile(f"{_APPLIED_KEYS}|{_HARMLESS_KEYS}")


class Segment(NamedTuple):
    line: int
    metadata: dict[str, Keyword]
    records: list[Keyword]  # each value is a time and a number

    def text(self, key: str, default: str = "") -> str:
        return self.metadata[key].value if key in self.metadata else default

    def number(self, key: str, unit: str, default: float = 0.0) -> float:
        if key not in self.metadata:
            return default
        return parse_number(self.text(key), key) * unit_factor(self.metadata[key].unit, unit, key)

    def choice(self, key: str, *allowed: str) -> str:
        """The first is the default."""
        if (value := self.text(key, allowed[0]).upper()) not in allowed:
            raise InputError(f"the segment's {key} is {value:.20}, which we do not use. Give {' or '.join(allowed)}.")
        return value

    def correction(self, name: str, unit: str) -> float:
        """What is still to be added."""
        return (
            0.0 if self.choice("CORRECTIONS_APPLIED", "YES", "NO") == "YES" else self.number(f"CORRECTION_{name}", unit)
        )

    def participant(self, index: str) -> str:
        return self.text(f"PARTICIPANT_{index}").strip("'\"\u2018\u2019")

    @property
    def legs(self) -> list[str]:
        """The participants' numbers along the signal's path."""
        return re.findall(r"\d", self.text("PATH"))

    def measurement(self, record: Keyword, unit: str) -> tuple[datetime, float]:
        when, _, number = record.value.replace("\t", " ").rpartition(" ")
        time = parse_time(when or number, self.text("TIME_SYSTEM", "UTC").upper())
        return time, parse_number(number, record.key) * unit_factor(record.unit, unit, record.key)


class Link(NamedTuple):
    sensor_id: str
    target: str
    station: str  # its number among the participants


def segments_of(text: str) -> Lines[Segment]:
    """Each once it is whole."""
    segment, in_data, epoch = None, False, ""
    for keyword in keywords_of(text):
        line, key, value, _ = keyword
        marker = value.upper() if not key else "" if value else key
        if key == BROKEN:
            yield line, InputError(value)
        elif marker in ("META_START", "METADATA"):
            if segment:
                yield segment.line, segment
            segment, in_data = Segment(line, {}, []), False
        elif marker in ("META_STOP", "DATA_START", "DATA", "DATA_STOP"):
            in_data = marker != "DATA_STOP"
        elif marker == "OBSERVATION" or key == "EPOCH":
            epoch = value + " "
        elif not key:
            yield line, InputError("the line is not KEYWORD = VALUE, or KEYWORD = TIME VALUE. Correct it.")
        elif segment and in_data and value and not re.fullmatch(HEADER_KEYS, key):
            segment.records.append(keyword._replace(value=epoch + value))
        elif value and not _KNOWN.fullmatch(key):
            yield line, Unused("keyword", key)
        elif segment and value and not re.fullmatch(HEADER_KEYS, key):
            if segment.metadata.get(key, keyword).value != value:
                yield line, Caveat(f"{key} comes twice in a segment, and the later is used. Remove one.")
            segment.metadata[key] = keyword
    if segment:
        yield segment.line, segment


def link_of(segment: Segment, stations: Stations, alias: str | None) -> Link:
    """The station is the receiver, unless only the other end is a sensor. `alias` is what --sensor stands for."""
    ends = _ends(segment)
    names = [segment.participant(index) for index in ends]
    for position in (0,) if len(set(segment.legs)) > 2 else (0, 1):
        if names[position] in stations.sensors:
            return Link(names[position], names[1 - position] or "UNKNOWN", ends[position])
    station = station_named(segment)
    default = stations.given if station and station == alias else None if station else stations.default
    if default is None:
        if not station:
            raise InputError("the segment names no station. Add it as a participant, or give --sensor.")
        raise InputError(f"{unknown_sensor(station)} If that is another name for a sensor there, use that one's.")
    names = [segment.participant(index) for index in sorted(ends)]
    return Link(default, "UNKNOWN" if "UNKNOWN" in names else " ".join(names), ends[0])


def station_named(segment: Segment) -> str:
    name = segment.participant(_ends(segment)[0])
    return "" if name.upper() == "UNKNOWN" else name


def _ends(segment: Segment) -> list[str]:
    """The receiver and what it hears or sees. With no path, the first two that are listed."""
    return segment.legs[:-3:-1] if len(segment.legs) > 1 else ["1", "2"]
