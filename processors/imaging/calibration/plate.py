"""Where an image lies on the sky: polynomials between its pixels and a tangent plane, fitted to whatever WCS it has."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval2d, polyvander2d

from ....schemas import InputError
from ...kernels.arrays import Array
from ...kernels.compilation import kernel

_CLOSE_ENOUGH_PX, _WORST_PX, _MOST_DEGREE = 0.01, 0.5, 9
_WIDEST_RAD = math.radians(60)  # from the middle to a corner
_BEYOND = 1.05  # the distortion is held from here on, where a polynomial would run wild


class Plate(NamedTuple):
    """Both polynomials are of coordinates that run from -1 to 1 across the image."""

    size_px: Array  # width and height
    axes: Array  # two rows that give the tangent plane's scaled coordinates, and the direction of the middle
    to_plane: Array
    distortion: Array  # what a pixel's scaled coordinates have over the plane's
    scale_rad: float  # of a pixel
    sigma_rad: float = 0.0  # of a fit to the stars, on each axis

    def directions(self, xy_px: Array) -> Array:
        u, v = ((xy_px + 0.5) / self.size_px * 2 - 1).T
        lines = np.column_stack([*polyval2d(u, v, self.to_plane), np.ones(len(u))]) @ np.linalg.inv(self.axes).T
        return lines / np.linalg.norm(lines, axis=1, keepdims=True)

    def pixels(self, directions: Array) -> Array:
        """NaN for those behind the camera."""
        plane = directions.reshape(-1, 3) @ self.axes.T
        return _pixels(plane, self.distortion, self.size_px).reshape(*directions.shape[:-1], 2)

    def offset_px(self, east_north_rad: Array) -> Array:
        """Of a small step on the sky, in the middle of the image."""
        return self.axes[:2] @ east_and_north(self.axes[2]).T @ east_north_rad * self.size_px / 2

    def corners(self) -> Array:
        return self.directions(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * self.size_px - 0.5)


def plate_of(grid: Array, sigma_rad: float = 0.0) -> Plate:
    """From rows of x, y, and right ascension and declination in degrees, that reach the image's edges."""
    size_px, directions = grid[:, :2].max(axis=0) + 0.5, directions_of(*np.radians(grid[:, 2:]).T)
    scaled, middle = (grid[:, :2] + 0.5) / size_px * 2 - 1, directions[len(grid) // 2]
    unusable = InputError("its WCS is no smooth map of a field under 120 degrees wide. Solve the image again.")
    if (directions @ middle).min() < math.cos(_WIDEST_RAD):
        raise unusable
    across = east_and_north(middle)
    tangent = directions @ across.T / (directions @ middle)[:, None]
    linear = np.linalg.lstsq(scaled, tangent)[0].T
    scale_rad = math.sqrt(abs(np.linalg.det(linear)) * 4 / size_px.prod())
    if scale_rad < 1e-9 or np.linalg.cond(linear / size_px) > 100:
        raise unusable
    plane = tangent @ np.linalg.inv(linear).T
    for degree in range(1, _MOST_DEGREE + 1):
        to_plane, there = _fitted(scaled, plane, degree)
        distortion, back = _fitted(plane, scaled - plane, degree)
        if (error_px := max(there, back) * size_px.max() / 2) < _CLOSE_ENOUGH_PX:
            break
    if error_px > _WORST_PX:
        raise unusable
    axes = np.vstack([np.linalg.solve(linear, across), middle])
    return Plate(size_px, axes, to_plane, distortion, scale_rad, sigma_rad)


def directions_of(ra_rad: Array, dec_rad: Array) -> Array:
    return np.stack([np.cos(dec_rad) * np.cos(ra_rad), np.cos(dec_rad) * np.sin(ra_rad), np.sin(dec_rad)], axis=-1)


def angles_deg(direction: Array) -> tuple[float, float]:
    x, y, z = direction.tolist()
    return math.degrees(math.atan2(y, x)) % 360, math.degrees(math.atan2(z, math.hypot(x, y)))


def east_and_north(direction: Array) -> Array:
    ra_rad = math.atan2(direction[1], direction[0])
    east = np.array([-math.sin(ra_rad), math.cos(ra_rad), 0.0])
    return np.array([east, np.cross(direction, east)])


def _fitted(points: Array, values: Array, degree: int) -> tuple[Array, float]:
    terms = polyvander2d(points[:, 0], points[:, 1], [degree, degree])
    coefficients = np.linalg.lstsq(terms, values)[0].astype(np.float64)
    return coefficients.reshape(degree + 1, degree + 1, 2).copy(), float(np.abs(terms @ coefficients - values).max())


@kernel
def _pixels(plane: Array, distortion: Array, size_px: Array) -> Array:
    xy_px = np.empty((len(plane), 2))
    for n in range(len(plane)):
        depth = plane[n, 2] if plane[n, 2] > 0.05 else math.nan
        u, v = min(max(plane[n, 0] / depth, -_BEYOND), _BEYOND), min(max(plane[n, 1] / depth, -_BEYOND), _BEYOND)
        for axis in range(2):
            total = 0.0
            for i in range(len(distortion) - 1, -1, -1):
                inner = 0.0
                for j in range(len(distortion) - 1, -1, -1):
                    inner = inner * v + distortion[i, j, axis]
                total = total * u + inner
            xy_px[n, axis] = (plane[n, axis] / depth + total + 1) / 2 * size_px[axis] - 0.5
    return xy_px
