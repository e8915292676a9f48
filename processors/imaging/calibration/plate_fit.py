"""A guess at a plate becomes a solution: stars are cross-matched, the plate is fitted, and the match is verified."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from ....schemas.formats.fits import grid_pixels
from ...kernels.arrays import Array, Index
from .plate import Plate

SHIFT, SIMILARITY, AFFINE, RADIAL, QUADRATIC, CUBIC, QUINTIC = range(7)  # corrections to a guess, by their terms
_DEGREES = {AFFINE: 1, RADIAL: 1, QUADRATIC: 2, CUBIC: 3, QUINTIC: 5}
_STARS_PER_TERM = 1.5
_MOST_STARS, _ROUNDS = 400, 5
_FIRST_RADIUS_PX, _LEAST_RADIUS_PX = 5.0, 1.5
_LEAST_NOISE_PX, _WORST_SIGMA_PX = 0.1, 2.0
_MOST_FALSE_MATCH_PROBABILITY = 1e-6
_DEPTHS, _RADII_PX = 5 * 3 ** np.arange(5), np.array([0.5, 1.0, 2.0, 4.0])
_BRIGHTEST, _LEAST_SHARE_OF_BRIGHTEST = 12, 0.3


class Guess(NamedTuple):
    plate: Plate
    least_correction: int  # what it cannot be trusted for
    trials: float  # how many guesses, a pixel apart, the search could have made


class PlateSolution(NamedTuple):
    grid: Array  # as an exposure's
    sigma_rad: float  # of a position that it gives, on each axis, over the whole image
    matched_stars: int


class _Fit(NamedTuple):
    correction: int
    coefficients: Array
    covariance: Array
    left_out_px: Array  # each star's distance from a fit to the others

    @property
    def noise_px(self) -> float:
        return max(math.sqrt(np.mean(self.left_out_px**2) / 2), _LEAST_NOISE_PX)


def verified_solution(guess: Guess, seen_px: Array, catalog: Array) -> PlateSolution | None:
    """From the image's stars and the catalog's directions, both brightest first. None if chance could explain it."""
    plate, size_px, seen_px = guess.plate, guess.plate.size_px, seen_px[: 2 * _MOST_STARS]
    known_px = plate.pixels(catalog)
    known_px = known_px[((known_px > 0) & (known_px < size_px - 1)).all(axis=1)][:_MOST_STARS]
    seen_px = seen_px[: max(4 * len(known_px), 60)]
    if len(known_px) < 3:
        return None
    moved_px, radius_px, before = seen_px, _FIRST_RADIUS_PX, None
    for _ in range(_ROUNDS):
        known, seen = _cross_match(known_px, moved_px, radius_px)
        if len(known) < 3 + 2 * (guess.least_correction > SIMILARITY):
            return None
        if before == (before := (known.tolist(), seen.tolist())):
            break
        fit = _best_fit(seen_px[seen], known_px[known], size_px, guess.least_correction)
        moved_px = seen_px + _terms(seen_px, size_px, fit.correction) @ fit.coefficients
        radius_px = min(max(3.5 * float(np.median(fit.left_out_px)), _LEAST_RADIUS_PX), _FIRST_RADIUS_PX)
        pairs = known, seen

    chance = _false_match_probability(*pairs, fit.left_out_px, len(known_px), len(seen_px), float(size_px.prod()))
    # Hot pixels and a cluster's stars can beat the odds, but they leave the brightest stars unexplained.
    found = KDTree(moved_px).query(known_px[:_BRIGHTEST])[0] < _FIRST_RADIUS_PX
    grid_px = grid_pixels(tuple(size_px[::-1]))
    terms = _terms(grid_px, size_px, fit.correction)
    sigma_px = fit.noise_px * math.sqrt(np.mean((terms @ fit.covariance * terms).sum(axis=2)))
    if (
        chance * guess.trials > _MOST_FALSE_MATCH_PROBABILITY
        or found.mean() < _LEAST_SHARE_OF_BRIGHTEST
        or not sigma_px < _WORST_SIGMA_PX
    ):
        return None
    sigma_rad = max(sigma_px * plate.scale_rad, plate.sigma_rad if fit.correction < AFFINE else 0.0)
    return PlateSolution(
        grid_of(grid_px, plate.directions(grid_px + terms @ fit.coefficients)), sigma_rad, len(pairs[0])
    )


def grid_of(xy_px: Array, directions: Array) -> Array:
    x, y, z = directions.T
    return np.column_stack([xy_px, np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))])


def _cross_match(known_px: Array, seen_px: Array, radius_px: float) -> tuple[Index, Index]:
    """Each seen star goes to the brightest known one that is nearest to it."""
    distance_px, nearest = KDTree(seen_px).query(known_px)
    near = np.flatnonzero(distance_px < radius_px)
    seen, first = np.unique(nearest[near], return_index=True)
    return near[first], seen


def _terms(xy_px: Array, size_px: Array, correction: int) -> Array:
    """By star, axis and term."""
    u, v = ((xy_px - size_px / 2) / size_px.max() * 2).T
    degree, zero = _DEGREES.get(correction, 0), np.zeros(len(u))
    powers = [u**i * v**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    terms = [*((power, zero) for power in powers), *((zero, power) for power in powers)]
    if correction == SIMILARITY:
        terms += [(u, v), (-v, u)]
    if correction == RADIAL:
        terms += [(u * (u * u + v * v), v * (u * u + v * v))]
    return np.array(terms).T


def _best_fit(seen_px: Array, known_px: Array, size_px: Array, least: int) -> _Fit:
    """By leave-one-out cross-validation. More terms must gain a tenth, since they are worse where no star is."""
    best = None
    for correction in range(least, QUINTIC + 1):
        terms = _terms(seen_px, size_px, correction)
        if best is not None and len(terms) < _STARS_PER_TERM * terms.shape[2]:
            break
        design, wanted = terms.reshape(-1, terms.shape[2]), (known_px - seen_px).ravel()
        covariance = np.linalg.inv(design.T @ design + 1e-9 * np.eye(terms.shape[2])).astype(np.float64)
        coefficients, leverage = covariance @ design.T @ wanted, (design @ covariance * design).sum(axis=1)
        left_out_px = ((wanted - design @ coefficients) / np.maximum(1 - leverage, 1e-6)).reshape(-1, 2)
        fit = _Fit(correction, coefficients, covariance, np.hypot(*left_out_px.T))
        if best is None or fit.noise_px < 0.9 * best.noise_px:
            best = fit
    assert best is not None
    return best


def _false_match_probability(
    known: Index, seen: Index, distance_px: Array, known_count: int, seen_count: int, area_px2: float
) -> float:
    """Of one guess: the binomial tail of so many matches, among so many of the brightest stars, within such a radius.

    The best of all depths and radii is taken, and paid for. So is a narrow radius, since it allows more guesses.
    """
    catalog_depth, image_depth, radius_px = np.meshgrid(
        np.unique(np.minimum(_DEPTHS, known_count)), np.unique(np.minimum(_DEPTHS, seen_count)), _RADII_PX
    )
    matches = (known < catalog_depth[..., None]) & (seen < image_depth[..., None])
    count = (matches & (distance_px < radius_px[..., None])).sum(axis=-1)
    tails = bdtrc(count - 1, catalog_depth, np.minimum(image_depth * math.pi * radius_px**2 / area_px2, 1.0))
    return float((tails / np.minimum(radius_px, 1.0) ** 2).min()) * tails.size
