"""The geopotential: EGM2008 in Pines's (1973) form, which has no singularity at the poles."""

import math
from functools import cache
from importlib.resources import files

import numpy as np

from ..astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from ..kernels.arrays import Array
from ..kernels.compilation import inlined, inner
from ..kernels.simd import Lanes, Vectors, broadcast, sqrt

# Of one degree n and order m: the recursion's two factors, then pairs of a cosine and a sine coefficient.
_NEAR, _FAR, _OWN, _RADIAL, _POLAR = 0, 1, 2, 4, 6


@cache
def harmonics(degree: int, order: int) -> Array:
    """By order, degree and column. The coefficients are unnormalised, and the central term is among them."""
    table = np.zeros((order + 2, degree + 2, 8))
    with files(__package__).joinpath("egm2008.txt").open() as file:
        rows = [(0, 0, 1.0, 0.0), *((int(n), int(m), c, s) for n, m, c, s in np.loadtxt(file))]
    for n, m, *pair in (row for row in rows if row[0] <= degree and row[1] <= order):
        scale = math.sqrt((2 - (m == 0)) * (2 * n + 1) * math.factorial(n - m) / math.factorial(n + m))
        table[m, n, _OWN:_RADIAL] = table[m + 1, n, _POLAR:] = scale * np.array(pair)
        table[m, n, _RADIAL:_POLAR] = (n + m + 1) * table[m, n, _OWN:_RADIAL]
    for m in range(order + 2):
        for n in range(m, degree + 1):
            table[m, n, :_OWN] = (2 * n + 1) / (n + 1 - m), (n + m) / (n + 1 - m)
    return table


@inner
def degree_needed(perigee_km: float) -> int:
    """Higher terms fade with height. There are few classes, since orbits are integrated beside others of their own."""
    needed = 8 / math.log(max(perigee_km / EARTH_RADIUS_KM, 1.01))
    return 6 if needed <= 6 else 13 if needed <= 13 else 1000


@inlined
def gravity(table: Array, degree: int, x_km: Lanes, y_km: Lanes, z_km: Lanes) -> Vectors:
    """In km/s^2. Both it and the position are in Earth-fixed axes."""
    zero, one = broadcast(0.0), broadcast(1.0)
    per_km = one / sqrt(x_km * x_km + y_km * y_km + z_km * z_km)
    s, t, u, ratio = x_km * per_km, y_km * per_km, z_km * per_km, per_km * EARTH_RADIUS_KM
    near, far = u * ratio, ratio * ratio
    along_x = along_y = along_z = radial = real_before = imaginary = imaginary_before = zero
    real = diagonal = one  # (s + it)^m, and the derived Legendre function of degree and order m, times ratio^m
    for m in range(min(degree + 1, len(table))):
        own_c = own_s = radial_c = radial_s = polar_c = polar_s = before = zero
        legendre = diagonal
        for n in range(m, degree + 1):
            i, j = np.uint64(m), np.uint64(n)  # unsigned indices are spared a test for negative ones
            own_c, own_s = own_c + legendre * table[i, j, _OWN], own_s + legendre * table[i, j, _OWN + 1]
            radial_c += legendre * table[i, j, _RADIAL]
            radial_s += legendre * table[i, j, _RADIAL + 1]
            polar_c += legendre * table[i, j, _POLAR]
            polar_s += legendre * table[i, j, _POLAR + 1]
            legendre, before = near * table[i, j, _NEAR] * legendre - far * table[i, j, _FAR] * before, legendre
        along_x += (own_c * real_before + own_s * imaginary_before) * float(m)
        along_y += (own_s * real_before - own_c * imaginary_before) * float(m)
        along_z += polar_c * real_before + polar_s * imaginary_before
        radial += radial_c * real + radial_s * imaginary
        real_before, imaginary_before = real, imaginary
        real, imaginary = s * real - t * imaginary, s * imaginary + t * real
        diagonal = diagonal * ratio * (2.0 * m + 1)
    radial += u * along_z
    scale = per_km * per_km * MU_KM3_S2
    return (along_x - s * radial) * scale, (along_y - t * radial) * scale, (along_z - u * radial) * scale
