"""Small dense factorisations for kernels, which work in place on the leading `size` rows and columns."""

import math

import numpy as np

from .arrays import Array
from .compilation import inlined, inner, kernel


@inner
def cholesky_in_place(matrix: Array, size: int) -> float:
    """The lower root, and the log of its determinant. A pivot lost to rounding is floored, so it never fails."""
    determinant = 1.0
    for j in range(size):
        pivot = matrix[j, j]
        floor = max(1e-14 * pivot, 1e-70)
        for k in range(j):
            pivot -= matrix[j, k] ** 2
        lost = pivot < floor
        matrix[j, j] = math.sqrt(floor if lost else pivot)
        determinant *= matrix[j, j]
        inverse = 0.0 if lost else 1 / matrix[j, j]
        for i in range(j + 1, size):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j], matrix[j, i] = value * inverse, 0.0
    return math.log(determinant)


@inner
def add_square(matrix: Array, factor: Array, weight: float) -> None:
    """matrix += weight * factor factor^T."""
    for i in range(len(factor)):
        for j in range(i + 1):
            value = 0.0
            for k in range(factor.shape[1]):
                value += factor[i, k] * factor[j, k]
            matrix[i, j] += weight * value
            matrix[j, i] = matrix[i, j]


@inlined
def copy(matrix: Array, to: Array) -> None:
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            to[i, j] = matrix[i, j]


@inner
def multiply(left: Array, right: Array, product: Array) -> None:
    """Quick where `left` is mostly zeros, as a transition matrix is."""
    for i in range(len(left)):
        for j in range(right.shape[1]):
            product[i, j] = 0.0
        for k in range(len(right)):
            if left[i, k]:
                for j in range(right.shape[1]):
                    product[i, j] += left[i, k] * right[k, j]


@kernel
def roots_of(covariances: Array) -> Array:
    roots = covariances.copy()
    for c in range(len(roots)):
        cholesky_in_place(roots[c], roots.shape[1])
    return roots


@inner
def absorb_row(triangle: Array, row: Array, size: int) -> float:
    """Rotate an equation into a square-root information matrix, whose last column is its right-hand side.

    Returns the square of what is left unexplained.
    """
    for j in range(size):
        if row[j] != 0.0:
            length = math.sqrt(triangle[j, j] ** 2 + row[j] ** 2)
            cos, sin = triangle[j, j] / length, row[j] / length
            triangle[j, j] = length
            for k in range(j + 1, size + 1):
                triangle[j, k], row[k] = cos * triangle[j, k] + sin * row[k], cos * row[k] - sin * triangle[j, k]
    return row[size] ** 2


@inner
def log_diagonal(triangle: Array, size: int) -> float:
    product = 1.0
    for j in range(size):
        product *= triangle[j, j]
    return math.log(product)


@inner
def invert_upper(triangle: Array, inverse: Array) -> None:
    for j in range(len(inverse)):
        inverse[j, j] = 1 / triangle[j, j]
        for i in range(j):
            value = 0.0
            for k in range(i, j):
                value += inverse[i, k] * triangle[k, j]
            inverse[i, j], inverse[j, i] = -value * inverse[j, j], 0.0


def squares(factors: Array) -> Array:
    return factors @ np.swapaxes(factors, -1, -2)
