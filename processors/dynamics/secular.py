"""How mean elements, and errors in them, drift under J2 and drag."""

import math

import numpy as np

from ..astro.constants import EARTH_RADIUS_KM, J2
from ..astro.elements import DRAG, EX, EY, LONGITUDE, MEAN_MOTION, STATE_SIZE, P, Q, Six, semi_major_axis_km, six
from ..kernels.arrays import Array
from ..kernels.compilation import inner, kernel


@inner
def _rates(elements: Six) -> tuple[float, float, float, float, float]:
    """J2's rate constant in rad/s, cos i, 1 - e^2, and the rates of the node and of the longitude of perigee."""
    n, ex, ey, p, q, _ = elements
    roundness = max(1 - ex * ex - ey * ey, 1e-3)
    cos_i = 2 / (1 + p * p + q * q) - 1
    constant = 1.5 * J2 * n * (EARTH_RADIUS_KM / (semi_major_axis_km(n) * roundness)) ** 2
    return constant, cos_i, roundness, -constant * cos_i, constant * (2.5 * cos_i**2 - cos_i - 0.5)


@inner
def oblateness(elements: Six) -> float:
    """The scale of J2's effect on an orbit's osculating elements, which is greatest at perigee."""
    n, ex, ey, _, _, _ = elements
    lowness = 1 - min(math.sqrt(ex * ex + ey * ey), 0.99)
    return J2 * min(EARTH_RADIUS_KM / (semi_major_axis_km(n) * lowness), 1.0) ** 2 / lowness


@inner
def drifted(elements: Six, elapsed_s: float) -> Six:
    """Mean elements some time later. The mean motion is a TLE's: the rate of the mean anomaly."""
    n, ex, ey, p, q, longitude = elements
    _, _, _, node_rate, apse_rate = _rates(elements)
    sin_apse, cos_apse = math.sin(apse_rate * elapsed_s), math.cos(apse_rate * elapsed_s)
    sin_node, cos_node = math.sin(node_rate * elapsed_s), math.cos(node_rate * elapsed_s)
    return (
        n,
        ex * cos_apse - ey * sin_apse,
        ey * cos_apse + ex * sin_apse,
        p * cos_node + q * sin_node,
        q * cos_node - p * sin_node,
        longitude + (n + apse_rate) * elapsed_s,
    )


@kernel
def drift_all(elements: Array, elapsed_s: Array) -> Array:
    later = np.empty((len(elements), 6))
    for i in range(len(elements)):
        moved = drifted(six(elements[i]), elapsed_s[i])
        for k in range(6):
            later[i, k] = moved[k]
    return later


@inner
def drift_per_mean_motion(elements: Six) -> Six:
    """The change in each element's rate per unit error in mean motion. J2's rates go as its 7/3 power."""
    n, ex, ey, p, q, _ = elements
    _, _, _, node_rate, apse_rate = _rates(elements)
    k = 7 / (3 * n)
    return (
        0.0,
        -ey * k * apse_rate,
        ex * k * apse_rate,
        q * k * node_rate,
        -p * k * node_rate,
        1 + k * apse_rate,
    )


@inner
def decay_per_mean_motion(elements: Six) -> Six:
    """The change in each element as drag raises the mean motion: an eccentric orbit keeps its perigee."""
    n, ex, ey, _, _, _ = elements
    e = math.sqrt(ex * ex + ey * ey)
    shrink = -2 / (3 * n) * (1 - e) / (e + 0.01)
    return 1.0, shrink * ex, shrink * ey, 0.0, 0.0, 0.0


@inner
def fill_transition(start: Six, elapsed_s: float, matrix: Array) -> Six:
    """The state transition matrix, with DRAG as the rate of mean motion. Returns the mean elements at the end."""
    end = drifted(start, elapsed_s)
    constant, cos_i, roundness, node_rate, apse_rate = _rates(start)
    for i in range(STATE_SIZE):
        for j in range(STATE_SIZE):
            matrix[i, j] = 1.0 if i == j else 0.0
    for x, y, angle in ((EX, EY, apse_rate * elapsed_s), (Q, P, node_rate * elapsed_s)):
        matrix[x, x] = matrix[y, y] = math.cos(angle)
        matrix[y, x] = math.sin(angle)
        matrix[x, y] = -matrix[y, x]

    for j in range(EX, LONGITUDE):
        if j <= EY:
            growth = start[j] / roundness
            node, apse = 4 * growth * node_rate, 4 * growth * apse_rate
        else:
            tilt = -start[j] * (1 + cos_i) ** 2 * constant
            node, apse = -tilt, tilt * (5 * cos_i - 1)
        matrix[EX, j] -= end[EY] * apse * elapsed_s
        matrix[EY, j] += end[EX] * apse * elapsed_s
        matrix[P, j] += end[Q] * node * elapsed_s
        matrix[Q, j] -= end[P] * node * elapsed_s
        matrix[LONGITUDE, j] += apse * elapsed_s

    drift, decay = drift_per_mean_motion(end), decay_per_mean_motion(end)
    for i in range(6):
        matrix[i, MEAN_MOTION] += drift[i] * elapsed_s
        matrix[i, DRAG] = (decay[i] + 0.5 * drift[i] * elapsed_s) * elapsed_s
    return end
