"""Three-vectors as tuples, which kernels keep in registers."""

import math

from .arrays import Array
from .compilation import inlined, inner

Vec = tuple[float, float, float]


@inner
def vec(values: Array, start: int) -> Vec:
    return values[start], values[start + 1], values[start + 2]


@inlined
def vec_at(table: Array, row: int, column: int) -> Vec:
    return table[row, column], table[row, column + 1], table[row, column + 2]


@inner
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@inner
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def times(a: Vec, factor: float) -> Vec:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inner
def plus(a: Vec, b: Vec, factor: float) -> Vec:
    """a + b * factor."""
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor


@inner
def minus(a: Vec, b: Vec) -> Vec:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inner
def wrap(angle_rad: float) -> float:
    """The same angle within half a turn of zero."""
    return angle_rad - math.tau * math.floor(angle_rad / math.tau + 0.5)


def wrapped(angles_rad: Array) -> Array:
    """The same, for arrays."""
    return (angles_rad + math.pi) % math.tau - math.pi
