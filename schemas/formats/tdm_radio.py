"""A TDM's ranges and frequencies as one-way km and km/s."""

import bisect
import math
import re
import statistics
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

from ..errors import InputError
from ..sensors import Sensor
from .passes import PASS_GAP
from .tdm_segments import Link, Segment
from .time_scales import seconds_between
from .units import LIGHT_KM_S

Series = list[tuple[datetime, float]]  # in time order
Ramps = list[tuple[datetime, float, float]]  # from each time on, a frequency in Hz and its rate in Hz/s
TRANSMITTED = re.compile(r"TRANSMIT_FREQ(_RATE)?_(\d)")
_FARTHEST_KM = 100_000.0  # that a sensor with no limits is taken to see
_FASTEST_KM_S = 15.0


class Ranging:
    """How a segment's RANGE becomes one-way km. The standard leaves it to each provider whether it is halved."""

    def __init__(self, segment: Segment, link: Link, sensor: Sensor) -> None:
        self.unit = segment.text("RANGE_UNITS", "km").lower()
        if self.unit not in ("km", "s", "m"):
            raise InputError(
                f"the segment's range is in {self.unit.upper():.20}, ambiguous range units, which we do not use. "
                "Give km or s."
            )
        two_way = len(segment.legs) == 3
        whole_trip = sensor.tdm_range == "round-trip" or (sensor.tdm_range == "auto" and self.unit == "s" and two_way)
        self._scale = {"km": 1.0, "m": 1e-3, "s": LIGHT_KM_S}[self.unit] / (2 if whole_trip else 1)
        self._correction = segment.correction("RANGE", self.unit)
        self._delay_km = LIGHT_KM_S * path_delay_s(segment, link) / (2 if two_way or whole_trip else 1)
        self._modulus_km = abs(segment.number("RANGE_MODULUS", self.unit)) * self._scale
        self._reach_km = sensor.limits.range_km or (0.0, _FARTHEST_KM)

    def km(self, value: float) -> float:
        range_km = (value + self._correction) * self._scale - self._delay_km
        nearest_km, farthest_km = self._reach_km
        if self._modulus_km < 1e-9 or range_km + self._modulus_km > farthest_km:
            return range_km
        # The true range is a whole number of moduli more (section 3.5.2.7), and the sensor's limits may allow one.
        range_km = nearest_km + (range_km - nearest_km) % self._modulus_km
        if not farthest_km - self._modulus_km < range_km <= farthest_km:
            raise InputError(
                f"the range repeats every {self._modulus_km:,.0f} km (RANGE_MODULUS), an ambiguity which we do not "
                "use. Resolve it, or give the sensor limits.range_km that span less than that."
            )
        return range_km


def path_delay_s(segment: Segment, link: Link) -> float:
    """In the equipment of each transmitter and each receiver along the path (section 3.4.15.2)."""
    legs = segment.legs if len(segment.legs) > 1 else [link.station] * 2
    return sum(delay_s(segment, "TRANSMIT", start) + delay_s(segment, "RECEIVE", end) for start, end in pairwise(legs))


def delay_s(segment: Segment, side: str, participant: str) -> float:
    key = f"{side}_DELAY_{participant}"
    if not 0 <= (seconds := segment.number(key, "s")) <= 60:
        raise InputError(f"{key} is {seconds:g} s, which cannot be. Correct it.")
    return seconds


def range_near(ranges_km: Series, time: datetime) -> float | None:
    place = bisect.bisect_left(ranges_km, (time,))
    near = [(abs(when - time), km) for when, km in ranges_km[max(place - 1, 0) : place + 1]]
    return min(near)[1] if near and min(near)[0] <= PASS_GAP else None


def range_rate_km_s(segment: Segment, received_hz: float, sent_hz: float) -> float:
    """The Doppler shift along the line of sight, once for a beacon and twice for an echo or a transponder."""
    received_hz += segment.number("FREQ_OFFSET", "Hz") + segment.correction("RECEIVE", "Hz")
    if two_way := len(segment.legs) == 3:
        numerator, denominator = (
            segment.number(f"TURNAROUND_{part}", "", 1.0) for part in ("NUMERATOR", "DENOMINATOR")
        )
        sent_hz *= numerator / denominator if denominator else 0.0
    ratio = received_hz / sent_hz if sent_hz > 0 else 0.0
    if abs(ratio - 1) > (1 + two_way) * _FASTEST_KM_S / LIGHT_KM_S:
        raise InputError(
            f"the shift of frequency means over {_FASTEST_KM_S:g} km/s, as of no Earth orbit, which we do not use. "
            "Check TRANSMIT_FREQ, FREQ_OFFSET and the turnaround ratio."
        )
    twice = ratio if two_way else ratio**2
    return LIGHT_KM_S * (1 - twice) / (1 + twice)


def ramps_of(frequencies_hz: Series, rates_hz_s: Series) -> Ramps:
    stated_hz, rates, rate_hz_s = dict(frequencies_hz), dict(rates_hz_s), 0.0
    ramps: Ramps = []
    for time in sorted(stated_hz.keys() | rates.keys()):
        rate_hz_s = rates.get(time, rate_hz_s)
        if time in stated_hz or ramps:
            ramps.append((time, stated_hz[time] if time in stated_hz else transmitted_hz(ramps, time), rate_hz_s))
    return ramps


def transmitted_hz(ramps: Ramps, time: datetime) -> float:
    """The first ramp also holds before its time."""
    start, frequency_hz, rate_hz_s = ramps[max(bisect.bisect_right(ramps, (time, math.inf)) - 1, 0)]
    return frequency_hz + rate_hz_s * seconds_between(start, time)


def doppler_over_range_rate(dopplers_km_s: Sequence[tuple[datetime, float]], ranges_km: Series) -> float | None:
    """How the stated Doppler compares with the slope of the ranges around it, where that is steep enough to tell."""
    ratios = []
    for time, doppler_km_s in dopplers_km_s:
        place = bisect.bisect_left(ranges_km, (time,))
        around = ranges_km[max(place - 3, 0) : place + 3]
        if len(around) > 1 and 0 < (span_s := seconds_between(around[0][0], around[-1][0])) <= 120:
            change_km = around[-1][1] - around[0][1]
            if abs(change_km) > 1 and range_near(around, time) is not None:
                ratios.append(doppler_km_s * span_s / change_km)
    return statistics.median(ratios) if ratios else None
