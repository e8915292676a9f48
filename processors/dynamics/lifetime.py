"""When an orbit will re-enter, from its mean decay in the tabulated air."""

import math

import numpy as np

from ..astro.constants import DAY_S, EARTH_RADIUS_KM
from ..astro.elements import EX, EY, MEAN_MOTION, Six, blend, semi_major_axis_km, six
from ..kernels.arrays import Array, Index, Records
from ..kernels.compilation import inner, kernel
from .secular import decay_per_mean_motion, drifted
from .thermosphere import density_tables, mean_decay_per_drag

HORIZON_S = 30 * DAY_S
_HIGHEST_PERIGEE_KM = 400.0  # what falls from higher within the horizon is under thrust
_STEP_KM = 4.0


def reentry_times(orbits: Records) -> Array:
    """Zero where that is beyond the horizon."""
    mean, time_s = orbits["reference_elements"], np.zeros(len(orbits))
    perigee_km = semi_major_axis_km(mean[:, MEAN_MOTION]) * (1 - np.hypot(mean[:, EX], mean[:, EY])) - EARTH_RADIUS_KM
    if len(low := np.flatnonzero((perigee_km < _HIGHEST_PERIGEE_KM) & (orbits["reference_decay_rad_s2"] >= 0))):
        time_s[low] = _reentry_times(*density_tables(orbits["reference_epoch_s"][low]), orbits.take(low))
    return time_s


@kernel
def _reentry_times(tables: Array, which: Index, orbits: Records) -> Array:
    time_s = np.zeros(len(orbits))
    for i in range(len(orbits)):
        mean, epoch_s = six(orbits[i]["reference_elements"]), orbits[i]["reference_epoch_s"]
        left_s = _lifetime_s(tables, which[i], mean, orbits[i]["reference_decay_rad_s2"], epoch_s)
        time_s[i] = epoch_s + left_s if left_s < HORIZON_S else 0.0
    return time_s


@inner
def _lifetime_s(tables: Array, table: int, mean: Six, decay_rad_s2: float, epoch_s: float) -> float:
    drag_m2_kg, left_s = decay_rad_s2 / mean_decay_per_drag(tables, table, mean, epoch_s), 0.0
    while left_s < HORIZON_S:
        axis_km = semi_major_axis_km(mean[MEAN_MOTION])
        faster = 1.5 * mean[MEAN_MOTION] * max(_STEP_KM / axis_km, 0.1 * math.hypot(mean[EX], mean[EY]))
        middle = blend(mean, 1.0, decay_per_mean_motion(mean), faster / 2)
        rate = drag_m2_kg * mean_decay_per_drag(tables, table, middle, epoch_s + left_s)
        if math.isnan(rate):
            break
        left_s += faster / rate
        mean = drifted(blend(mean, 1.0, decay_per_mean_motion(middle), faster), min(faster / rate, HORIZON_S))
    return left_s
