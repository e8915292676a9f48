"""How wrong an element set is when it enters the catalog, and how its unknown siblings lie about it."""

import math

import numpy as np

from ..astro.constants import DAY_S
from ..astro.elements import DRAG, MEAN_MOTION, STATE_SIZE, Six, semi_major_axis_km, six
from ..kernels.arrays import Array
from ..kernels.compilation import inner, kernel
from .atmosphere import decay_per_area_to_mass
from .element_errors import LEO_KM, add_geometry

_TYPICAL_DRAG_M2_KG = 0.01
SIBLING_PHASE_RAD = math.sqrt(math.tau)  # as dense at its middle as a uniform phase
_SIBLING_KM = 4.0

# A TLE's error is heavy-tailed, so its prior is a mixture: quiet, perturbed, maneuvering, thrusting for days,
# and fitted to few sightings, which time an orbit better than they place it.
# Columns: share; errors in km of shape and plane, along the track, and of the axis, as in a low orbit;
# error of the decay rate as a share of itself, and as the along-track km that it makes in a day.
TLE_PRIOR = np.array(
    [
        [0.7, 0.29, 0.67, 0.016, 0.4, 0.03],
        [0.17, 0.62, 2.0, 0.052, 1.2, 0.5],
        [0.06, 1.5, 5.0, 0.4, 3.0, 6.0],
        [0.02, 4.0, 20.0, 2.0, 6.0, 60.0],
        [0.05, 3.0, 3.0, 0.02, 0.6, 0.05],
    ]
)


@inner
def decay_scale(elements: Six, decay_rad_s2: float) -> float:
    """The size of an object's drag; a stated value near zero may be a poor fit."""
    return math.hypot(decay_rad_s2, 0.3 * _TYPICAL_DRAG_M2_KG * decay_per_area_to_mass(elements))


@kernel
def tle_covariances(elements: Array, decay_rad_s2: Array) -> Array:
    """The covariance of each of TLE_PRIOR's components, for each element set at its epoch."""
    prior = np.zeros((len(elements), len(TLE_PRIOR), STATE_SIZE, STATE_SIZE))
    for i in range(len(elements)):
        orbit = six(elements[i])
        decay = decay_scale(orbit, decay_rad_s2[i])
        for c in range(len(TLE_PRIOR)):
            row, covariance = TLE_PRIOR[c], prior[i, c]
            add_geometry(covariance, orbit, row[1] / LEO_KM, row[1] / LEO_KM, row[2] / LEO_KM)
            covariance[MEAN_MOTION, MEAN_MOTION] = (1.5 * orbit[MEAN_MOTION] * row[3] / LEO_KM) ** 2
            thrust = 2 * row[5] / (semi_major_axis_km(orbit[MEAN_MOTION]) * DAY_S**2)
            covariance[DRAG, DRAG] = (row[4] * decay) ** 2 + thrust**2
    return prior


@kernel
def sibling_noise(elements: Array) -> Array:
    """How the objects that share an origin with this one lie about it: nearly the same orbit, at any phase."""
    noise = np.zeros((len(elements), STATE_SIZE, STATE_SIZE))
    for i in range(len(elements)):
        add_geometry(noise[i], six(elements[i]), _SIBLING_KM / LEO_KM, _SIBLING_KM / LEO_KM, SIBLING_PHASE_RAD)
        noise[i, MEAN_MOTION, MEAN_MOTION] = (1.5 * elements[i, MEAN_MOTION] * _SIBLING_KM / LEO_KM) ** 2
    return noise
