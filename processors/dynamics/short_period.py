"""J2's short-period terms to first order: between mean elements and the state itself.

They are SGP4's (Hoots and Roehrich 1980), written with vectors so that an equatorial orbit is no special case.
With `secular.drifted` they make a motion model that needs no reference orbit and costs under a microsecond.
"""

import math

import numpy as np

from ..astro.constants import EARTH_RADIUS_KM, J2
from ..astro.elements import (
    EX,
    EY,
    MEAN_MOTION,
    P,
    Q,
    Six,
    blend,
    elements_of,
    position_velocity,
    semi_major_axis_km,
    six,
)
from ..kernels.arrays import Array
from ..kernels.compilation import inner, kernel
from ..kernels.vectors import Vec, cross, dot, norm, plus, times, wrap


@inner
def true_state(mean: Six) -> tuple[Vec, Vec]:
    roundness = max(1 - mean[EX] ** 2 - mean[EY] ** 2, 1e-3)
    cos_i = 2 / (1 + mean[P] ** 2 + mean[Q] ** 2) - 1
    latus_km = semi_major_axis_km(mean[MEAN_MOTION]) * roundness
    k, polar = 0.5 * J2 * (EARTH_RADIUS_KM / max(latus_km, 6000.0)) ** 2, 1.5 * (3 * cos_i**2 - 1)
    shrink = k * polar * math.sqrt(roundness)
    n = mean[MEAN_MOTION] / (1 + shrink)
    position, velocity = position_velocity((n, mean[1], mean[2], mean[3], mean[4], mean[5]))

    radius_km, momentum = norm(position), cross(position, velocity)
    up, normal = times(position, 1 / radius_km), times(momentum, 1 / norm(momentum))
    ahead = cross(normal, up)
    cos_2u, sin_2u = ahead[2] ** 2 - up[2] ** 2, 2 * up[2] * ahead[2]  # each times sin^2 i
    turn, tilt = 0.25 * k * sin_2u, 1.5 * k * cos_i
    new_up = plus(plus(up, ahead, turn), normal, -tilt * up[2])
    new_ahead = plus(plus(ahead, up, -turn), normal, tilt * ahead[2])
    climb_km_s = dot(velocity, up) - n * k * latus_km * sin_2u
    level_km_s = dot(velocity, ahead) + n * k * latus_km * (cos_2u + polar)
    radius_km = radius_km * (1 - shrink) + 0.5 * k * latus_km * cos_2u
    return times(new_up, radius_km), plus(times(new_up, climb_km_s), new_ahead, level_km_s)


@inner
def short_period_terms(mean: Six) -> Six:
    """The osculating elements less the mean ones."""
    position, velocity = true_state(mean)
    n, ex, ey, p, q, longitude = blend(elements_of(position, velocity), 1.0, mean, -1.0)
    return n, ex, ey, p, q, wrap(longitude)


@kernel
def osculating_of(mean: Array) -> Array:
    osculating = np.empty((len(mean), 6))
    for i in range(len(mean)):
        terms = short_period_terms(six(mean[i]))
        for k in range(6):
            osculating[i, k] = mean[i, k] + terms[k]
    return osculating


@inner
def mean_elements(osculating: Six) -> Six:
    mean = blend(osculating, 1.0, short_period_terms(osculating), -1.0)
    return blend(osculating, 1.0, short_period_terms(mean), -1.0)


@kernel
def mean_of(osculating: Array) -> Array:
    mean = np.empty((len(osculating), 6))
    for i in range(len(mean)):
        for k, element in enumerate(mean_elements(six(osculating[i]))):
            mean[i, k] = element
    return mean
