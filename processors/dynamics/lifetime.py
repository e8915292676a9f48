"""When an orbit will re-enter, from its mean decay in the tabulated air."""

import math

import numpy as np

from ..astro.constants import DAY_S, EARTH_RADIUS_KM, MU_KM3_S2
from ..astro.elements import EX, EY, MEAN_MOTION, blend, semi_major_axis_km, six
from ..kernels.arrays import Array, Index, Records
from ..kernels.compilation import kernel
from .secular import decay_per_mean_motion, drifted
from .thermosphere import density_tables, mean_decay_per_drag

HORIZON_S = 30 * DAY_S
_HIGHEST_PERIGEE_KM = 400.0  # what falls from higher within the horizon is under thrust
_STEP_KM = 4.0


def reentry_times(orbits: Records) -> Array:
    """Zero where that is beyond the horizon."""
    mean, decay, time_s = orbits["reference_elements"], orbits["reference_decay_rad_s2"], np.zeros(len(orbits))
    perigee_km = (
        np.cbrt(MU_KM3_S2 / mean[:, MEAN_MOTION] ** 2) * (1 - np.hypot(mean[:, EX], mean[:, EY])) - EARTH_RADIUS_KM
    )
    low = np.flatnonzero((perigee_km < _HIGHEST_PERIGEE_KM) & (decay >= 0))
    if len(low):
        epoch_s = orbits["reference_epoch_s"][low]
        left_s = _lifetimes_s(*density_tables(epoch_s), mean[low], decay[low], epoch_s)
        time_s[low] = np.where(left_s < HORIZON_S, epoch_s + left_s, 0.0)
    return time_s


@kernel
def _lifetimes_s(tables: Array, which: Index, elements: Array, decay_rad_s2: Array, epoch_s: Array) -> Array:
    left_s = np.zeros(len(elements))
    for i in range(len(elements)):
        mean = six(elements[i])
        drag_m2_kg = decay_rad_s2[i] / mean_decay_per_drag(tables, which[i], mean, epoch_s[i])
        while left_s[i] < HORIZON_S:
            axis_km = semi_major_axis_km(mean[MEAN_MOTION])
            faster = 1.5 * mean[MEAN_MOTION] * max(_STEP_KM / axis_km, 0.1 * math.hypot(mean[EX], mean[EY]))
            middle = blend(mean, 1.0, decay_per_mean_motion(mean), faster / 2)
            rate = drag_m2_kg * mean_decay_per_drag(tables, which[i], middle, epoch_s[i] + left_s[i])
            if math.isnan(rate):
                break
            left_s[i] += faster / rate
            mean = drifted(blend(mean, 1.0, decay_per_mean_motion(middle), faster), min(faster / rate, HORIZON_S))
    return left_s
