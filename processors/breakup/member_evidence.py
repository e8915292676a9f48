"""The evidence that some returns are of one object of a formation. Its motion is linear, so that is in closed form."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, Mask
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import cholesky_in_place

UNSOLVED = -1
SIZE = 7  # of an object's state: its elements and its drag
_LOG_BIRTH = math.log(0.05)  # objects that begin in a scan, strays included
_GATE = 30.0


class Parts(NamedTuple):
    """Sums over some of each member's returns."""

    information: Array
    weighted: Array
    first: Index  # scan; past the last if it has none
    last: Index


@kernel
def parts_of(member: Index, scan: Index, chosen: Mask, information: Array, weighted: Array) -> Parts:
    count = member.max() + 1
    parts = Parts(
        np.zeros((count, SIZE, SIZE)), np.zeros((count, SIZE)), np.full(count, len(chosen)), np.full(count, -1)
    )
    for j in range(len(member)):
        k = member[j]
        if k != UNSOLVED and chosen[scan[j]]:
            parts.first[k], parts.last[k] = min(parts.first[k], scan[j]), max(parts.last[k], scan[j])
            for a in range(SIZE):
                parts.weighted[k, a] += weighted[j, a]
                for b in range(SIZE):
                    parts.information[k, a, b] += information[j, a, b]
    return parts


@kernel
def joining_gains(inside: Parts, outside: Parts, log_missed: Array, longitude: Array) -> Array:
    """By pair of parts: the log of the odds that they are one object. Those far apart in longitude are not tried."""
    count, root, whitened = max(len(inside.first), len(outside.first)), np.empty((SIZE, SIZE)), np.empty((2, SIZE))
    score, place, variance = np.zeros((2, count)), np.zeros((2, count)), np.zeros((2, count))
    for side, parts in enumerate((inside, outside)):
        for k in range(len(parts.first)):
            if parts.last[k] < 0:
                continue
            score[side, k] = _log_evidence(parts, k, parts, -1, log_missed, root, whitened[0])
            for a in range(SIZE):
                whitened[1, a] = longitude[a]
            _whiten(root, whitened[1])
            for a in range(SIZE):
                place[side, k] += whitened[0, a] * whitened[1, a]
                variance[side, k] += whitened[1, a] ** 2
    gains = np.full((len(inside.first), len(outside.first)), -math.inf)
    for i in range(len(inside.first)):
        for k in range(len(outside.first) if inside.last[i] >= 0 else 0):
            near = (place[0, i] - place[1, k]) ** 2 < _GATE * (variance[0, i] + variance[1, k])
            if outside.last[k] >= 0 and (near or i == k):
                together = _log_evidence(inside, i, outside, k, log_missed, root, whitened[0])
                gains[i, k] = together - score[0, i] - score[1, k]
    return gains


@kernel
def log_evidences(parts: Parts, log_missed: Array) -> Array:
    """Of each part, as an object of its own."""
    evidence, root, whitened = np.empty(len(parts.first)), np.empty((SIZE, SIZE)), np.empty(SIZE)
    for k in range(len(evidence)):
        evidence[k] = _log_evidence(parts, k, parts, -1, log_missed, root, whitened)
    return evidence


@inner
def _log_evidence(one: Parts, i: int, other: Parts, k: int, log_missed: Array, root: Array, whitened: Array) -> float:
    """For an object with one part, and another unless k is -1. What is the same in every partition is left out."""
    first, last = one.first[i], one.last[i]
    if k >= 0:
        first, last = min(first, other.first[k]), max(last, other.last[k])
    for a in range(SIZE):
        whitened[a] = one.weighted[i, a] + (other.weighted[k, a] if k >= 0 else 0.0)
        for b in range(a + 1):
            root[a, b] = (a == b) + one.information[i, a, b] + (other.information[k, a, b] if k >= 0 else 0.0)
    total = _LOG_BIRTH + log_missed[last + 1] - log_missed[first] - cholesky_in_place(root, SIZE)
    _whiten(root, whitened)
    for a in range(SIZE):
        total += whitened[a] ** 2 / 2
    return total


@inner
def _whiten(root: Array, vector: Array) -> None:
    for a in range(SIZE):
        for b in range(a):
            vector[a] -= root[a, b] * vector[b]
        vector[a] /= root[a, a]
