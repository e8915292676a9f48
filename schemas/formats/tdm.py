"""The CCSDS Tracking Data Message: angles, range, Doppler as a rate or as frequencies, magnitude and cross-section."""

from collections import defaultdict
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

from ..errors import InputError
from .ccsds import Keyword
from .equinoxes import known_equinox, to_j2000
from .passes import SensorObservation, Stations, sightings_of
from .remarks import Caveat, Lines, Unused
from .tdm_radio import (
    TRANSMITTED,
    Ramps,
    Ranging,
    Series,
    delay_s,
    doppler_over_range_rate,
    path_delay_s,
    ramps_of,
    range_near,
    range_rate_km_s,
    transmitted_hz,
)
from .tdm_segments import Link, Segment, link_of, segments_of, station_named
from .time_scales import check_scale, later
from .units import LIGHT_KM_S

_ANGLES = {"RADEC": ("ra_deg", "dec_deg"), "AZEL": ("az_deg", "el_deg")}
_DOPPLERS = "DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED"
_ATTRIBUTES = {"MAG": ("magnitude", ""), "RCS": ("rcs_m2", "m**2")}
_SIGNAL_LEVELS = "CARRIER_POWER", "PC_N0", "PR_N0"

_Convert = Callable[[datetime, float], float]
_Instants = dict[tuple[datetime, int], tuple[int, dict[str, Any]]]  # by time and its fold: a line, and the fields


def read_tdm(text: str, file_name: str, stations: Stations) -> Lines[SensorObservation]:
    segments = []
    for line, item in segments_of(text):
        if isinstance(item, Segment):
            segments.append(item)
        else:
            yield line, item
    yield from _Message(segments, file_name, stations).sightings()


class _Message:
    """A pass may come as several segments, so ranges and transmitted frequencies are gathered from them all."""

    def __init__(self, segments: list[Segment], file_name: str, stations: Stations) -> None:
        self._segments, self._file_name, self._stations = segments, file_name, stations
        self._ranges_km: defaultdict[tuple[str, str], Series] = defaultdict(list)  # by sensor and target
        self._transmitted: defaultdict[tuple[str, bool], Series] = defaultdict(list)  # by name, and whether a rate
        self._ramps: dict[str, Ramps] = {}  # by the transmitter's name
        self._has_received = any("RECEIVE_FREQ" in record.key for segment in segments for record in segment.records)
        named = set(map(station_named, segments))
        self._alias = named.pop() if len(named) == 1 and stations.given else None

    def sightings(self) -> Lines[SensorObservation]:
        linked = []
        for segment in self._segments:
            yield from self._gather_transmitted(segment)
            try:
                if link := self._link(segment):
                    instants: _Instants = {}
                    yield from self._read(segment, link, instants, lambda key: key == "RANGE")
                    self._ranges_km[link[:2]] += [(time, one["range_km"]) for (time, _), (_, one) in instants.items()]
                    linked.append((segment, link, instants))
            except InputError as error:
                yield segment.line, error
        for series in self._ranges_km.values():
            series.sort()
        for name in {name for name, _ in self._transmitted}:
            self._ramps[name] = ramps_of(self._transmitted[name, False], self._transmitted[name, True])
        for segment, link, instants in linked:
            try:
                yield from self._read(segment, link, instants, lambda key: key != "RANGE")
                yield from self._halve_doppler(segment, link, instants)
                yield from self._finish(segment, link, instants)
                yield from ((segment.line, Caveat(sentence)) for sentence in self._caveats(segment, link))
            except InputError as error:
                yield segment.line, error

    def _gather_transmitted(self, segment: Segment) -> Lines[SensorObservation]:
        for record in segment.records:
            if found := TRANSMITTED.fullmatch(record.key):
                try:
                    time, value = segment.measurement(record, "Hz/s" if found[1] else "Hz")
                    value += 0.0 if found[1] else segment.correction("TRANSMIT", "Hz")
                    self._transmitted[segment.participant(found[2]), bool(found[1])].append((time, value))
                except InputError as error:
                    yield record.line, error

    def _link(self, segment: Segment) -> Link | None:
        """None for a segment that only gives the others their frequencies."""
        present = {record.key for record in segment.records}
        if present and all(map(TRANSMITTED.fullmatch, present)) and self._has_received:
            return None
        if not any(key in ("ANGLE_1", "ANGLE_2", "RANGE", *_DOPPLERS) or "RECEIVE_FREQ" in key for key in present):
            raise InputError(
                f"the segment holds {', '.join(sorted(present)) or 'no data':.200}, which we do not use. "
                "Give angles, range or Doppler."
            )
        segment.choice("MODE", "SEQUENTIAL")
        check_scale(segment.text("TIME_SYSTEM", "UTC").upper())
        return link_of(segment, self._stations, self._alias)

    def _read(
        self, segment: Segment, link: Link, instants: _Instants, wanted: Callable[[str], bool]
    ) -> Lines[SensorObservation]:
        """What cannot be used costs only the records of its own keyword."""
        by_key: defaultdict[str, list[Keyword]] = defaultdict(list)
        for record in segment.records:
            by_key[record.key].append(record)
        declined: dict[str, int] = {}
        for key in filter(wanted, by_key):
            # Frequencies that come with a range rate say the same again.
            if TRANSMITTED.fullmatch(key) or key in _SIGNAL_LEVELS or ("_FREQ" in key and by_key.keys() & _DOPPLERS):
                continue
            try:
                if (meaning := self._meaning(segment, link, key)) is None:
                    yield by_key[key][0].line, Unused("keyword", key)
                    continue
                shift_s = _to_midpoint_s(segment, key)
            except InputError as error:
                declined.setdefault(str(error), by_key[key][0].line)
                continue
            field, unit, convert = meaning
            for record in by_key[key]:
                try:
                    time, value = segment.measurement(record, unit)
                    value = convert(time := later(time, shift_s), value)
                    line, fields = instants.get((time, time.fold), (record.line, {}))
                    instants[time, time.fold] = min(line, record.line), fields
                    earlier, fields[field] = fields.get(field, value), value
                    if earlier != value:
                        raise InputError(
                            f"an earlier line gives another {field} at this time, and is not used. Remove one."
                        )
                except InputError as error:
                    yield record.line, error
        yield from ((line, InputError(cause)) for cause, line in declined.items())

    def _meaning(self, segment: Segment, link: Link, key: str) -> tuple[str, str, _Convert] | None:
        """The field that a keyword fills, the unit that it is in, and how its values become the field's."""
        sensor, sign = self._stations.sensors[link.sensor_id], 1
        if key in ("ANGLE_1", "ANGLE_2"):
            if (kind := segment.text("ANGLE_TYPE", "missing").upper()) not in _ANGLES:
                raise InputError(f"the segment's ANGLE_TYPE is {kind:.20}, which we do not use. Give RADEC or AZEL.")
            if kind == "RADEC":
                _equinox(segment)
            field, unit, correction = _ANGLES[kind][key == "ANGLE_2"], "deg", segment.correction(key, "deg")
        elif key in _ATTRIBUTES:
            field, unit = _ATTRIBUTES[key]
            correction = segment.correction(key, unit)
        elif key not in ("RANGE", *_DOPPLERS) and not key.startswith("RECEIVE_FREQ"):
            return None
        elif len(set(segment.legs)) > 2 or len(segment.legs) > 3:
            raise InputError(
                "the segment holds relayed or three-way range or Doppler, which we do not use. Give one station's."
            )
        elif key == "RANGE":
            ranging = Ranging(segment, link, sensor)
            return "range_km", ranging.unit, lambda _, value: ranging.km(value)
        elif key in _DOPPLERS:
            field, unit, sign = "range_rate_km_s", "km/s", sensor.doppler_sign
            correction = segment.correction("DOPPLER", unit)
        else:
            if len(segment.legs) < 2 or not self._ramps.get(segment.participant(segment.legs[0])):
                raise InputError(
                    f"the segment holds {key} with no PATH or no TRANSMIT_FREQ of its transmitter, which we do not "
                    "use. Add them."
                )
            return "range_rate_km_s", "Hz", partial(self._from_frequency, segment, link)
        return field, unit, lambda _, value: (value + correction) * sign

    def _from_frequency(self, segment: Segment, link: Link, time: datetime, received_hz: float) -> float:
        if not _tagged_at_transmission(segment):
            time = later(time, -(self._flight_s(segment, link, time) or 0.0))
        sent_hz = transmitted_hz(self._ramps[segment.participant(segment.legs[0])], time)
        return range_rate_km_s(segment, received_hz, sent_hz)

    def _flight_s(self, segment: Segment, link: Link, time: datetime) -> float | None:
        range_km = range_near(self._ranges_km[link[:2]], time)
        return range_km and min(max(len(segment.legs) - 1, 1) * abs(range_km) / LIGHT_KM_S, 60)

    def _halve_doppler(self, segment: Segment, link: Link, instants: _Instants) -> Lines[SensorObservation]:
        """Whether a two-way Doppler is halved is left to each provider too (section 3.5.2.3). The ranges can tell."""
        stated = [(time, fields) for (time, _), (_, fields) in instants.items() if "range_rate_km_s" in fields]
        if not stated or not any(record.key in _DOPPLERS for record in segment.records):
            return
        sensor, advice = self._stations.sensors[link.sensor_id], None
        rates = [(time, fields["range_rate_km_s"]) for time, fields in stated]
        ratio = doppler_over_range_rate(rates, self._ranges_km[link[:2]])
        doubled = ratio is not None and 1.8 < abs(ratio) < 2.2 and sensor.tdm_range == "round-trip"
        if sensor.tdm_doppler == "round-trip" or (sensor.tdm_doppler == "auto" and doubled):
            ratio = ratio and ratio / 2
            for _, fields in stated:
                fields["range_rate_km_s"] /= 2
        if ratio is not None and not 0.7 < ratio < 1.4:
            advice = f"the Doppler is {ratio:.1f} times the rate of the ranges. Check doppler_sign, tdm_range and"
        elif ratio is None and (sensor.tdm_range, sensor.tdm_doppler) == ("round-trip", "auto"):
            advice = "the Doppler is taken as one-way, and no ranges confirm it. Set"
        if advice:
            yield segment.line, Caveat(f"{advice} tdm_doppler of [sensors.{link.sensor_id}].")

    def _finish(self, segment: Segment, link: Link, instants: _Instants) -> Lines[SensorObservation]:
        """Each instant at the time when the signal reached the antenna."""
        # Objects that share a placeholder name are still one to a segment.
        tag = f"{link.target} {segment.text('TRACK_ID')}".strip()
        tag = tag if link.target.upper() != "UNKNOWN" else f"segment {segment.records[0].value}"
        transmitted = _tagged_at_transmission(segment)
        shift_s = path_delay_s(segment, link) * transmitted - delay_s(segment, "RECEIVE", link.station)
        for (time, _), (line, fields) in sorted(instants.items(), key=lambda item: item[1][0]):
            flight_s = self._flight_s(segment, link, time) if transmitted else 0.0
            if flight_s is None:
                yield (
                    line,
                    Caveat("TIMETAG_REF is TRANSMIT and no range gives the light time, so times stay early. Add one."),
                )
            time = later(time, (flight_s or 0.0) + shift_s)
            if fields.keys() >= {"ra_deg", "dec_deg"}:
                fields["ra_deg"], fields["dec_deg"] = to_j2000(
                    fields["ra_deg"], fields["dec_deg"], _equinox(segment), time
                )
            fields["two_way"] = len(segment.legs) == 3 and not fields.keys().isdisjoint(("range_km", "range_rate_km_s"))
            yield from sightings_of(
                line, link.sensor_id, time, {**fields, "id": f"{self._file_name}:{line}", "tag": tag}
            )

    def _caveats(self, segment: Segment, link: Link) -> list[str]:
        corrections = [
            key for key, one in segment.metadata.items() if key.startswith("CORRECTION_") and one.value.strip("+-0.")
        ]
        sentences = [
            f"{key} is not used; the key `angles` of [sensors.{link.sensor_id}] says whether they hold aberration."
            for key in corrections
            if "ABERRATION" in key
        ]
        if corrections and "CORRECTIONS_APPLIED" not in segment.metadata:
            sentences.append(
                f"{corrections[0]} is taken as applied already. Add CORRECTIONS_APPLIED = NO if it is not."
            )
        if segment.text("DATA_QUALITY").upper() == "DEGRADED":
            sentences.append(
                "a segment's DATA_QUALITY is DEGRADED, and it is used all the same. Remove it if it is bad."
            )
        if self._alias and link.sensor_id not in map(segment.participant, "12345"):
            sentences.append(f"station {self._alias} is taken for {link.sensor_id}, as --sensor says.")
        return sentences


def _equinox(segment: Segment) -> str:
    return known_equinox(segment.text("REFERENCE_FRAME", "EME2000"))


def _tagged_at_transmission(segment: Segment) -> bool:
    return segment.choice("TIMETAG_REF", "RECEIVE", "TRANSMIT") == "TRANSMIT"


def _to_midpoint_s(segment: Segment, key: str) -> float:
    """What is counted over an interval is the value at its middle."""
    if key != "DOPPLER_INTEGRATED" and not key.startswith("RECEIVE_FREQ"):
        return 0.0
    share = {"MIDDLE": 0.0, "START": 0.5, "END": -0.5}[segment.choice("INTEGRATION_REF", "MIDDLE", "START", "END")]
    return share * min(abs(segment.number("INTEGRATION_INTERVAL", "s")), 86400)
