"""Association for objects that fly closer together than one return can tell apart, as after a deployment.

A filter must decide each scan before the orbits are known. Here all the returns of the last passes are sorted at once.
The objects' motion about their parent is linear, so a set of returns has a marginal likelihood in closed form. One
move improves the partition: cut every object's returns into those of some scans and the rest, and join the parts
again by the best assignment. What a scan's returns have in common is estimated beside it, so that a sensor's bias or
an error of the force model moves the whole formation, and confuses nobody.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from ..association.belief_propagation import bp_marginals
from ..association.clusters import AssociationGraph, bounded
from ..astro.elements import LONGITUDE
from ..kernels.arrays import Array, Index, Mask
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import cholesky_in_place, squares

UNSOLVED = -1
SIZE = 7  # of an object's state: its elements and its drag
_LOG_BIRTH = math.log(0.05)  # objects that begin in a scan, strays included
_DETECTION = 0.9  # in a scan that has as many returns as most
_GATE = 30.0
_MOST_SWEEPS, _MOST_RETRIED = 4, 12
_BLURS = 2.0, 0.8, 0.3, 0.0  # in sigmas of a scan's own offset
_SHIFTS = np.linspace(-1, 1, 25)  # of an offset that is searched for


class Problem(NamedTuple):
    """A return of an object whose state is u ~ N(0, I) says that by_state u + by_offset c = measured + unit noise.

    c is its scan's common offset in elements. Scans are in order of time.
    """

    scan: Index
    by_state: Array
    by_offset: Array
    measured: Array
    offset_covariance: Array  # of all the scans' offsets, stacked
    own_root: Array  # by scan: of the part that is its own. The last column is the direction that it measures best.
    longitude: Array  # by scan: an object's, per unit of u
    shift_rad: Array  # by scan: how far along the track its offset may be from what is expected, after a gap


class FormationSolution(NamedTuple):
    member: Index  # by return, as is the next
    probability: Array
    mean: Array  # of u, by member
    covariance: Array
    relative_covariance: Array  # without the error that all share
    attendance: Array  # by member: its returns, as a share of those that an object would have had


class _Parts(NamedTuple):
    """Sums over some of each member's returns."""

    information: Array
    weighted: Array
    first: Index  # scan; past the last if it has none
    last: Index


def solved(problem: Problem, member: Index) -> FormationSolution:
    """Carry on from an earlier solution's members."""
    partition, rng = _Partition(problem, member), np.random.default_rng(len(member))
    scans = np.arange(len(problem.longitude))
    partition.fit_offsets()
    for scan in np.unique(problem.scan[member == UNSOLVED]).tolist():
        partition.add(scan)
        pass_start = np.flatnonzero(problem.shift_rad[: scan + 1]).max(initial=0)
        for back in sorted({pass_start, max(scan - 2, 0), max(scan - 1, 0)}):
            partition.rejoin(scans == back)
            partition.rejoin(scans >= back)
    for scan in partition.poorly_fitted()[-_MOST_RETRIED:]:
        partition.add(scan)
    for _ in range(_MOST_SWEEPS):
        partition.fit_offsets()
        gain = 0.0
        for scan in scans.tolist():
            for chosen in (scans == scan, scans >= scan, (scans >= scan) ^ (scans >= rng.integers(len(scans)))):
                gain += partition.rejoin(chosen)
        if gain < 1.0:
            break
    states = partition.fit_offsets()
    attendance = np.bincount(partition.member) / partition.detection.sum()
    return FormationSolution(partition.member, partition.probabilities(), *states, attendance)


class _Partition:
    def __init__(self, problem: Problem, member: Index) -> None:
        self.problem, self.member = problem, _renumbered(member)
        counts = np.bincount(problem.scan)
        self.detection = _DETECTION * np.minimum(counts / np.percentile(counts, 75), 1.0)
        self._log_missed = np.append(0.0, np.cumsum(np.log1p(-self.detection)))
        self._information = problem.by_state.transpose(0, 2, 1) @ problem.by_state
        self._coupling = problem.by_state.transpose(0, 2, 1) @ problem.by_offset
        self._weighted_as_measured = np.einsum("jik,ji->jk", problem.by_state, problem.measured)
        self._offsets, self._weighted = np.zeros((len(counts), 6)), self._weighted_as_measured.copy()

    def add(self, scan: int) -> None:
        """Afresh. Its offset is not known yet, so its returns are blurred at first, and then less and less."""
        own, root = self.problem.scan == scan, self.problem.own_root[scan]
        self.member[own] = UNSOLVED
        self.member = _renumbered(self.member)
        self.fit_offsets()
        self.member[own] = self.member.max() + 1 + np.arange(own.sum())
        if widest_rad := self.problem.shift_rad[scan]:
            self._search(scan, np.outer(widest_rad * _SHIFTS**3, np.eye(6)[LONGITUDE]), _BLURS[0])
        expected = self._offsets[scan].copy()
        self._sharpen(scan, expected, _BLURS)
        if scan in self.poorly_fitted():  # in the direction that it measures best, it may have locked on wrongly
            self._search(scan, np.outer(3 * _SHIFTS, root[:, -1]), _BLURS[-2] / 2)
            self._sharpen(scan, expected, _BLURS[-1:] * 2)

    def _search(self, scan: int, shifts: Array, blur: float) -> None:
        gains = []
        for offset in self._offsets[scan] + shifts:
            self._blur(scan, offset, blur)
            gains.append(self._best_joins(np.arange(len(self._offsets)) == scan)[2])
        self._offsets[scan] += shifts[np.argmax(gains)]

    def _sharpen(self, scan: int, expected: Array, blurs: tuple[float, ...]) -> None:
        """Assign the scan's returns and fit its offset in turn, with the members as the other scans have them."""
        problem, chosen = self.problem, np.arange(len(self._offsets)) == scan
        own, root = problem.scan == scan, _BLURS[0] * problem.own_root[scan]
        by_state, by_offset = problem.by_state[own], problem.by_offset[own] @ root
        measured = (problem.measured[own] - problem.by_offset[own] @ expected)[:, :, None]
        for blur in blurs:
            self._blur(scan, self._offsets[scan], blur)
            self.rejoin(chosen)
            others = _parts(self.member, problem.scan, ~chosen, self._information, self._weighted)
            gain = by_state @ np.linalg.inv(np.eye(SIZE) + others.information[self.member[own]])
            weighting = np.linalg.solve(np.eye(6) + gain @ by_state.transpose(0, 2, 1), by_offset).transpose(0, 2, 1)
            weighted = (weighting @ (measured - gain @ others.weighted[self.member[own], :, None])).sum(axis=0)
            shift = np.linalg.solve(np.eye(6) + (weighting @ by_offset).sum(axis=0), weighted)
            self._offsets[scan] = expected + root @ shift[:, 0]
        self._blur(scan, self._offsets[scan], 0.0)

    def poorly_fitted(self) -> list[int]:
        """The scans in which many returns are of members that have few."""
        member, scan = self.member[self.member != UNSOLVED], self.problem.scan[self.member != UNSOLVED]
        stray = (sizes := np.bincount(member)[member]) < np.percentile(sizes, 75) / 3
        return np.flatnonzero(np.bincount(scan, stray) > 0.1 * np.bincount(scan)).tolist()

    def rejoin(self, chosen: Mask) -> float:
        """Cut the chosen scans' returns from the others. Returns the gain in log-likelihood."""
        inside, outside, total, before = self._best_joins(chosen)
        count, moving = self.member.max() + 1, chosen[self.problem.scan] & (self.member != UNSOLVED)
        if total <= before + 1e-6:
            return 0.0
        joined = count + np.arange(count)
        joined[inside] = outside
        self.member[moving] = joined[self.member[moving]]
        self.member = _renumbered(self.member)
        return total - before

    def probabilities(self) -> Array:
        """That each return is its member's, given all the other scans."""
        probability = np.zeros(len(self.member))
        for scan in range(len(self._offsets)):
            gains, own = self._gains(np.arange(len(self._offsets)) == scan), self.problem.scan == scan
            inside, outside = np.nonzero(gains > -10.0)
            graph = bounded(AssociationGraph(inside.copy(), outside.copy(), gains[inside, outside], *gains.shape))
            stays = np.zeros(len(gains))
            stays[inside[inside == outside]] = bp_marginals(graph, 1e-3, 100)[0][inside == outside]
            probability[own] = stays[self.member[own]]
        return probability

    def fit_offsets(self) -> tuple[Array, Array, Array]:
        """Least squares for the offsets, with the members' states eliminated. Returns those, as in `Solution`."""
        problem, scans, own = self.problem, len(self._offsets), np.flatnonzero(self.member != UNSOLVED)
        count, scan, member = self.member.max() + 1, problem.scan[own], self.member[own]
        parts = _parts(self.member, problem.scan, np.ones(scans, bool), self._information, self._weighted_as_measured)
        whitening = np.linalg.inv(np.linalg.cholesky(np.eye(SIZE) + parts.information))
        coupling = np.zeros((count, SIZE, scans, 6))
        coupling[member, :, scan] = whitening[member] @ self._coupling[own]
        stacked, state = coupling.reshape(count * SIZE, 6 * scans), (whitening @ parts.weighted[:, :, None]).ravel()

        information, weighted = np.zeros((scans, 6, 6)), np.zeros((scans, 6))
        by_offset = problem.by_offset[own].transpose(0, 2, 1)
        np.add.at(information, scan, by_offset @ problem.by_offset[own])
        np.add.at(weighted, scan, (by_offset @ problem.measured[own, :, None])[:, :, 0])
        normal = block_diag(*information) - stacked.T @ stacked
        covariance = np.linalg.solve(np.eye(6 * scans) + problem.offset_covariance @ normal, problem.offset_covariance)
        offsets = covariance @ (weighted.ravel() - stacked.T @ state)
        self._offsets = offsets.reshape(scans, 6)
        self._weighted = self._weighted_as_measured - (self._coupling @ self._offsets[problem.scan, :, None])[:, :, 0]

        back, each = whitening.transpose(0, 2, 1), stacked.reshape(count, SIZE, 6 * scans)
        mean = (back @ (state - stacked @ offsets).reshape(count, SIZE, 1))[:, :, 0]
        shared = (stacked @ covariance).reshape(each.shape) @ each.transpose(0, 2, 1)
        return mean, back @ (np.eye(SIZE) + shared) @ whitening, back @ whitening

    def _blur(self, scan: int, offset: Array, blur: float) -> None:
        own = self.problem.scan == scan
        by_state, by_offset = self.problem.by_state[own], self.problem.by_offset[own]
        noise = np.eye(6) + squares(blur * by_offset @ self.problem.own_root[scan])
        weighting = np.linalg.solve(noise, by_state).transpose(0, 2, 1)
        self._information[own] = weighting @ by_state
        self._weighted[own] = (weighting @ (self.problem.measured[own] - by_offset @ offset)[:, :, None])[:, :, 0]

    def _gains(self, chosen: Mask) -> Array:
        given = self.member, self.problem.scan
        inside, outside = (_parts(*given, scans, self._information, self._weighted) for scans in (chosen, ~chosen))
        return _joining_gains(inside, outside, self._log_missed, self.problem.longitude[chosen.argmax()])

    def _best_joins(self, chosen: Mask) -> tuple[Index, Index, float, float]:
        """The pairs of parts and their gain; and that of the pairs as they stand."""
        gains = self._gains(chosen)
        inside, outside = linear_sum_assignment(np.maximum(gains, 0.0), maximize=True)
        good, standing = gains[inside, outside] > 0, gains.diagonal()
        return inside[good], outside[good], gains[inside, outside][good].sum(), standing[standing > -math.inf].sum()


def _renumbered(member: Index) -> Index:
    present = np.bincount(member + 1, minlength=1) > 0
    present[0] = False
    return (np.cumsum(present) - 1)[member + 1]


@kernel
def _parts(member: Index, scan: Index, chosen: Mask, information: Array, weighted: Array) -> _Parts:
    count = member.max() + 1
    parts = _Parts(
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
def _joining_gains(inside: _Parts, outside: _Parts, log_missed: Array, longitude: Array) -> Array:
    """By pair of parts: the log of the odds that they are one object. Those far apart in longitude are not tried."""
    count, root, whitened = len(inside.first), np.empty((SIZE, SIZE)), np.empty((2, SIZE))
    score, place, variance = np.zeros((2, count)), np.zeros((2, count)), np.zeros((2, count))
    for side, parts in enumerate((inside, outside)):
        for k in range(count):
            if parts.last[k] < 0:
                continue
            score[side, k] = _log_evidence(parts, k, parts, -1, log_missed, root, whitened[0])
            for a in range(SIZE):
                whitened[1, a] = longitude[a]
            _whiten(root, whitened[1])
            for a in range(SIZE):
                place[side, k] += whitened[0, a] * whitened[1, a]
                variance[side, k] += whitened[1, a] ** 2
    gains = np.full((count, count), -math.inf)
    for i in range(count):
        for k in range(count if inside.last[i] >= 0 else 0):
            near = (place[0, i] - place[1, k]) ** 2 < _GATE * (variance[0, i] + variance[1, k])
            if outside.last[k] >= 0 and (near or i == k):
                together = _log_evidence(inside, i, outside, k, log_missed, root, whitened[0])
                gains[i, k] = together - score[0, i] - score[1, k]
    return gains


@inner
def _log_evidence(one: _Parts, i: int, other: _Parts, k: int, log_missed: Array, root: Array, whitened: Array) -> float:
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
