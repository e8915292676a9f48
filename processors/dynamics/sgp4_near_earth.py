"""SGP4 for periods under 225 minutes (Hoots and Roehrich 1980, section 6; with the limits of Vallado et al. 2006).

The sgp4 package is the reference, and does the higher orbits. But the filter asks once about each of millions of
element sets, and through Python that costs seven times the arithmetic. Units are Earth radii and minutes, in WGS72.
"""

import math

import numpy as np

from ..kernels.arrays import Array, Mask
from ..kernels.compilation import inner, kernel
from ..kernels.vectors import Vec, plus, times

_RADIUS_KM = 6378.135
_KE = 60 / math.sqrt(_RADIUS_KM**3 / 398600.8)
_J2, _J3_PER_J2, _J4 = 0.001082616, -2.53881e-6 / 0.001082616, -1.65597e-6
_DEEP_MINUTES = 225.0

Mean = tuple[float, float, float, float, float]  # axis, eccentricity, node, perigee and mean anomaly


@kernel
def propagate(sets: Array, minutes: Array) -> tuple[Array, Mask]:
    """Rows of position in km, velocity in km/s and mean motion in rad/min; and which sets are too high for this."""
    found, deep = np.full((len(sets), 7), math.nan), np.zeros(len(sets), np.bool_)
    for k in range(len(sets)):
        e, sin_i, cos_i = sets[k, 1], math.sin(sets[k, 2]), math.cos(sets[k, 2])
        motion = _without_kozai(60 * sets[k, 0], e, cos_i)
        deep[k] = math.tau / motion >= _DEEP_MINUTES
        if not deep[k]:
            mean = _secular(sets[k], motion, sin_i, cos_i, minutes[k])
            found[k, 6] = _KE / (mean[0] * math.sqrt(mean[0]))
            position, velocity = _periodic(mean, sin_i, cos_i)
            for axis in range(3):
                found[k, axis], found[k, 3 + axis] = _RADIUS_KM * position[axis], _RADIUS_KM / 60 * velocity[axis]
    return found, deep


@inner
def _without_kozai(motion: float, e: float, cos_i: float) -> float:
    axis, roundness = np.cbrt(_KE / motion) ** 2, 1 - e * e
    pull = 0.75 * _J2 * (3 * cos_i**2 - 1) / (roundness * math.sqrt(roundness))
    delta = pull / axis**2
    return motion / (1 + pull / (axis * (1 - delta / 3 - delta**2 - 134 / 81 * delta**3)) ** 2)


@inner
def _secular(one: Array, n: float, sin_i: float, cos_i: float, t: float) -> Mean:
    """The mean elements after gravity and drag have acted for `t`. NaN if they are no longer an orbit's."""
    e, node, perigee, anomaly, bstar = one[1], one[3], one[4], one[5], one[6]
    a, roundness, c2 = np.cbrt(_KE / n) ** 2, 1 - e * e, cos_i**2
    per_latus2, beta, polar = 1 / (a * roundness) ** 2, math.sqrt(roundness), 3 * c2 - 1
    first = 1.5 * _J2 * per_latus2 * n
    second, fourth = 0.5 * first * _J2 * per_latus2, -0.46875 * _J4 * per_latus2**2 * n
    later = anomaly + t * (n + beta * (first * polar / 2 + second * (13 - 78 * c2 + 137 * c2**2) / 16))
    apse = perigee + t * (first * (5 * c2 - 1) / 2 + second * (7 - 114 * c2 + 395 * c2**2) / 16)
    apse += t * fourth * (3 - 36 * c2 + 49 * c2**2)
    node += t * cos_i * (second * (4 - 19 * c2) / 2 + 2 * fourth * (3 - 7 * c2) - first)

    height_km = (a * (1 - e) - 1) * _RADIUS_KM
    floor_km = min(max(height_km - 78, 20.0), 78.0)  # of the atmosphere's power law
    s = 1 + floor_km / _RADIUS_KM
    xi = 1 / (a - s)
    eta = a * e * xi
    eta2, e_eta, psi2 = eta**2, e * eta, abs(1 - eta**2)
    air = ((120 - floor_km) / _RADIUS_KM * xi) ** 4
    drag = bstar * air / (psi2**3 * math.sqrt(psi2))
    c1 = a * (1 + 1.5 * eta2 + e_eta * (4 + eta2)) + 0.375 * _J2 * xi / psi2 * polar * (8 + 3 * eta2 * (8 + eta2))
    c1 *= drag * n
    oblate = 0.75 * (1 - c2) * (2 * eta2 - e_eta * (1 + eta2)) * math.cos(2 * perigee)
    oblate -= 3 * polar * (1 - 2 * e_eta + eta2 * (1.5 - e_eta / 2))
    c4 = 2 * n * drag * a * roundness * (eta * (2 + eta2 / 2) + e * (0.5 + 2 * eta2) - _J2 * xi / (a * psi2) * oblate)
    node -= 3.5 * roundness * first * cos_i * c1 * t**2
    shrink, rounder, gained = 1 - c1 * t, c4 * t, 1.5 * c1 * t**2

    if height_km >= 220:
        if e > 1e-4:
            turn = -2 * bstar * air * xi * _J3_PER_J2 * n * sin_i / e * math.cos(perigee) * t
            turn -= (
                2 / 3 * air * bstar / e_eta * ((1 + eta * math.cos(later)) ** 3 - (1 + eta * math.cos(anomaly)) ** 3)
            )
            later, apse = later + turn, apse - turn
        c5 = 2 * drag * a * roundness * (1 + 2.75 * (eta2 + e_eta) + e_eta * eta2)
        d2 = 4 * a * xi * c1**2
        d3, d4 = (17 * a + s) * d2 * xi * c1 / 3, (221 * a + 31 * s) * d2 * a * (xi * c1) ** 2 / 6
        shrink -= t**2 * (d2 + t * (d3 + t * d4))
        rounder += c5 * (math.sin(later) - math.sin(anomaly))
        gained += t**3 * (d2 + 2 * c1**2) + t**4 * (3 * d3 + c1 * (12 * d2 + 10 * c1**2)) / 4
        gained += t**5 * (3 * d4 + 12 * c1 * d3 + 6 * d2**2 + 15 * c1**2 * (2 * d2 + c1**2)) / 5
    e = max(e - rounder, 1e-6) if -0.001 <= e - rounder < 1 else math.nan
    return a * shrink**2, e, node, apse, later + n * gained


@inner
def _periodic(mean: Mean, sin_i: float, cos_i: float) -> tuple[Vec, Vec]:
    """The state in TEME, with J3's long-period terms and J2's short. NaN if it is under the ground."""
    a, e, node, perigee, anomaly = mean
    odd = -0.25 * _J3_PER_J2 * sin_i / (a * (1 - e * e))
    ex, ey = e * math.cos(perigee), e * math.sin(perigee) + 2 * odd
    latitude = (anomaly + perigee + odd * ex * (3 + 5 * cos_i) / max(1 + cos_i, 1.5e-12)) % math.tau
    eccentric, sin, cos = latitude, 0.0, 0.0
    for _ in range(10):
        sin, cos = math.sin(eccentric), math.cos(eccentric)
        step = (latitude - ey * cos + ex * sin - eccentric) / (1 - ex * cos - ey * sin)
        if not abs(step) >= 1e-12:
            break
        eccentric += min(max(step, -0.95), 0.95)

    e_sin, beta = ex * sin - ey * cos, math.sqrt(1 - ex * ex - ey * ey)
    radius, latus = a * (1 - ex * cos - ey * sin), a * beta**2
    sin_u, cos_u = a / radius * (sin - ey - ex * e_sin / (1 + beta)), a / radius * (cos - ex + ey * e_sin / (1 + beta))
    sin_2u, cos_2u, c2 = 2 * sin_u * cos_u, 1 - 2 * sin_u**2, cos_i**2
    k, n = 0.5 * _J2 / latus**2, _KE / (a * math.sqrt(a))
    climb = _KE * math.sqrt(a) * e_sin / radius - n * k * latus * (1 - c2) * sin_2u
    level = _KE * math.sqrt(latus) / radius + n * k * latus * ((1 - c2) * cos_2u + 1.5 * (3 * c2 - 1))
    radius = radius * (1 - 1.5 * k * beta * (3 * c2 - 1)) + 0.5 * k * latus * (1 - c2) * cos_2u
    sin_u, cos_u = _turned(sin_u, cos_u, -0.25 * k * (7 * c2 - 1) * sin_2u)
    node += 1.5 * k * cos_i * sin_2u
    sin_i, cos_i = _turned(sin_i, cos_i, 1.5 * k * cos_i * sin_i * cos_2u)

    alive = 1.0 if radius >= 1 else math.nan
    rising = (alive * math.cos(node), alive * math.sin(node), 0.0 * alive)
    top = (-rising[1] * cos_i, rising[0] * cos_i, sin_i)
    up, ahead = plus(times(rising, cos_u), top, sin_u), plus(times(top, cos_u), rising, -sin_u)
    return times(up, radius), plus(times(up, climb), ahead, level)


@inner
def _turned(sin: float, cos: float, angle: float) -> tuple[float, float]:
    small_sin, small_cos = math.sin(angle), math.cos(angle)
    return sin * small_cos + cos * small_sin, cos * small_cos - sin * small_sin
