"""The NASA standard break-up model, for pieces over 11 cm.

An explosion is a rocket body's (Bryant 2.9). A collision is a spacecraft's (Johnson et al. 2001).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array

LEAST_LENGTH_M = 0.11
SIGMAS_KM_S = 0.004 * 3.0 ** np.arange(5)


class Fragments(NamedTuple):
    length_m: Array
    area_to_mass_m2_kg: Array
    delta_v_km_s: Array  # on three axes


def fragments(count: int, rng: np.random.Generator, *, collision: bool = False) -> Fragments:
    exponent, speed_slope, speed_level = (1.71, 0.9, 2.9) if collision else (1.6, 0.2, 1.85)
    length_m = LEAST_LENGTH_M * (1 - rng.random(count)) ** (-1 / exponent)  # Eq. 2.106
    log_area_to_mass = (_of_a_spacecraft if collision else _of_a_rocket_body)(np.log10(length_m), rng)
    speed_km_s = 10 ** rng.normal(speed_slope * log_area_to_mass + speed_level, 0.4) / 1000  # Eq. 2.115
    direction = rng.normal(size=(count, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    return Fragments(length_m, 10**log_area_to_mass, direction * speed_km_s[:, None])


def _of_a_rocket_body(size: Array, rng: np.random.Generator) -> Array:
    """Eqs. 2.109 to 2.114, each of which is a ramp between two levels."""
    first = rng.random(len(size)) < np.interp(size, [-1.4, 0.0], [1.0, 0.5])
    return rng.normal(
        np.where(first, np.interp(size, [-0.5, 0.0], [-0.45, -0.9]), -0.9),
        np.where(first, 0.55, np.interp(size, [-1.0, 0.1], [0.28, 0.1])),
    )


def _of_a_spacecraft(size: Array, rng: np.random.Generator) -> Array:
    first = rng.random(len(size)) < np.interp(size, [-1.95, 0.55], [0.0, 1.0])
    return rng.normal(
        np.where(first, np.interp(size, [-1.1, 0.0], [-0.6, -0.95]), np.interp(size, [-0.7, -0.1], [-1.2, -2.0])),
        np.where(first, np.interp(size, [-1.3, -0.3], [0.1, 0.3]), np.interp(size, [-0.5, -0.3], [0.5, 0.3])),
    )


@cache
def mixture_weights(*, collision: bool = False) -> Array:
    """The model's velocities as round Gaussians of SIGMAS_KM_S, by expectation-maximisation.

    One Gaussian, as in Eq. 5.5, is set by the few fast pieces, and blurs the slow ones that are hard to tell apart.
    """
    delta_v_km_s = fragments(20_000, np.random.default_rng(0), collision=collision).delta_v_km_s
    squared = (delta_v_km_s**2).sum(axis=1, keepdims=True)
    density = np.exp(-np.minimum(squared / (2 * SIGMAS_KM_S**2), 500.0)) / SIGMAS_KM_S**3
    weights = np.full(len(SIGMAS_KM_S), 1 / len(SIGMAS_KM_S))
    for _ in range(30):
        weights *= (density / (density @ weights)[:, None]).mean(axis=0)
    return weights
