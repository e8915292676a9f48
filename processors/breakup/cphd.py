"""The CPHD filter with spawning (Bryant, chapter 4 and appendix B), with Poisson clutter.

A cardinality is a distribution over 0, 1, 2 and so on, cut off at its length.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ..kernels.arrays import Array, sum_by
from .candidates import MISSED, LocalHypotheses

NOBODY = np.ones(1)


class Update(NamedTuple):
    cardinality: Array
    weight: Array  # of each outcome, in the intensity


def bernoulli(probability: float) -> Array:
    return np.array([1 - probability, probability])


def poisson(rate: float, most: int) -> Array:
    count = np.arange(most + 1)
    return np.exp(xlogy(count, rate) - rate - gammaln(count + 1))


def zero_inflated_poisson(probability: float, rate: float, most: int) -> Array:
    cardinality = probability * poisson(rate, most)
    cardinality[0] += 1 - probability
    return cardinality


def predicted_cardinality(prior: Array, survival: float, spawned: Array = NOBODY, born: Array = NOBODY) -> Array:
    """Eq. 4.4, where `spawned` is each object's number of offspring.

    The partial Bell polynomial B(l, j) is carried as B(l, j) j! / (l! (1 - b0)^j): the chance that j objects that each
    leave something leave l in all. So every number is a probability, and no factorial overflows.
    """
    size = len(prior)
    left = np.convolve(bernoulli(survival), spawned)[:size]  # b_i / i!, Eq. 4.6
    if left[0] == 1:
        return np.pad(born, (0, size))[:size]
    some = np.concatenate([[0.0], left[1:] / (1 - left[0])])
    count = np.arange(size)
    log_leaving = _log_falling_factorials(size, size, left[0]) - gammaln(count + 1) + count * math.log1p(-left[0])
    if len(spawned) == 1:  # with no spawning, B(l, j) is 1 where l = j
        return np.convolve(prior @ np.exp(log_leaving), born)[:size]
    bell, total = np.eye(1, size)[0], np.zeros(size)
    for leaving in np.trim_zeros(prior @ np.exp(log_leaving), "b"):
        total += leaving * bell
        bell = np.convolve(bell, some)[:size]
    return np.convolve(total, born)[:size]


def offspring_of_one(existence: float, spawned: Array) -> Array:
    """Eq. 4.4 for a parent that may not exist, and is not itself counted."""
    if len(spawned) == 1:
        return NOBODY
    return predicted_cardinality(np.pad(bernoulli(existence), (0, len(spawned) - 2)), 0.0, spawned)


def update(cardinality: Array, intensity: Array, outcomes: LocalHypotheses) -> Update:
    """Eqs. 2.54 to 2.56, in logarithms. `intensity` is the number expected of each candidate row."""
    missed = outcomes.measurement == MISSED
    term = np.exp(np.minimum(outcomes.log_likelihood, 600.0)) * (intensity / intensity.sum())[outcomes.row]
    seen, measurement = np.unique(outcomes.measurement[~missed], return_inverse=True)
    size = min(len(cardinality), len(seen) + 2)  # of j, the number of objects that are detected, or one more
    with np.errstate(divide="ignore"):
        log_ratio = np.log(sum_by(measurement, term[~missed], len(seen)))
        log_joint = np.log(cardinality)[:, None] + _log_falling_factorials(
            len(cardinality), size, float(term[missed].sum())
        )
    log_moments = np.append(_log_sum(log_joint, 0), -math.inf)

    # The elementary symmetric functions of the measurements before each one, and what those after it make of them.
    before = np.full((len(seen) + 1, size), -math.inf)
    before[:, 0] = 0.0
    after = np.tile(log_moments[1:], (len(seen) + 1, 1))
    for k, j in zip(range(len(seen)), reversed(range(len(seen))), strict=True):
        before[k + 1, 1:] = np.logaddexp(before[k, 1:], before[k, :-1] + log_ratio[k])
        after[j, :-1] = np.logaddexp(after[j + 1, :-1], after[j + 1, 1:] + log_ratio[j])
    log_posterior = _log_sum(log_joint + before[-1], 1)
    log_evidence = _log_sum(log_posterior, 0)

    scale = np.full(len(term), _log_sum(before[-1] + log_moments[1:], 0))
    scale[~missed] = _log_sum(before[:-1] + after[1:], 1)[measurement]
    return Update(np.exp(log_posterior - log_evidence), term * np.exp(scale - log_evidence))


def one_fewer(cardinality: Array) -> Array:
    """Of the other objects, given that one is known to exist."""
    others = np.append(cardinality[1:] * np.arange(1, len(cardinality)), 0.0)
    return others / others.sum() if others.sum() > 0 else cardinality


def _log_falling_factorials(size: int, columns: int, chance: float) -> Array:
    """log(n! / (n - j)! chance^(n - j)), by n and j."""
    count = np.arange(size)
    log_factorial = gammaln(count + 1)
    by_rest = np.concatenate([xlogy(count, chance) - log_factorial, np.full(size, -math.inf)])
    return log_factorial[:, None] + by_rest[count[:, None] - count[:columns]]


def _log_sum(values: Array, axis: int) -> Array:
    largest = np.maximum(values.max(axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - largest).sum(axis)) + largest.squeeze(axis)
