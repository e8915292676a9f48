"""The geostationary ring, which holds most of what telescopes find in a speck of all possible orbits."""

import math

import numpy as np

from ..astro.constants import DAY_S, EARTH_RATE_RAD_S
from ..astro.elements import EX, EY, LONGITUDE, P, Q, Six, six
from ..kernels.arrays import Array
from ..kernels.compilation import inner, kernel
from .secular import drifted

RING_KM = 42164.2
# Craft on station, and drifting ones: their share of a telescope's objects, and their sigmas of relative mean motion,
# of the eccentricity vector, and of p and q.
RING_KINDS = np.array([[0.3, 1e-4, 4e-4, 8e-4], [0.3, 8e-3, 4e-3, 0.06]])
_POLE_DRIFT_RAD_S = 3.079e-12  # precession, towards the equinox


@inner
def off_ring(mean: Six, time_s: float, sigmas: Array) -> tuple[float, float, float, float, float]:
    """How far mean elements are from standing still over the equator, in sigmas."""
    faster = (drifted(mean, DAY_S)[LONGITUDE] - mean[LONGITUDE]) / (DAY_S * EARTH_RATE_RAD_S) - 1
    tilt = mean[P] - _POLE_DRIFT_RAD_S * time_s / 2
    return faster / sigmas[0], mean[EX] / sigmas[1], mean[EY] / sigmas[1], tilt / sigmas[2], mean[Q] / sigmas[2]


@inner
def log_ring_volume(sigmas: Array) -> float:
    return math.log(math.tau**2.5 * sigmas[0] * (sigmas[1] * sigmas[2]) ** 2)


@kernel
def ring_density(means: Array, time_s: float) -> Array:
    """Per unit of relative mean motion and of each other element, for one object of a telescope's."""
    density = np.zeros(len(means))
    for i in range(len(means)):
        for kind in RING_KINDS:
            distance = 0.0
            for error in off_ring(six(means[i]), time_s, kind[1:]):
                distance += error * error
            density[i] += kind[0] * math.exp(-distance / 2 - log_ring_volume(kind[1:])) / math.tau
    return density
