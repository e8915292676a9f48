"""The fields of an observation, a sigma or a bias, as a row of quantities."""

import math
from operator import attrgetter

import numpy as np

from ...schemas import Bias, Sensor, Sigma
from ..kernels.arrays import Array
from .measurement import QUANTITIES, RANGE

_SCALARS = "ra_deg", "dec_deg", "ra_rate_deg_s", "dec_rate_deg_s", "az_deg", "el_deg", "range_km", "range_rate_km_s"
_AXES = (f"{vector}.{axis}" for vector in ("position_km", "velocity_km_s") for axis in "xyz")
SCALARS, PARAMETER_NAMES = attrgetter(*_SCALARS), (*_SCALARS, *_AXES, "time_s")
# For a sensor that states none. They err on the wide side, which costs accuracy but loses no object.
DEFAULT_SIGMA = Sigma(
    ra_deg=0.005,
    dec_deg=0.005,
    ra_rate_deg_s=5e-4,
    dec_rate_deg_s=5e-4,
    az_deg=0.05,
    el_deg=0.05,
    range_km=0.1,
    range_rate_km_s=0.005,
    position_km=1.0,
    velocity_km_s=0.005,
)
TO_RADIANS = np.array([math.pi / 180] * RANGE + [1.0] * (QUANTITIES - RANGE))


def row_of(stated: Sigma | Bias) -> Array:
    axes = [x if isinstance(x, tuple) else (x, x, x) for x in (stated.position_km, stated.velocity_km_s)]
    return np.array([*SCALARS(stated), *axes[0], *axes[1]], float)


def stated_bias(sensor: Sensor) -> Array:
    """By calibration parameter."""
    return np.append(row_of(sensor.bias) * TO_RADIANS, sensor.bias.time_s)
