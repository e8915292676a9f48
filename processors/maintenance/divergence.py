"""How far apart two Gaussian orbits are: the Bhattacharyya divergence and CBTA (Hussein et al., Eqs. 3 and 5)."""

import math
from typing import Literal, NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import cholesky_in_place
from ..kernels.vectors import wrap

Metric = Literal["bhattacharyya", "cbta"]
CBTA_GATE = 16.81  # 99% of true pairs, in six dimensions


class Gaussians(NamedTuple):
    mean: Array
    covariance: Array


class Divergences(NamedTuple):
    """By pair."""

    chi_square: Array  # CBTA's k^2
    bhattacharyya: Array
    log_narrower: Array  # the log of the root of the smaller determinant


@kernel
def divergences(first: Gaussians, second: Gaussians, i: Index, j: Index, equinoctial: bool) -> Divergences:
    """Of the first six members of each state. In equinoctial elements the last is an angle."""
    found = Divergences(np.empty(len(i)), np.empty(len(i)), np.empty(len(i)))
    root, whitened = np.empty((6, 6)), np.empty(6)
    log_first, log_second = np.empty(len(first.mean)), np.empty(len(second.mean))
    for k in range(len(log_first)):
        log_first[k] = _root_of_mean(first.covariance[k], first.covariance[k], root)
    for k in range(len(log_second)):
        log_second[k] = _root_of_mean(second.covariance[k], second.covariance[k], root)
    for pair in range(len(i)):
        log_both, total = _root_of_mean(first.covariance[i[pair]], second.covariance[j[pair]], root), 0.0
        for a in range(6):
            left = first.mean[i[pair], a] - second.mean[j[pair], a]
            for b in range(a):
                left -= root[a, b] * whitened[b]
            # The longitude is wrapped last, since the mean motion tells how many turns to expect.
            whitened[a] = (wrap(left) if equinoctial and a == 5 else left) / root[a, a]
            total += whitened[a] ** 2
        found.chi_square[pair] = total / 2
        found.bhattacharyya[pair] = total / 8 + log_both - (log_first[i[pair]] + log_second[j[pair]]) / 2
        found.log_narrower[pair] = min(log_first[i[pair]], log_second[j[pair]])
    return found


def log_affinity(found: Divergences, metric: Metric) -> Array:
    """The divergence as a density of one orbit about the other, so that it can be weighed against a new object's.

    Where one Gaussian is much the narrower, twice the divergence is minus the log-likelihood, but for a constant.
    CBTA takes it only within its gate.
    """
    log_density = -2 * found.bhattacharyya - found.log_narrower - 6 * math.log(2) - 3 * math.log(math.tau)
    return np.where(found.chi_square <= CBTA_GATE, log_density, -np.inf) if metric == "cbta" else log_density


@inner
def _root_of_mean(one: Array, other: Array, root: Array) -> float:
    for a in range(6):
        for b in range(6):
            root[a, b] = (one[a, b] + other[a, b]) / 2
    return cholesky_in_place(root, 6)
