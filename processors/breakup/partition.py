"""A partition of a formation's returns into members, and the moves that improve it.

The main move cuts every member's returns into those of some scans and the rest, and joins the parts again by the best
assignment. What a scan's returns have in common is estimated beside them, so that a sensor's bias or an error of the
force model moves the whole formation, and confuses nobody.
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
from ..kernels.linalg import squares
from .member_evidence import SIZE, UNSOLVED, joining_gains, log_evidences, parts_of
from .relinking import relinked

_DETECTION = 0.9  # in a scan that has as many returns as most
_BLURS = 2.0, 0.8, 0.3, 0.0  # in sigmas of a scan's own offset
_SHIFTS = np.linspace(-1, 1, 25)  # of an offset that is searched for
_SOME, _NEARLY_ALL = 0.4, 0.8  # of a visit's scans, for a tracklet to count; and of the objects, for a visit to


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
    visit: Index  # by scan: the number of its run of scans with no gap
    shift_rad: Array  # by scan: how far along the track its offset may be from what is expected, after a gap


class Partition:
    def __init__(self, problem: Problem, member: Index) -> None:
        self.problem, self.member = problem, _renumbered(member)
        counts = np.bincount(problem.scan)
        self.detection = _DETECTION * np.minimum(counts / np.percentile(counts, 75), 1.0)
        self._log_missed = np.append(0.0, np.cumsum(np.log1p(-self.detection)))
        self._information_as_measured = problem.by_state.transpose(0, 2, 1) @ problem.by_state
        self._information = self._information_as_measured.copy()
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
            others = parts_of(self.member, problem.scan, ~chosen, self._information, self._weighted)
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

    def relink(self, first_visit: int) -> float:
        problem = self.problem
        given = problem.scan, problem.visit, self._information, self._weighted, problem.longitude, self._log_missed
        member, gain = relinked(self.member, *given, first_visit)
        self.member = _renumbered(member)
        return gain

    def blur_all(self, blur: float) -> None:
        """Take so many sigmas of each scan's own offset as noise, until the offsets are fitted again."""
        for scan, offset in enumerate(self._offsets):
            self._blur(scan, offset, blur)

    def attendance(self) -> Array:
        """By member: its returns, as a share of those that an object would have had."""
        return np.bincount(self.member) / self.detection.sum()

    def log_likelihood(self) -> float:
        """At the best offsets."""
        self.fit_offsets()
        problem, everything = self.problem, np.ones(len(self._offsets), bool)
        parts = parts_of(self.member, problem.scan, everything, self._information, self._weighted)
        left = problem.measured - (problem.by_offset @ self._offsets[problem.scan, :, None])[:, :, 0]
        sigma = np.sqrt(problem.offset_covariance.diagonal())
        offsets = self._offsets.ravel() / sigma
        chi2 = (left**2).sum() + offsets @ np.linalg.solve(problem.offset_covariance / np.outer(sigma, sigma), offsets)
        return float(log_evidences(parts, self._log_missed).sum() - chi2 / 2)

    def link_by_rank(self) -> None:
        """Join the visits' tracklets in their order along the track. Few links are right, but the offsets will be."""
        problem, everything = self.problem, np.ones(len(self._offsets), bool)
        tracklet = _renumbered(self.member * len(everything) + problem.visit[problem.scan])
        parts = parts_of(tracklet, problem.scan, everything, self._information, self._weighted)
        state = np.linalg.solve(np.eye(SIZE) + parts.information, parts.weighted[:, :, None])[:, :, 0]
        order, visit = np.argsort((state * problem.longitude[parts.first]).sum(axis=1)), problem.visit[parts.first]
        order = order[(np.bincount(tracklet) >= _SOME * np.bincount(problem.visit)[visit])[order]]
        objects = int(np.median(np.bincount(visit[order])))
        label = objects + np.arange(len(visit))
        for own in (order[visit[order] == number] for number in range(problem.visit[-1] + 1)):
            if len(own) > _NEARLY_ALL * objects:
                rank, first = np.unique(np.linspace(0, objects - 1, len(own)).round(), return_index=True)
                label[own[first]] = rank
        self.member = _renumbered(label[tracklet])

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
        """Least squares for the offsets, with the members' states eliminated. Returns those, as in a solution."""
        problem, scans, own = self.problem, len(self._offsets), np.flatnonzero(self.member != UNSOLVED)
        self._information = self._information_as_measured.copy()
        count, scan, member = self.member.max() + 1, problem.scan[own], self.member[own]
        parts = parts_of(self.member, problem.scan, np.ones(scans, bool), self._information, self._weighted_as_measured)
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
        inside, outside = (parts_of(*given, scans, self._information, self._weighted) for scans in (chosen, ~chosen))
        return joining_gains(inside, outside, self._log_missed, self.problem.longitude[chosen.argmax()])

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
