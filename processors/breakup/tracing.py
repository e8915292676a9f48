"""Tracing returns or orbits back to one parent at one time: the step that Bryant leaves as future work.

Pieces of one explosion were all at one point, which ties each one's shape, plane and phase together. Old debris and
trains of new satellites are as near their neighbours, but lack that tie. So those are what the explosion must beat.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..astro.elements import EX, EY, LONGITUDE, MOTION, P, Q
from ..kernels.arrays import Array, Mask, rows_of
from ..maintenance.divergence import Gaussians
from .releases import Offsets, offsets_at
from .spawn_models import SpawnModel

Density = Callable[[Offsets], Array]  # of each return or orbit, were it a piece at each offset

_EXPLOSION = SpawnModel(0.0, 0.0, 1.0)
_YOUNGEST_S, _GROWTH, _SPAN_RAD = 20.0, 1.3, 0.4
_PARTS, _ROUNDS, _MOST_REFINED = 4, 3, 6
_NEAR_NATS = 6.0
_STRANGERS = 0.2  # the share that may be no pieces
_LEAST_GAIN, _LEAST_PIECES, _LEAST_ODDS = 12.0, 3, 10.0
_WIDEST_RAD = 1.0


class Origin(NamedTuple):
    time_s: float
    earliest_s: float
    latest_s: float
    gain: float  # the log of the odds over the best other account
    pieces: Mask

    def convincing(self, motion_rad_s: float) -> bool:
        sharp = (self.latest_s - self.earliest_s) * motion_rad_s < _WIDEST_RAD
        return sharp and self.gain > _LEAST_GAIN and self.pieces.sum() >= _LEAST_PIECES


def trace(
    density: Density, background: Array, parent: Array, time_s: float, earliest_s: float, latest_s: float
) -> Origin:
    """The likeliest time of an explosion, between two. `parent` is its mean elements at `time_s`."""
    ages_s = [time_s - latest_s]
    while len(ages_s) < 2 or ages_s[-1] < time_s - earliest_s:
        step_s = min(max((_GROWTH - 1) * ages_s[-1], _YOUNGEST_S), _SPAN_RAD / parent[MOTION])
        ages_s.append(min(ages_s[-1] + step_s, time_s - earliest_s))
    start_s, end_s = time_s - np.array(ages_s[1:]), time_s - np.array(ages_s[:-1])

    def offsets_for(start_s: Array, end_s: Array) -> Offsets:
        return offsets_at(parent, time_s, _EXPLOSION.releases(start_s, end_s), _EXPLOSION.drag_m2_kg, numerical=False)

    offsets = offsets_for(start_s, end_s)
    otherwise = _best_other_account(density, background, offsets)
    for remaining in reversed(range(_ROUNDS + 1)):
        odds = density(offsets).reshape(len(otherwise), len(start_s), -1) @ _EXPLOSION.shares / otherwise[:, None]
        gain = np.log(_STRANGERS + (1 - _STRANGERS) * odds).sum(axis=0)
        best = np.argsort(-gain, kind="stable")[:_MOST_REFINED]
        best = best[gain[best] > gain[best[0]] - _NEAR_NATS]
        if not remaining or gain[best[0]] < 0:
            break
        edges_s = np.linspace(start_s[best], end_s[best], _PARTS + 1, axis=1)
        start_s, end_s = edges_s[:, :-1].ravel(), edges_s[:, 1:].ravel()
        offsets = offsets_for(start_s, end_s)
    return Origin(
        float(start_s[best[0]] + end_s[best[0]]) / 2,
        float(start_s[best].min()),
        float(end_s[best].max()),
        float(gain[best[0]]),
        odds[:, best[0]] > _LEAST_ODDS,
    )


def orbit_density(orbits: Gaussians, parent: Gaussians) -> Density:
    """Both are in mean elements at one time."""

    def density(offsets: Offsets) -> Array:
        covariance = (orbits.covariance + parent.covariance)[:, None, :6, :6] + offsets.covariance[:, :6, :6]
        apart = (orbits.mean - parent.mean)[:, None] - offsets.mean[:, :6]
        gained_rad = apart[..., MOTION] * covariance[..., LONGITUDE, MOTION] / covariance[..., MOTION, MOTION]
        apart[..., LONGITUDE] -= math.tau * np.round((apart[..., LONGITUDE] - gained_rad) / math.tau)
        chi2 = (apart * np.linalg.solve(covariance, apart[..., None])[..., 0]).sum(axis=2)
        return np.exp(-(np.abs(chi2) + np.linalg.slogdet(covariance)[1] + 6 * math.log(math.tau)) / 2)

    return density


def odds_of_descent(density: Density, background: Array, parent: Array, time_s: float, model: SpawnModel) -> Array:
    """That each is a piece of a known event, against being old debris of the parent's or a stranger."""
    releases, expected, _ = model.between(-math.inf, time_s, parent[MOTION])
    if not len(expected):
        return np.zeros(len(background))
    offsets, shares = offsets_at(parent, time_s, releases, model.drag_m2_kg, numerical=False), expected / expected.sum()
    return density(offsets) @ shares / ((density(_untied(offsets, phased=False)) @ shares + background) / 2)


def _untied(offsets: Offsets, *, phased: bool) -> Offsets:
    """Clouds as wide, that never met at a point. If `phased`, the faster pieces are still the further ahead."""
    variance = np.diagonal(offsets.covariance, axis1=1, axis2=2).copy()
    for pair in ([EX, EY], [P, Q]):
        variance[:, pair] = variance[:, pair].mean(axis=1, keepdims=True)
    covariance = variance[:, :, None] * np.eye(variance.shape[1])
    if phased:
        covariance[:, MOTION, LONGITUDE] = covariance[:, LONGITUDE, MOTION] = offsets.covariance[:, MOTION, LONGITUDE]
    else:
        covariance[:, LONGITUDE, LONGITUDE] = math.tau
    return Offsets(offsets.mean, covariance)


def _best_other_account(density: Density, background: Array, offsets: Offsets) -> Array:
    """Each one's density under the best mixture of strangers, old debris, and a train of one age."""
    classes, count = len(_EXPLOSION.shares), len(background)
    trains = density(_untied(offsets, phased=True)).reshape(count, -1, classes)
    old = np.column_stack([background, density(_untied(rows_of(offsets, slice(classes)), phased=False))])
    parts = np.concatenate([trains, np.repeat(old[:, None], trains.shape[1], axis=1)], axis=2)
    shares = np.full(parts.shape[1:], 1 / parts.shape[2])
    for _ in range(8):
        shares *= (parts / (parts * shares).sum(axis=2, keepdims=True)).mean(axis=0)
    mixed = (parts * shares).sum(axis=2)
    return mixed[:, np.log(mixed).sum(axis=0).argmax()]
