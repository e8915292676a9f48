"""The constrained admissible region (Rutten et al. 2.1): the ranges and range rates that give an attributable an
orbit within limits, and the Gaussian mixture that fills it.
"""

import math
from typing import NamedTuple

import numpy as np

from ...schemas.settings import InitiationSettings
from ..astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from ..kernels.arrays import Array, Mask
from ..kernels.compilation import kernel
from ..kernels.vectors import cross, dot, norm, plus, vec
from ..sensors.sightlines import DIRECTION, ORIGIN_KM, ORIGIN_KM_S, RANGE_KM, RANGE_RATE_KM_S, TURNING_RAD_S

_SURVEY_POINTS = 96  # along each axis, to find the region's bounds and area
_FASTEST_KM_S = 11.5
_OVERLAP = 0.6  # a component's sigma over the spacing, which makes the sum nearly flat


class Constraints(NamedTuple):
    least_axis_km: float
    most_axis_km: float
    most_eccentricity: float
    least_perigee_km: float  # from the Earth's centre


def constraints_of(settings: InitiationSettings) -> Constraints:
    least_km, most_km = settings.semi_major_axis_km
    return Constraints(least_km, most_km, settings.max_eccentricity, EARTH_RADIUS_KM + settings.min_perigee_height_km)


def states_at(line: Array, range_km: Array, range_rate_km_s: Array) -> Array:
    """The region is a plane in position and velocity, so a Gaussian in it is one there too."""
    direction = line[DIRECTION:TURNING_RAD_S]
    along_range = np.concatenate([direction, line[TURNING_RAD_S:RANGE_KM]])
    along_rate = np.concatenate([np.zeros(3), direction])
    return line[ORIGIN_KM:DIRECTION] + np.outer(range_km, along_range) + np.outer(range_rate_km_s, along_rate)


@kernel
def admissible(line: Array, ranges_km: Array, rates_km_s: Array, limits: Constraints) -> Mask:
    """On a grid, by range and then range rate (Eqs. 1 and 2)."""
    direction, inside = vec(line, DIRECTION), np.empty((len(ranges_km), len(rates_km_s)), np.bool_)
    for i, range_km in enumerate(ranges_km):
        position = plus(vec(line, ORIGIN_KM), direction, range_km)
        across = plus(vec(line, ORIGIN_KM_S), vec(line, TURNING_RAD_S), range_km)
        depth = 2 / norm(position)
        for j, rate_km_s in enumerate(rates_km_s):
            velocity = plus(across, direction, rate_km_s)
            momentum = cross(position, velocity)
            axis_km = 1 / (depth - dot(velocity, velocity) / MU_KM3_S2)
            e = math.sqrt(max(1 - dot(momentum, momentum) / (MU_KM3_S2 * axis_km), 0.0))
            inside[i, j] = (
                limits.least_axis_km <= axis_km <= limits.most_axis_km
                and e <= limits.most_eccentricity
                and axis_km * (1 - e) >= limits.least_perigee_km
            )
    return inside


def mixture_cells(line: Array, limits: Constraints, reach_km: tuple[float, float], components: int) -> Array:
    """About so many Gaussians of equal weight, as rows of range, range rate and their sigmas. None if it is empty.

    They are evenly spaced in the logarithm of range, since near orbits change faster with it than far ones.
    """
    farthest_km = min(reach_km[1], 2 * limits.most_axis_km + math.hypot(*line[ORIGIN_KM:ORIGIN_KM_S]))
    low = np.array([math.log(max(reach_km[0], 100.0)), -_FASTEST_KM_S])
    high = np.array([math.log(max(farthest_km, 101.0)), _FASTEST_KM_S])
    if rate_known := not math.isnan(line[RANGE_RATE_KM_S]):
        low[1] = high[1] = line[RANGE_RATE_KM_S]
    for _ in range(3):  # each survey closes in on the region
        log_ranges, rates = np.linspace(low, high, _SURVEY_POINTS).T.copy()
        found = np.argwhere(admissible(line, np.exp(log_ranges), rates, limits))
        if not len(found):
            return np.empty((0, 4))
        step = (high - low) / (_SURVEY_POINTS - 1)
        points = low + found * step
        low, high = np.maximum(points.min(axis=0) - step, low), np.minimum(points.max(axis=0) + step, high)
        if len(found) > _SURVEY_POINTS**2 / 8:
            break

    # A cell is kept if any of the region lies in it, so the edges are covered too. Range gets the finer steps,
    # since it sets the period.
    size = np.maximum(high - low, 1e-3)
    filled = len(points) * np.prod(np.maximum(step, 1e-3 / _SURVEY_POINTS) / size)
    across = 1 if rate_known else max(round(math.sqrt(components / filled / 4)), 1)
    spacing = size / [components // 4 if rate_known else max(round(0.8 * components / filled / across), 1), across]
    cells = np.unique(np.floor((points - low) / spacing * (1 - 1e-9)).astype(np.int64) @ [4096, 1])
    log_range, rate_km_s = (low + (np.column_stack(np.divmod(cells, 4096)) + 0.5) * spacing).T
    range_km, sigma = np.exp(log_range), _OVERLAP * spacing
    return np.column_stack([range_km, rate_km_s, range_km * sigma[0], np.full(len(cells), max(sigma[1], 0.05))])
