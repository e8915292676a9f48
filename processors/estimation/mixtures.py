"""Gaussian mixtures, one per track, as a ragged batch."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, offsets_of, owners_of, pick_groups
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import cholesky_in_place, copy, log_diagonal, squares

MIN_WEIGHT = 1e-3
_MERGE_NATS = 0.7  # what a merge may lose, if the means are no further apart than this many sigmas of the mixture:
_MERGE_SIGMAS = 1.0


class Mixtures(NamedTuple):
    """A track's weights sum to one. A component's covariance is root root^T, with root lower triangular."""

    offsets: Index
    weight: Array
    mean: Array
    root: Array

    @property
    def sizes(self) -> Index:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def owner(self) -> Index:
        return owners_of(self.offsets)

    def of(self, tracks: Index) -> "Mixtures":
        return self.regrouped(*pick_groups(self.offsets, tracks))

    def regrouped(self, offsets: Index, components: Index) -> "Mixtures":
        return Mixtures(offsets, self.weight[components], self.mean.take(components, 0), self.root.take(components, 0))


def single_gaussians(mean: Array, root: Array) -> Mixtures:
    return Mixtures(np.arange(len(mean) + 1), np.ones(len(mean)), mean, root)


def joined(parts: Sequence[Mixtures]) -> Mixtures:
    offsets = offsets_of(np.concatenate([part.sizes for part in parts]))
    _, *columns = zip(*parts, strict=True)
    return Mixtures(offsets, *map(np.concatenate, columns))


def moments(mixtures: Mixtures) -> Array:
    """Each mixture's mean square about its heaviest component's mean."""
    apart = mixtures.mean - mixtures.mean[mixtures.offsets[:-1]][mixtures.owner]
    terms = mixtures.weight[:, None, None] * (squares(mixtures.root) + squares(apart[:, :, None]))
    return np.add.reduceat(terms, mixtures.offsets[:-1])


@kernel
def reduced(mixtures: Mixtures, max_components: int) -> Mixtures:
    """Prune the light components, merge the alike, keep the `max_components` heaviest, heaviest first, and renormalise.

    Distinct hypotheses stay apart, since averaging them is what draws neighbouring tracks together.
    """
    weight, mean, root = np.empty_like(mixtures.weight), np.empty_like(mixtures.mean), np.empty_like(mixtures.root)
    offsets, waiting = np.zeros_like(mixtures.offsets), mixtures.weight.copy()
    covariance, trial = np.empty((max_components + 1, *root.shape[1:])), np.empty(root.shape[1:])  # of a track's own
    end = 0
    for track in range(len(offsets) - 1):
        start, total = end, 0.0
        for c in range(mixtures.offsets[track], mixtures.offsets[track + 1]):
            total += waiting[c]
        for _ in range(mixtures.offsets[track], mixtures.offsets[track + 1]):
            c = mixtures.offsets[track]
            for other in range(c + 1, mixtures.offsets[track + 1]):
                if waiting[other] > waiting[c]:
                    c = other
            share, waiting[c] = waiting[c] / total, -1.0
            if end > start and not share >= MIN_WEIGHT:
                break
            weight[end] = share
            _copy(mixtures.mean[c], mixtures.root[c], mean[end], root[end])
            if mixtures.offsets[track + 1] - mixtures.offsets[track] > 1:
                _set_square(covariance[end - start], root[end])
            for kept in range(start, end):
                if _merge_if_alike(
                    weight, mean, root, kept, end, covariance[kept - start], covariance[end - start], trial
                ):
                    _set_square(covariance[kept - start], root[kept])
                    break
            else:
                end += end - start < max_components
        total = 0.0
        for c in range(start, end):
            total += weight[c]
        for c in range(start, end):
            weight[c] /= total
        offsets[track + 1] = end
    return Mixtures(offsets, weight[:end], mean[:end], root[:end])


@inner
def _copy(mean: Array, root: Array, to_mean: Array, to_root: Array) -> None:
    for i in range(len(mean)):
        to_mean[i] = mean[i]
    copy(root, to_root)


@inner
def _set_square(covariance: Array, root: Array) -> None:
    """Only the lower half."""
    for i in range(len(root)):
        for j in range(i + 1):
            value = 0.0
            for k in range(len(root)):
                value += root[i, k] * root[j, k]
            covariance[i, j] = value


@inner
def _merge_if_alike(
    weight: Array, mean: Array, root: Array, a: int, b: int, covariance_a: Array, covariance_b: Array, trial: Array
) -> bool:
    """Merge b into a by moments if they overlap, and Runnalls's bound on the information lost is small."""
    size = mean.shape[1]
    share = weight[b] / (weight[a] + weight[b])
    for i in range(size):
        for j in range(i + 1):
            within = (1 - share) * covariance_a[i, j] + share * covariance_b[i, j]
            trial[i, j] = within + share * (1 - share) * (mean[b, i] - mean[a, i]) * (mean[b, j] - mean[a, j])
        # One axis alone may show that they are too far apart.
        if (mean[b, i] - mean[a, i]) ** 2 > _MERGE_SIGMAS**2 * trial[i, i]:
            return False
    lost = cholesky_in_place(trial, size) - (1 - share) * log_diagonal(root[a], size)
    if not lost - share * log_diagonal(root[b], size) < _MERGE_NATS:
        return False
    apart = 0.0
    for i in range(size):  # forward substitution, into the root's unused upper half
        whitened = mean[b, i] - mean[a, i]
        for j in range(i):
            whitened -= trial[i, j] * trial[j, size - 1]
        whitened /= trial[i, i]
        apart += whitened**2
        if i < size - 1:
            trial[i, size - 1] = whitened
    if apart > _MERGE_SIGMAS**2:
        return False
    weight[a] += weight[b]
    for i in range(size):
        mean[a, i] += share * (mean[b, i] - mean[a, i])
        for j in range(size):
            root[a, i, j] = trial[i, j] if j <= i else 0.0
    return True


def split(mean: Array, root: Array, column: Index) -> tuple[Array, Array, Array]:
    """Each Gaussian as three narrower ones along a column of its root: weights [3], means [n, 3] and one root each.

    The library is DeMars, Bishop and Jah's (2013), as in Bryant 2.7, with the width set to keep the variance.
    """
    outer_weight, offset = 0.2252246249, 1.0575154615
    rows = np.arange(len(mean))
    direction = root[rows, :, column]
    narrow = root.copy()
    narrow[rows, :, column] *= math.sqrt(1 - 2 * outer_weight * offset**2)
    means = mean[:, None] + offset * np.array([0.0, -1.0, 1.0])[:, None] * direction[:, None]
    return np.array([1 - 2 * outer_weight, outer_weight, outer_weight]), means, narrow
