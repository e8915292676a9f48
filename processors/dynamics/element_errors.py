"""Errors of orbits as covariances of their elements. Each is a column c, which adds c c^T."""

import math

from ..astro.elements import EX, EY, LONGITUDE, MEAN_MOTION, P, Q, Six, blend, semi_major_axis_km
from ..kernels.arrays import Array
from ..kernels.compilation import inner

LEO_KM = 7000.0  # errors are stated in km for a low orbit, and grow in proportion to the semi-major axis
_TIDE_PER_S2 = 6e-14  # over the mean motion, the rate at which the Sun and Moon turn an orbit's plane


@inner
def add_column(covariance: Array, column: Six) -> None:
    for i in range(6):
        for j in range(6):
            covariance[i, j] += column[i] * column[j]


@inner
def add_geometry(covariance: Array, elements: Six, shape_rad: float, tilt_rad: float, along_rad: float) -> None:
    _, ex, ey, p, q, _ = elements
    covariance[EX, EX] += shape_rad**2
    covariance[EY, EY] += shape_rad**2
    covariance[LONGITUDE, LONGITUDE] += along_rad**2
    # Tilting the plane also turns the axes from which the longitude and the perigee are counted.
    step = tilt_rad * (1 + p * p + q * q) / 2
    add_column(covariance, (0.0, -ey * q * tilt_rad, ex * q * tilt_rad, step, 0.0, q * tilt_rad))
    add_column(covariance, (0.0, ey * p * tilt_rad, -ex * p * tilt_rad, 0.0, step, -p * tilt_rad))


@inner
def add_motion_step(covariance: Array, drift: Six, sigma_rad_s: float, elapsed_s: float) -> None:
    """A change of mean motion that came at any time in a gap. A random walk over the gap has the same moments."""
    add_column(covariance, blend((1.0, 0.0, 0.0, 0.0, 0.0, 0.0), sigma_rad_s, drift, sigma_rad_s * elapsed_s / 2))
    add_column(covariance, blend(drift, sigma_rad_s * elapsed_s / math.sqrt(12), drift, 0.0))


@inner
def add_force_step(covariance: Array, force: int, sigma: float, rates: Six, drift: Six, elapsed_s: float) -> None:
    """The same for a force's member of the state. One unit of it gives the elements these `rates`."""
    once, twice = sigma * elapsed_s, sigma * rates[MEAN_MOTION] * elapsed_s**2
    column = blend(rates, once / 2, drift, twice / 6)
    add_column(covariance, column)
    add_column(covariance, blend(rates, once / math.sqrt(12), drift, twice / math.sqrt(48)))
    add_column(covariance, blend(rates, 0.0, drift, twice / math.sqrt(720)))
    covariance[force, force] += sigma**2
    for i in range(6):
        covariance[i, force] += sigma * column[i]
        covariance[force, i] += sigma * column[i]


@inner
def tide_rad(elements: Six, elapsed_s: float) -> float:
    return _TIDE_PER_S2 / elements[MEAN_MOTION] * (1 + 5 * (elements[EX] ** 2 + elements[EY] ** 2)) * elapsed_s


@inner
def position_sigmas(elements: Six, root: Array) -> tuple[float, float]:
    """One-sigma errors of a Gaussian: of the mean longitude in radians, and at most in km at a given longitude."""
    n, ex, ey, p, q, _ = elements
    motion = shape = tilt = along = 0.0
    for j in range(6):
        motion += root[MEAN_MOTION, j] ** 2
        shape += root[EX, j] ** 2 + root[EY, j] ** 2
        tilt += root[P, j] ** 2 + root[Q, j] ** 2
        along += root[LONGITUDE, j] ** 2
    e = min(math.sqrt(ex * ex + ey * ey), 0.99)
    relative = 2 * shape / (1 - e) + (1 + e) ** 2 * (4 * tilt / (1 + p * p + q * q) + motion / (1.5 * n) ** 2)
    return math.sqrt(along), semi_major_axis_km(n) * math.sqrt(relative)
