"""Dividing measurement arcs among templates by their dissimilarity (Murphy et al., sections III.D and III.E)."""

import math

import numpy as np

from ...kernels.arrays import Array, Index
from ...kernels.compilation import inner, kernel


@inner
def dissimilarity_px(arcs_px: Array, a: int, b: int) -> float:
    """Eq. 32 over the exposure time, by the trapezoid rule: how far apart two arcs are on average."""
    total, last = 0.0, arcs_px.shape[1] - 1
    for k in range(last + 1):
        dx, dy = arcs_px[a, k, 0] - arcs_px[b, k, 0], arcs_px[a, k, 1] - arcs_px[b, k, 1]
        total += math.sqrt(dx * dx + dy * dy) * (1.0 if 0 < k < last else 0.5)
    return total / last


@kernel
def partitioned(arcs_px: Array, first: int, most_px: float, most_pivots: int, ball: bool) -> tuple[Index, Index]:
    """The pivots, and the number of each arc's. Each new pivot is the arc that is furthest from its own.

    An arc stays in the first ball that holds it (Eq. 36), or else goes to the nearest pivot (Eq. 37).
    """
    pivots, between_px = np.empty(most_pivots, np.int64), np.zeros(most_pivots)
    owner, distance_px = np.zeros(len(arcs_px), np.int64), np.full(len(arcs_px), np.inf)
    count, pivot = 0, first + 0
    while count < most_pivots and distance_px[pivot] > most_px:
        for other in range(count):
            between_px[other] = dissimilarity_px(arcs_px, pivot, pivots[other])
        pivots[count], furthest_px = pivot, -1.0
        for n in range(len(arcs_px)):
            # The triangle inequality spares most of the comparisons.
            if between_px[owner[n]] < 2 * distance_px[n] and not (ball and distance_px[n] <= most_px):
                apart_px = dissimilarity_px(arcs_px, n, pivots[count])
                if apart_px < distance_px[n]:
                    owner[n], distance_px[n] = count, apart_px
            if distance_px[n] > furthest_px:
                pivot, furthest_px = n, distance_px[n]
        count += 1
    return pivots[:count], owner
