"""Calibrations in the units and names of the sensors file."""

import math
from collections.abc import Iterator

from ...schemas import Sensor, SensorEstimate
from .calibration import CLOCK, Calibration
from .clock import clock_offset
from .measurement import RANGE
from .quantities import PARAMETER_NAMES, stated_bias
from .records import SensorRecord

CLOCK_IS_OFF = "every object is this late on its element set, so the clock is off"
_UNOBSERVABLE = "the data cannot tell it from the orbits or from another bias"


def sensor_estimates(
    sensor_id: str, sensor: Sensor, found: Calibration, record: SensorRecord
) -> Iterator[SensorEstimate]:
    whole = stated_bias(sensor) + found.bias
    if record.clock_offset_s and sensor.calibrate:
        looks, sigma_s = len(record.first_look_delays), _rounded(clock_offset(record)[1])
        yield SensorEstimate(
            sensor_id, PARAMETER_NAMES[CLOCK], _rounded(whole[CLOCK]), sigma_s, None, looks, CLOCK_IS_OFF
        )
    for k, name in enumerate(PARAMETER_NAMES):
        if found.observations[k] and not (k == CLOCK and record.clock_offset_s):
            unit = math.degrees(1) if k < RANGE else 1.0
            noise = None if k == CLOCK else _rounded(unit * found.stated_sigma[k] * found.noise_scale[k])
            note = "" if found.observable[k] else _UNOBSERVABLE
            bias, sigma = _rounded(unit * whole[k]), _rounded(unit * found.sigma[k])
            yield SensorEstimate(sensor_id, name, bias, sigma, noise, round(found.observations[k]), note)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
