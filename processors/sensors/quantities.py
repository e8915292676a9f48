"""The fields of an observation, a sigma or a bias, as a row of quantities."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import repeat
from operator import attrgetter, is_

import numpy as np

from ...schemas import Bias, Observation, Sensor, Sigma
from ..kernels.arrays import Array
from .measurement import POSITION, QUANTITIES, RANGE, VELOCITY

_SCALARS = "ra_deg", "dec_deg", "ra_rate_deg_s", "dec_rate_deg_s", "az_deg", "el_deg", "range_km", "range_rate_km_s"
_AXES = (f"{vector}.{axis}" for vector in ("position_km", "velocity_km_s") for axis in "xyz")
SCALARS, PARAMETER_NAMES = attrgetter(*_SCALARS), (*_SCALARS, *_AXES, "time_s")
_FIELDS = attrgetter(*_SCALARS, "position_km", "velocity_km_s")
_COLUMNS = *range(POSITION), slice(POSITION, VELOCITY), slice(VELOCITY, QUANTITIES)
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


def values_of(observations: Sequence[Observation]) -> Array:
    """In radians. NaN marks what was not measured."""
    values = np.full((len(observations), QUANTITIES), math.nan)
    for columns, given in zip(_COLUMNS, zip(*map(_FIELDS, observations), strict=True), strict=False):
        if not (absent := sum(map(is_, given, repeat(None)))):
            values[:, columns] = given
        elif absent < len(given):
            rows = [row for row, one in enumerate(given) if one is not None]
            values[rows, columns] = [given[row] for row in rows]
    return values * TO_RADIANS


def sigma_or(stated: Sigma, others: Array) -> Array:
    """In radians: those that are stated, and for the rest the `others`."""
    own = row_of(stated) * TO_RADIANS
    return np.where(np.isnan(own), others, own)


@lru_cache(maxsize=1024)
def usual_sigma(stated: Sigma) -> Array:
    return sigma_or(stated, row_of(DEFAULT_SIGMA) * TO_RADIANS)


def stated_bias(sensor: Sensor) -> Array:
    """By calibration parameter."""
    return np.concatenate([row_of(sensor.bias) * TO_RADIANS, [sensor.bias.time_s]])
