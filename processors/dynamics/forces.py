"""Accelerations on a bundle of orbits: gravity, the Sun and Moon, drag, radiation pressure and thrust.

A bundle is a table [row, lane], with one orbit in each lane. Each has a time and a step of its own.
"""

import math
from functools import cache
from typing import NamedTuple

from ..astro.constants import (
    AU_KM,
    EARTH_RADIUS_KM,
    EARTH_RATE_RAD_S,
    MOON_MU_KM3_S2,
    SOLAR_PRESSURE_N_M2,
    SUN_MU_KM3_S2,
)
from ..astro.earth import CIRS_TO_GCRF, MOON_KM, SUN_KM, UT1_MINUS_TAI_S, HourlyTerms, rotation_angle_rad, term_at
from ..kernels.arrays import Array
from ..kernels.compilation import inlined, inner
from ..kernels.simd import LANES, Lanes, Vectors, broadcast, load, sqrt, store
from ..kernels.vectors import Vec, cross, dot, norm, plus, times
from .gravity import gravity, harmonics
from .thermosphere import density_kg_m3, drag_per_density

# A bundle's rows. The state comes first, then the object's own numbers, then its surroundings at the first step of a
# run and their change with each step.
POSITION, VELOCITY, DRAG_M2_KG, RADIATION_M2_KG, THRUST_KM_S2, AIR_TABLE = 0, 3, 6, 7, 8, 9
_SUN, _SUN_STEP, _MOON, _MOON_STEP, _AXES, ROTATION, _ROTATION_STEP, _SURFACE = 10, 13, 16, 19, 22, 31, 33, 35
FORCE_ROWS = 38
_SHADOW_EDGE_KM = 400.0  # about a step, so that the integrator does not trip on it


class Forces(NamedTuple):
    harmonics: Array
    degree: int
    sun_and_moon: bool


@cache
def force_model(degree: int, sun_and_moon: bool, order: int | None = None) -> Forces:
    return Forces(harmonics(degree, degree if order is None else order), degree, sun_and_moon)


@inner
def set_surroundings(bundle: Array, lane: int, hourly: HourlyTerms, time_s: float, step_s: float, steps: int) -> None:
    """For a short run of steps, over which the Sun and Moon move straight and the pole stands still."""
    end_s = time_s + steps * step_s
    for k in range(3):
        for row, column in ((_SUN, SUN_KM), (_MOON, MOON_KM)):
            bundle[row + k, lane] = term_at(hourly, column + k, time_s)
            bundle[row + 3 + k, lane] = (term_at(hourly, column + k, end_s) - bundle[row + k, lane]) / steps
    # Polar motion tilts the field by a third of an arcsecond, and is left out.
    x_axis, pole = _axis(hourly, 0, (time_s + end_s) / 2), _axis(hourly, 2, (time_s + end_s) / 2)
    for k in range(3):
        bundle[_AXES + k, lane], bundle[_AXES + 6 + k, lane] = x_axis[k], pole[k]
        bundle[_AXES + 3 + k, lane] = cross(pole, x_axis)[k]
    angle = rotation_angle_rad(time_s + term_at(hourly, UT1_MINUS_TAI_S, time_s))
    bundle[ROTATION, lane], bundle[ROTATION + 1, lane] = math.cos(angle), math.sin(angle)
    turn = EARTH_RATE_RAD_S * step_s
    bundle[_ROTATION_STEP, lane], bundle[_ROTATION_STEP + 1, lane] = math.cos(turn), math.sin(turn)


@inner
def _axis(hourly: HourlyTerms, column: int, time_s: float) -> Vec:
    first = CIRS_TO_GCRF + column
    axis = term_at(hourly, first, time_s), term_at(hourly, first + 3, time_s), term_at(hourly, first + 6, time_s)
    return times(axis, 1 / norm(axis))


@inlined
def load_vectors(bundle: Array, row: int) -> Vectors:
    return load(bundle, row), load(bundle, row + 1), load(bundle, row + 2)


@inlined
def store_vectors(bundle: Array, row: int, vectors: Vectors) -> None:
    store(bundle, row, vectors[0])
    store(bundle, row + 1, vectors[1])
    store(bundle, row + 2, vectors[2])


@inlined
def scaled_sum(a: Vectors, b: Vectors, factor: Lanes) -> Vectors:
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor


@inlined
def _dot(a: Vectors, b: Vectors) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def accelerate(forces: Forces, degree: int, air: Array, bundle: Array, step: int, surfaces: bool, to_row: int) -> None:
    """The bundle's acceleration in GCRF. Call it for each `step` of a run in turn, since it turns the Earth."""
    position, zero = load_vectors(bundle, POSITION), broadcast(0.0)
    x_axis, y_axis, pole = load_vectors(bundle, _AXES), load_vectors(bundle, _AXES + 3), load_vectors(bundle, _AXES + 6)
    cos, sin, x, y = load(bundle, ROTATION), load(bundle, ROTATION + 1), _dot(position, x_axis), _dot(position, y_axis)
    fixed = gravity(forces.harmonics, degree, x * cos + y * sin, y * cos - x * sin, _dot(position, pole))
    total = scaled_sum((zero, zero, zero), x_axis, fixed[0] * cos - fixed[1] * sin)
    total = scaled_sum(scaled_sum(total, y_axis, fixed[0] * sin + fixed[1] * cos), pole, fixed[2])
    turn_cos, turn_sin = load(bundle, _ROTATION_STEP), load(bundle, _ROTATION_STEP + 1)
    store(bundle, ROTATION, cos * turn_cos - sin * turn_sin)
    store(bundle, ROTATION + 1, sin * turn_cos + cos * turn_sin)

    if forces.sun_and_moon:
        for row, mu_km3_s2 in ((_SUN, SUN_MU_KM3_S2), (_MOON, MOON_MU_KM3_S2)):
            body = scaled_sum(load_vectors(bundle, row), load_vectors(bundle, row + 3), broadcast(float(step)))
            towards = scaled_sum(body, position, broadcast(-1.0))
            total = _attracted(_attracted(total, towards, mu_km3_s2), body, -mu_km3_s2)
    if surfaces:
        for lane in range(LANES):
            _set_surface_forces(air, bundle, lane, step)
        total = scaled_sum(total, load_vectors(bundle, _SURFACE), broadcast(1.0))
    store_vectors(bundle, to_row, total)


@inlined
def _attracted(total: Vectors, towards: Vectors, mu_km3_s2: float) -> Vectors:
    square = _dot(towards, towards)
    return scaled_sum(total, towards, broadcast(mu_km3_s2) / (square * sqrt(square)))


@inlined
def _in_lane(bundle: Array, row: int, lane: int) -> Vec:
    return bundle[row, lane], bundle[row + 1, lane], bundle[row + 2, lane]


@inlined
def _set_surface_forces(air: Array, bundle: Array, lane: int, step: int) -> None:
    push = 0.0, 0.0, 0.0
    if bundle[AIR_TABLE, lane] >= 0:
        position, velocity = _in_lane(bundle, POSITION, lane), _in_lane(bundle, VELOCITY, lane)
        sun_km = plus(_in_lane(bundle, _SUN, lane), _in_lane(bundle, _SUN_STEP, lane), step)
        per_km = 1 / norm(sun_km)
        to_sun = times(sun_km, per_km)
        lit = min(max(0.5 + sunlit_margin_km(position, to_sun) / _SHADOW_EDGE_KM, 0.0), 1.0)
        push = times(to_sun, -1e-3 * SOLAR_PRESSURE_N_M2 * (AU_KM * per_km) ** 2 * bundle[RADIATION_M2_KG, lane] * lit)
        density = density_kg_m3(air, int(bundle[AIR_TABLE, lane]), position, to_sun)
        push = plus(push, drag_per_density(position, velocity), density * bundle[DRAG_M2_KG, lane])
        if bundle[THRUST_KM_S2, lane]:
            push = plus(push, velocity, bundle[THRUST_KM_S2, lane] / norm(velocity))
    bundle[_SURFACE, lane], bundle[_SURFACE + 1, lane], bundle[_SURFACE + 2, lane] = push


@inlined
def sunlit_margin_km(position_km: Vec, to_sun: Vec) -> float:
    """How far a point is outside the Earth's cylindrical shadow."""
    return norm(plus(position_km, to_sun, -min(dot(position_km, to_sun), 0.0))) - EARTH_RADIUS_KM
