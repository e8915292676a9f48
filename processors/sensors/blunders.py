"""The usual mistakes in a sensor's description, clock or files, each with the sensor and frame corrected."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas import Frame, Sensor
from ..astro.timescales import TT_MINUS_TAI_S, leap_seconds, to_seconds
from ..kernels.arrays import Index
from .coverage import sun_direction
from .geometry import geometry_of
from .measurement import ABERRATION, UP
from .scans import Scan

BELOW_HORIZON, IN_DAYLIGHT = "below the horizon of its site", "in daylight at its site"
_TAI_MINUS_GPS_S = 19.0
_HOURS = [*(sign * hours for hours in range(1, 13) for sign in (1, -1)), 5.5, 9.5]
_LOWEST_RAD = math.radians(-2)


class Blunder(NamedTuple):
    name: str
    sensor: Sensor
    frame: Frame
    fix: str  # for a clock, with a place for its bias
    clock_s: float = 0.0  # how far ahead the clock would be


def blunders(sensor: Sensor, frame: Frame) -> Iterator[Blunder]:
    def keyed(name: str, key: str, value: float | str) -> Blunder:
        line = f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value:.10g}"
        return Blunder(name, replace(sensor, **{key: value}), frame, f"Put `{line}` in its part of the sensors file.")

    if sensor.longitude_deg and sensor.height_m is not None:
        yield keyed("the other sign of longitude", "longitude_deg", -sensor.longitude_deg)
        if 0.3 < sensor.height_m < 6:
            yield keyed("a height that was in km", "height_m", 1000 * sensor.height_m)
    if on_sky := [one.ra_deg for one in frame.observations if one.ra_deg is not None]:
        for angles in sorted({"astrometric", "apparent", "of-date"} - {sensor.angles}):
            yield keyed(f"{angles} angles", "angles", angles)
        if min(on_sky) >= 0 and max(on_sky) < 24:
            in_degrees = [replace(one, ra_deg=one.ra_deg and 15 * one.ra_deg) for one in frame.observations]
            fix = "Every right ascension is under 24: name the column `ra_h`, or give degrees."
            yield Blunder("right ascension in hours", sensor, replace(frame, observations=in_degrees), fix)

    tai_s = float(leap_seconds(np.array([to_seconds(frame.time)]))[0])
    scales = {"GPS time": tai_s - _TAI_MINUS_GPS_S, "TAI": tai_s, "TT": tai_s + TT_MINUS_TAI_S}
    clocks = {f"a clock on {name}": ahead_s for name, ahead_s in scales.items()}
    clocks |= {
        f"taking {3600 * hours:g} s off its times" if hours > 0 else f"adding {-3600 * hours:g} s to its times": 3600.0
        * hours
        for hours in _HOURS
    }
    clocks |= {f"a clock about {behind_s} s slow": -behind_s for behind_s in (15, 30, 60)}
    for name, ahead_s in clocks.items():
        set_right = replace(sensor, bias=replace(sensor.bias, time_s=sensor.bias.time_s + ahead_s))
        yield Blunder(name, set_right, frame, "Put `bias.time_s = {:g}` in its part of the sensors file.", ahead_s)


def implausible(sensor: Sensor, scan: Scan) -> Iterator[tuple[Index, str]]:
    """The observations that a sensor on the ground cannot have made, by the reason."""
    if sensor.kind == "optical" and len(scan.members):
        up = scan.observed.sites[scan.observed.site[scan.members], UP:ABERRATION]
        below = (geometry_of(scan.observed, scan.members, 0.0).direction * up).sum(axis=1) < math.sin(_LOWEST_RAD)
        yield scan.members[below], BELOW_HORIZON
        yield scan.members[~below & (up @ sun_direction(scan.time_s) > 0)], IN_DAYLIGHT
