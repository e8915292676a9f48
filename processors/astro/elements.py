"""Equinoctial elements, in which an orbit's uncertainty stays Gaussian for weeks.

The six are mean motion in rad/s, the eccentricity vector (ex, ey), the plane (p, q) = tan(i/2) (sin, cos) of the node,
and mean longitude. A filter state adds three, for drag, radiation pressure and thrust, in the motion model's units.
"""

import math
from typing import Any, TypeVar

import numpy as np

from ..kernels.arrays import Array
from ..kernels.compilation import inner, kernel
from ..kernels.vectors import Vec, cross, dot, minus, norm, plus, times, vec
from .constants import MU_KM3_S2

MEAN_MOTION, EX, EY, P, Q, LONGITUDE, DRAG, RADIATION, THRUST = range(9)
STATE_SIZE = 9
Real = TypeVar("Real", float, Array)
Six = tuple[float, float, float, float, float, float]

_HIGHEST_ECCENTRICITY = 0.999


@inner
def six(values: Array) -> Six:
    return values[0], values[1], values[2], values[3], values[4], values[5]


@inner
def ahead(elements: Six, along_rad: float) -> Six:
    """The same orbit, further along it."""
    n, ex, ey, p, q, longitude = elements
    return n, ex, ey, p, q, longitude + along_rad


@inner
def blend(first: Six, a: float, second: Six, b: float) -> Six:
    return (
        first[0] * a + second[0] * b,
        first[1] * a + second[1] * b,
        first[2] * a + second[2] * b,
        first[3] * a + second[3] * b,
        first[4] * a + second[4] * b,
        first[5] * a + second[5] * b,
    )


@inner
def semi_major_axis_km(mean_motion_rad_s: Real) -> Real:
    axis_km: Any = np.cbrt(MU_KM3_S2 / mean_motion_rad_s**2)
    return axis_km


@inner
def plane_axes(p: float, q: float) -> tuple[Vec, Vec, Vec]:
    """The two axes in the orbit's plane, and its normal."""
    scale = 1 / (1 + p * p + q * q)
    return (
        times((1 - p * p + q * q, 2 * p * q, -2 * p), scale),
        times((2 * p * q, 1 + p * p - q * q, 2 * q), scale),
        times((2 * p, -2 * q, 1 - p * p - q * q), scale),
    )


@inner
def position_velocity(elements: Six) -> tuple[Vec, Vec]:
    """Position in km and velocity in km/s. A sigma point beyond an ellipse is pulled back onto one."""
    n, ex, ey, p, q, longitude = elements
    e = math.sqrt(ex * ex + ey * ey)
    if e > _HIGHEST_ECCENTRICITY:
        ex, ey, e = ex * _HIGHEST_ECCENTRICITY / e, ey * _HIGHEST_ECCENTRICITY / e, _HIGHEST_ECCENTRICITY
    a = semi_major_axis_km(n)

    # Kepler's equation by Halley's method, from Danby's start when the orbit is eccentric.
    anomaly = longitude
    sin, cos = math.sin(anomaly), math.cos(anomaly)
    if e > 0.5:
        anomaly += math.copysign(0.85 * e, ex * sin - ey * cos)
        sin, cos = math.sin(anomaly), math.cos(anomaly)
    for _ in range(40):
        e_sin, slope = ex * sin - ey * cos, 1 - ex * cos - ey * sin
        excess = anomaly - e_sin - longitude
        step = -excess / max(slope - 0.5 * excess * e_sin / slope, 0.5 * slope)
        anomaly += step
        if abs(step) < 0.02:  # the series is exact to rounding, and far cheaper than a sine
            square = step * step
            small_sin = step * (1 - square / 6 * (1 - square / 20 * (1 - square / 42)))
            small_cos = 1 - square / 2 * (1 - square / 12 * (1 - square / 30))
            sin, cos = sin * small_cos + cos * small_sin, cos * small_cos - sin * small_sin
        else:
            sin, cos = math.sin(anomaly), math.cos(anomaly)
        if not abs(step) > 1e-5 * slope:
            break

    b = 1 / (1 + math.sqrt(1 - e * e))
    xx, yy, xy = 1 - ey * ey * b, 1 - ex * ex * b, ex * ey * b
    speed = n * a / (1 - ex * cos - ey * sin)
    f, g, _ = plane_axes(p, q)
    position = plus(times(f, a * (xx * cos + xy * sin - ex)), g, a * (yy * sin + xy * cos - ey))
    velocity = plus(times(f, speed * (xy * cos - xx * sin)), g, speed * (yy * cos - xy * sin))
    return position, velocity


@inner
def elements_of(position_km: Vec, velocity_km_s: Vec) -> Six:
    """NaN unless the orbit is an ellipse."""
    r = norm(position_km)
    inverse_a = 2 / r - dot(velocity_km_s, velocity_km_s) / MU_KM3_S2
    momentum = cross(position_km, velocity_km_s)
    normal = times(momentum, 1 / norm(momentum))
    towards_pole = max(1 + normal[2], 1e-12)
    p, q = normal[0] / towards_pole, -normal[1] / towards_pole
    f, g, _ = plane_axes(p, q)
    eccentricity = minus(times(cross(velocity_km_s, momentum), 1 / MU_KM3_S2), times(position_km, 1 / r))
    ex, ey = dot(eccentricity, f), dot(eccentricity, g)
    if not (inverse_a > 0 and ex * ex + ey * ey < 1):
        return math.nan, math.nan, math.nan, math.nan, math.nan, math.nan
    root = math.sqrt(1 - ex * ex - ey * ey)
    b = 1 / (1 + root)
    x, y = dot(position_km, f) * inverse_a / root, dot(position_km, g) * inverse_a / root
    cos = ex + (1 - ex * ex * b) * x - ex * ey * b * y
    sin = ey + (1 - ey * ey * b) * y - ex * ey * b * x
    return math.sqrt(MU_KM3_S2 * inverse_a**3), ex, ey, p, q, math.atan2(sin, cos) - ex * sin + ey * cos


@kernel
def to_cartesian(elements: Array) -> Array:
    states = np.empty((len(elements), 6))
    for i in range(len(elements)):
        position, velocity = position_velocity(six(elements[i]))
        for k in range(3):
            states[i, k], states[i, 3 + k] = position[k], velocity[k]
    return states


@kernel
def from_cartesian(states: Array) -> Array:
    elements = np.empty((len(states), 6))
    for i in range(len(states)):
        found = elements_of(vec(states[i], 0), vec(states[i], 3))
        for k in range(6):
            elements[i, k] = found[k]
    return elements


def cartesian_jacobian(elements: Array) -> Array:
    """d(position, velocity) / d(elements), by central differences."""
    steps = np.full(elements.shape, 1e-6)
    steps[:, MEAN_MOTION] *= elements[:, MEAN_MOTION]
    moves = steps[:, :, None] * np.eye(6)
    after, before = (to_cartesian((elements[:, None] + sign * moves).reshape(-1, 6)) for sign in (1, -1))
    return ((after - before).reshape(-1, 6, 6) / (2 * steps[:, :, None])).transpose(0, 2, 1)


def from_classical(classical: Array) -> Array:
    """From mean motion in rad/s, eccentricity, inclination, node, argument of perigee and mean anomaly."""
    n, e, inclination, node, perigee, anomaly = classical.T
    tilt = np.tan(np.minimum(inclination, math.pi - 1e-4) / 2)
    apse = node + perigee
    return np.stack(
        [n, e * np.cos(apse), e * np.sin(apse), tilt * np.sin(node), tilt * np.cos(node), apse + anomaly], axis=1
    )


def to_classical(elements: Array) -> Array:
    n, ex, ey, p, q, longitude = elements.T
    node, apse = np.arctan2(p, q), np.arctan2(ey, ex)
    angles = np.array([node, apse - node, longitude - apse]) % math.tau
    return np.stack([n, np.hypot(ex, ey), 2 * np.arctan(np.hypot(p, q)), *angles], axis=1)
