"""How far a multi-object estimate is from the truth (Bryant 2.5)."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ..processors.kernels.arrays import Array


def ospa(one: Array, other: Array, cutoff: float) -> float:
    """Of order two, between two sets of points (Eq. 2.96)."""
    most, least = max(len(one), len(other)), min(len(one), len(other))
    if not least:
        return cutoff if most else 0.0
    costs = np.minimum(cdist(one, other), cutoff) ** 2
    return math.sqrt((costs[linear_sum_assignment(costs)].sum() + cutoff**2 * (most - least)) / most)


def hellinger(one: Array, other: Array) -> float:
    """Between two distributions of a count (Eq. 2.98)."""
    shared = min(len(one), len(other))
    return math.sqrt(max((one.sum() + other.sum()) / 2 - np.sqrt(one[:shared] * other[:shared]).sum(), 0.0))
