"""An observation of any kind as a sightline: a direction from a place, and whatever else was measured along it.

Sightlines are rows of one array, in GCRF, with NaN for what was not measured. They hold all that a later fit needs,
so the pool depends on neither the frame nor the sensors file.
"""

import math

import numpy as np

from ..kernels.arrays import Array, Index
from ..kernels.compilation import kernel
from ..kernels.vectors import cross, dot, minus, plus, times, vec
from .geometry import LIGHT_TIME_SIGMA_RAD, ObservationGeometry, geometry_of
from .measurement import DEC, DEC_RATE, POSITION, RA, RA_RATE, VELOCITY, Measurements
from .smoothness import leave_one_out_squares

TIME_S, ORIGIN_KM, ORIGIN_KM_S, DIRECTION, TURNING_RAD_S, RANGE_KM, RANGE_RATE_KM_S = 0, 1, 4, 7, 10, 13, 14
SIGMA_RAD, SIGMA_RAD_S, SIGMA_KM, SIGMA_KM_S, DELAYED, COLUMNS = range(15, 21)  # DELAYED: 1 if by light time
MOST_SIGHTLINES = 12  # of one arc; more would add cost, and errors that are not independent


def sightlines_of(observed: Measurements, members: Index) -> Array:
    return _sightlines(geometry_of(observed, members, 0.0), observed.value, observed.sigma, members)


@kernel
def _sightlines(geometry: ObservationGeometry, values: Array, sigmas: Array, members: Index) -> Array:
    lines = np.empty((len(members), COLUMNS))
    for j, line in enumerate(lines):
        value, sigma, direction = values[members[j]], sigmas[members[j]], vec(geometry.direction[j], 0)
        line[TIME_S], line[DELAYED] = geometry.elapsed_s[j], math.isnan(value[POSITION])
        line[RANGE_KM], line[RANGE_RATE_KM_S] = geometry.range_km[j], geometry.range_rate_km_s[j]
        line[SIGMA_RAD] = max(geometry.sigma_rad[j] - LIGHT_TIME_SIGMA_RAD, 1e-7)
        line[SIGMA_KM], line[SIGMA_KM_S] = geometry.sigma_km[j], geometry.sigma_km_s[j]
        if math.isnan(value[VELOCITY] + line[RANGE_KM]):
            east, level = (-math.sin(value[RA]), math.cos(value[RA]), 0.0), math.cos(value[DEC])
            turning = plus(times(east, value[RA_RATE] * level), cross(direction, east), value[DEC_RATE])
            line[SIGMA_RAD_S] = np.maximum(sigma[RA_RATE] * level, sigma[DEC_RATE])
        else:
            relative = minus(vec(value, VELOCITY), vec(geometry.origin_km_s[j], 0))
            line[RANGE_RATE_KM_S], line[SIGMA_KM_S] = dot(relative, direction), max(vec(sigma, VELOCITY))
            turning = times(plus(relative, direction, -line[RANGE_RATE_KM_S]), 1 / line[RANGE_KM])
            line[SIGMA_RAD_S] = line[SIGMA_KM_S] / line[RANGE_KM]
        for k in range(3):
            line[ORIGIN_KM + k], line[ORIGIN_KM_S + k] = geometry.origin_km[j, k], geometry.origin_km_s[j, k]
            line[DIRECTION + k], line[TURNING_RAD_S + k] = direction[k], turning[k]
    return lines


def thinned(lines: Array) -> Array:
    """In time order, and evenly fewer if there are many."""
    order = np.argsort(lines[:, TIME_S], kind="stable")
    return lines[order[np.linspace(0, len(lines) - 1, min(len(lines), MOST_SIGHTLINES)).round().astype(int)]]


def without_roughest(lines: Array) -> Array:
    values = np.column_stack(
        [
            lines[:, DIRECTION:TURNING_RAD_S] / lines[:, SIGMA_RAD, None],
            lines[:, RANGE_KM] / lines[:, SIGMA_KM].clip(1e-6),
        ]
    )
    return np.delete(lines, leave_one_out_squares(lines[:, TIME_S], values).argmax(), axis=0)


def attributable(lines: Array) -> Array:
    """An arc's middle sightline, with the rates that were not measured taken from its neighbours."""
    middle = lines[len(lines) // 2].copy()
    elapsed_s = lines[:, TIME_S] - middle[TIME_S]
    instants = len(set(elapsed_s.tolist()))
    if instants == 1:
        return middle
    span_s = float(np.abs(elapsed_s).max())
    swept_rad = float(np.linalg.norm(lines[-1, DIRECTION:TURNING_RAD_S] - lines[0, DIRECTION:TURNING_RAD_S]))
    degree = min(instants - 1, 2 if swept_rad < 0.2 else 4)
    to_slope = np.linalg.pinv(np.vander(elapsed_s / span_s, degree + 1, increasing=True))[1] / span_s
    gain, bent = math.hypot(*to_slope), swept_rad**degree
    if math.isnan(middle[TURNING_RAD_S]):
        direction, slope = middle[DIRECTION:TURNING_RAD_S], to_slope @ lines[:, DIRECTION:TURNING_RAD_S]
        middle[TURNING_RAD_S:RANGE_KM] = slope - direction * (slope @ direction)
        middle[SIGMA_RAD_S] = gain * middle[SIGMA_RAD] + 0.3 * bent * math.hypot(*slope)
    if math.isnan(middle[RANGE_RATE_KM_S]):
        middle[RANGE_RATE_KM_S] = to_slope @ lines[:, RANGE_KM]
        middle[SIGMA_KM_S] = gain * middle[SIGMA_KM] + 2 * bent
    return middle


def independent_quantities(lines: Array) -> int:
    """How many an arc gives when it is short: its attributable's."""
    has = np.isfinite(lines[:, [DIRECTION, TURNING_RAD_S, RANGE_KM, RANGE_RATE_KM_S]]).sum(axis=0)
    return int(2 + 2 * (has[0] > 1 or has[1] > 0) + min(has[2] + has[3], 2))
