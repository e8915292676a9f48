"""The fields of an observation, a sigma or a bias, as a row of quantities."""

import math
from operator import attrgetter

import numpy as np

from ...schemas import Bias, Sensor, Sigma
from ..kernels.arrays import Array
from .measurement import QUANTITIES, RANGE

SCALARS = attrgetter(
    "ra_deg", "dec_deg", "ra_rate_deg_s", "dec_rate_deg_s", "az_deg", "el_deg", "range_km", "range_rate_km_s"
)
TO_RADIANS = np.array([math.pi / 180] * RANGE + [1.0] * (QUANTITIES - RANGE))


def row_of(stated: Sigma | Bias) -> Array:
    axes = [x if isinstance(x, tuple) else (x, x, x) for x in (stated.position_km, stated.velocity_km_s)]
    return np.array([*SCALARS(stated), *axes[0], *axes[1]], float)


def stated_bias(sensor: Sensor) -> Array:
    """By calibration parameter."""
    return np.append(row_of(sensor.bias) * TO_RADIANS, sensor.bias.time_s)
