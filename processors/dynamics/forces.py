"""Accelerations on a bundle of orbits: the geopotential, Sun and Moon, drag and radiation pressure.

A bundle is LANES orbits at one time, stored lane-last so that every inner loop vectorises.
"""

import math
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from ..astro.constants import (
    AU_KM,
    EARTH_RADIUS_KM,
    EARTH_RATE_RAD_S,
    MOON_MU_KM3_S2,
    MU_KM3_S2,
    SOLAR_PRESSURE_N_M2,
    SUN_MU_KM3_S2,
)
from ..astro.earth import CIRS_TO_GCRF, MOON_KM, SUN_KM, UT1_MINUS_TAI_S, rotation_angle_rad
from ..kernels.arrays import Array
from ..kernels.compilation import inlined, inner, kernel
from ..kernels.vectors import Vec, cross, dot, norm, plus, times, vec
from .atmosphere import air

LANES = 16  # the 15 sigma points of one Gaussian fit in a bundle
_FLATTENING = 1 / 298.257


class Forces(NamedTuple):
    cosine: Array  # unnormalised harmonics [degree, order], but for the central term and J2
    sine: Array
    order: int
    j2: float
    harmonics: bool  # whether any of those is left
    sun_and_moon: bool


@cache
def force_model(degree: int, sun_and_moon: bool, order: int | None = None) -> Forces:
    cosine, sine = np.zeros((2, degree + 1, degree + 1))
    order, j2 = degree if order is None else order, 0.0
    with files(__package__).joinpath("egm2008.txt").open() as table:
        for n, m, c, s in ((int(n), int(m), c, s) for n, m, c, s in np.loadtxt(table) if n <= degree):
            scale = math.sqrt((2 - (m == 0)) * (2 * n + 1) * math.factorial(n - m) / math.factorial(n + m))
            cosine[n, m], sine[n, m] = c * scale, s * scale
    if degree >= 2:
        j2, cosine[2, 0] = -float(cosine[2, 0]), 0.0
    return Forces(cosine, sine, order, j2, bool(cosine[:, : order + 1].any()), sun_and_moon)


@inlined
def fill_accelerations(
    forces: Forces, terms: Array, time_s: float, state: Array, surfaces: bool, pull: Array, work: Array
) -> None:
    """The rows of `state` are position, velocity, and the drag and radiation m^2/kg, which count if `surfaces`."""
    # Polar motion tilts the field by a third of an arcsecond, and is left out.
    pole = terms[CIRS_TO_GCRF + 2], terms[CIRS_TO_GCRF + 5], terms[CIRS_TO_GCRF + 8]
    bulge_km2 = 1.5 * forces.j2 * EARTH_RADIUS_KM**2
    for i in range(LANES):
        r = state[0, i], state[1, i], state[2, i]
        per_km2, north_km = 1 / dot(r, r), dot(r, pole)
        central, bulge = -MU_KM3_S2 * per_km2 * math.sqrt(per_km2), bulge_km2 * per_km2
        inward = central * (1 + bulge * (1 - 5 * north_km**2 * per_km2))
        pull[0, i], pull[1, i], pull[2, i] = plus(times(r, inward), pole, 2 * central * bulge * north_km)
    if forces.harmonics:
        angle = rotation_angle_rad(time_s + terms[UT1_MINUS_TAI_S])
        cirs_x = terms[CIRS_TO_GCRF], terms[CIRS_TO_GCRF + 3], terms[CIRS_TO_GCRF + 6]
        x_axis = plus(times(cirs_x, math.cos(angle)), cross(pole, cirs_x), math.sin(angle))
        _add_harmonics(forces, x_axis, cross(pole, x_axis), pole, state, pull, work)
    if forces.sun_and_moon:
        _add_third_body(vec(terms, SUN_KM), SUN_MU_KM3_S2, state, pull)
        _add_third_body(vec(terms, MOON_KM), MOON_MU_KM3_S2, state, pull)
    if surfaces:
        _add_surface_forces(vec(terms, SUN_KM), pole, state, pull)


@kernel
def gravity_workspace(forces: Forces) -> Array:
    size = len(forces.cosine) + 1
    return np.zeros((2 * size * size + 7) * LANES)


@inner
def _add_harmonics(forces: Forces, x_axis: Vec, y_axis: Vec, pole: Vec, state: Array, pull: Array, work: Array) -> None:
    """Cunningham's recursion (Montenbruck and Gill, Eqs. 3.29 to 3.33)."""
    degree, size = len(forces.cosine) - 1, len(forces.cosine) + 1
    lanes = state.shape[1]  # not the constant, for which the compiler would unroll the loops and not vectorise them
    # One flat workspace, so that the compiler sees fixed strides. V[n, m] is followed by W[n, m].
    x, y, z, rho, ax, ay, az = 0, LANES, 2 * LANES, 3 * LANES, 4 * LANES, 5 * LANES, 6 * LANES
    first, w, next_order = 7 * LANES, LANES, 2 * LANES
    next_degree = size * next_order
    for i in range(LANES):
        r = state[0, i], state[1, i], state[2, i]
        scale = EARTH_RADIUS_KM / dot(r, r)
        work[x + i], work[y + i], work[z + i] = scale * dot(r, x_axis), scale * dot(r, y_axis), scale * dot(r, pole)
        work[rho + i] = scale * EARTH_RADIUS_KM
        work[first + i] = math.sqrt(scale * EARTH_RADIUS_KM)
        work[ax + i] = work[ay + i] = work[az + i] = 0.0

    for m in range(forces.order + 2):
        here = first + m * (next_degree + next_order)
        if m > 0:
            _combine(work, here, x, here - next_degree - next_order, y, 2.0 * m - 1, lanes)
        for n in range(m + 1, degree + 2):
            here += next_degree
            near, far = (2 * n - 1) / (n - m), (n + m - 1) / (n - m) if n > m + 1 else 0.0
            for part in (here, here + w):
                before = part - next_degree
                _recur(work, part, before, before - next_degree if n > m + 1 else before, z, rho, near, far, lanes)

    for n in range(degree + 1):
        for m in range(min(n, forces.order) + 1):
            c, s = forces.cosine[n, m], forces.sine[n, m]
            if c == 0.0 and s == 0.0:
                continue
            same = first + (n + 1) * next_degree + m * next_order
            up, down = same + next_order, same - next_order
            half, lower = (0.5, 0.5 * (n - m + 2) * (n - m + 1)) if m > 0 else (1.0, 0.0)
            _accumulate(work, ax, up, -half * c, -half * s, lanes)
            _accumulate(work, ay, up, half * s, -half * c, lanes)
            _accumulate(work, az, same, -(n - m + 1) * c, -(n - m + 1) * s, lanes)
            if m > 0:
                _accumulate(work, ax, down, lower * c, lower * s, lanes)
                _accumulate(work, ay, down, lower * s, -lower * c, lanes)

    surface = MU_KM3_S2 / EARTH_RADIUS_KM**2
    for k in range(3):
        for i in range(LANES):
            pull[k, i] += surface * (work[ax + i] * x_axis[k] + work[ay + i] * y_axis[k] + work[az + i] * pole[k])


# Unsigned indices spare numba's test for negative ones, which would stop these loops from vectorising.
_at = np.uint64


@inlined
def _combine(work: Array, to: int, x: int, before: int, y: int, factor: float, lanes: int) -> None:
    for i in range(lanes):
        v, w = work[_at(before + i)], work[_at(before + LANES + i)]
        work[_at(to + i)] = factor * (work[_at(x + i)] * v - work[_at(y + i)] * w)
        work[_at(to + LANES + i)] = factor * (work[_at(x + i)] * w + work[_at(y + i)] * v)


@inlined
def _recur(
    work: Array, to: int, one_back: int, two_back: int, z: int, rho: int, near: float, far: float, lanes: int
) -> None:
    for i in range(lanes):
        work[_at(to + i)] = (
            near * work[_at(z + i)] * work[_at(one_back + i)] - far * work[_at(rho + i)] * work[_at(two_back + i)]
        )


@inlined
def _accumulate(work: Array, to: int, term: int, of_v: float, of_w: float, lanes: int) -> None:
    for i in range(lanes):
        work[_at(to + i)] += of_v * work[_at(term + i)] + of_w * work[_at(term + LANES + i)]


@inner
def _add_third_body(body_km: Vec, mu_km3_s2: float, state: Array, pull: Array) -> None:
    on_earth = times(body_km, mu_km3_s2 / norm(body_km) ** 3)
    for i in range(LANES):
        towards = body_km[0] - state[0, i], body_km[1] - state[1, i], body_km[2] - state[2, i]
        per_s2 = mu_km3_s2 / norm(towards) ** 3
        pull[0, i] += per_s2 * towards[0] - on_earth[0]
        pull[1, i] += per_s2 * towards[1] - on_earth[1]
        pull[2, i] += per_s2 * towards[2] - on_earth[2]


@inner
def _add_surface_forces(sun_km: Vec, pole: Vec, state: Array, pull: Array) -> None:
    to_sun = times(sun_km, 1 / norm(sun_km))
    pressure = 1e-3 * SOLAR_PRESSURE_N_M2 * AU_KM**2 / dot(sun_km, sun_km)
    for i in range(LANES):
        if state[6, i] == 0.0 and state[7, i] == 0.0:
            continue
        r = state[0, i], state[1, i], state[2, i]
        # The shadow's edge is spread over 100 km, so that a step does not trip on it.
        lit = min(max(0.5 + sunlit_margin_km(r, to_sun) / 100, 0.0), 1.0)
        push = times(to_sun, -pressure * state[7, i] * lit)
        radius = norm(r)
        height_km = radius - EARTH_RADIUS_KM * (1 - _FLATTENING * (dot(r, pole) / radius) ** 2)
        if height_km < 2500:
            wind = state[3, i] + EARTH_RATE_RAD_S * r[1], state[4, i] - EARTH_RATE_RAD_S * r[0], state[5, i]
            push = plus(push, wind, -500 * state[6, i] * air(height_km)[0] * norm(wind))
        for k in range(3):
            pull[k, i] += push[k]


@inner
def sunlit_margin_km(position_km: Vec, to_sun: Vec) -> float:
    """How far a point is outside the Earth's cylindrical shadow."""
    return norm(plus(position_km, to_sun, -min(dot(position_km, to_sun), 0.0))) - EARTH_RADIUS_KM
