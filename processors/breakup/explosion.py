"""The NASA standard break-up model, for a rocket body's explosion into pieces over 11 cm (Bryant 2.9)."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array

LEAST_LENGTH_M = 0.11
SIGMAS_KM_S = 0.004 * 3.0 ** np.arange(5)
_SIZE_EXPONENT = 1.6


class Fragments(NamedTuple):
    length_m: Array
    area_to_mass_m2_kg: Array
    delta_v_km_s: Array  # on three axes


def fragments(count: int, rng: np.random.Generator) -> Fragments:
    length_m = LEAST_LENGTH_M * (1 - rng.random(count)) ** (-1 / _SIZE_EXPONENT)  # Eq. 2.106
    size = np.log10(length_m)
    # Eqs. 2.109 to 2.114, each of which is a ramp between two levels.
    first = rng.random(count) < np.interp(size, [-1.4, 0.0], [1.0, 0.5])
    log_area_to_mass = rng.normal(
        np.where(first, np.interp(size, [-0.5, 0.0], [-0.45, -0.9]), -0.9),
        np.where(first, 0.55, np.interp(size, [-1.0, 0.1], [0.28, 0.1])),
    )
    speed_km_s = 10 ** rng.normal(0.2 * log_area_to_mass + 1.85, 0.4) / 1000  # Eq. 2.115
    direction = rng.normal(size=(count, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    return Fragments(length_m, 10**log_area_to_mass, direction * speed_km_s[:, None])


@cache
def mixture_weights() -> Array:
    """The model's velocities as round Gaussians of SIGMAS_KM_S, by expectation-maximisation.

    One Gaussian, as in Eq. 5.5, is set by the few fast pieces, and blurs the slow ones that are hard to tell apart.
    """
    squared = (fragments(20_000, np.random.default_rng(0)).delta_v_km_s ** 2).sum(axis=1, keepdims=True)
    density = np.exp(-np.minimum(squared / (2 * SIGMAS_KM_S**2), 500.0)) / SIGMAS_KM_S**3
    weights = np.full(len(SIGMAS_KM_S), 1 / len(SIGMAS_KM_S))
    for _ in range(30):
        weights *= (density / (density @ weights)[:, None]).mean(axis=0)
    return weights
