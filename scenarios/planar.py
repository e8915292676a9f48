"""Bryant's linear scenes: objects in a square, with state x, y, vx, vy in metres and seconds, scanned once a second."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..processors.breakup.candidates import Candidates, PairUpdates
from ..processors.estimation.mixtures import Mixtures, joined, single_gaussians
from ..processors.kernels.arrays import Array, Index
from ..processors.kernels.linalg import roots_of, squares

SCANS, HALF_SIDE_M, NOISE_M = 100, 1000.0, 10.0
COASTING = np.eye(4) + np.eye(4, k=2)
_GATE = 25.0


class Course(NamedTuple):
    """An object that is there from scan `first` to `last`, at a steady velocity."""

    first: int
    last: int
    position_m: Array
    velocity_m_s: Array

    def state(self, scan: int) -> Array:
        return np.concatenate([self.position_m + (scan - self.first) * self.velocity_m_s, self.velocity_m_s])


class Rows(NamedTuple):
    """Candidates, before they meet a scan."""

    mixtures: Mixtures
    parent_component: Index
    propagated_root: Array


class LinearScene(NamedTuple):
    acceleration_m_s2: float
    detection: float
    clutter: float  # returns a scan
    gate: float = _GATE

    def measure(self, states: Array, rng: np.random.Generator) -> Array:
        seen = states[rng.random(len(states)) < self.detection, :2]
        false = rng.uniform(-HALF_SIDE_M, HALF_SIDE_M, (rng.poisson(self.clutter), 2))
        return np.vstack([seen + rng.normal(0, NOISE_M, seen.shape), false])

    def survivors(self, mixtures: Mixtures) -> Rows:
        push = self.acceleration_m_s2 * np.vstack([np.eye(2) / 2, np.eye(2)])  # Eq. 4.29
        return moved(mixtures, COASTING, np.zeros((len(mixtures.weight), 1, 4)), squares(push))

    def candidates(self, parts: Sequence[Rows], measured: Array) -> Candidates:
        mixtures = joined([part.mixtures for part in parts])
        seen = mixtures.root[:, :2]  # the measurement, by v
        innovation = squares(seen) + NOISE_M**2 * np.eye(2)
        reach = np.sqrt(self.gate * innovation[:, 0, 0])
        component, measurement = np.nonzero(np.abs(measured[:, 0] - mixtures.mean[:, :1]) < reach[:, None])
        inverse, residual = np.linalg.inv(innovation), measured[measurement] - mixtures.mean[component, :2]
        weighted = np.einsum("pij,pj->pi", inverse[component], residual)
        chi2 = (weighted * residual).sum(axis=1)
        gated = chi2 < self.gate
        component, measurement = component[gated], measurement[gated]
        log_peak = math.log(self.detection * (2 * HALF_SIDE_M) ** 2 / self.clutter / math.tau)
        fits = PairUpdates(
            component,
            measurement,
            log_peak - (np.log(np.linalg.det(innovation[component])) + chi2[gated]) / 2,
            np.einsum("pij,pi->pj", seen[component], weighted[gated]),
            roots_of(np.eye(4) - seen.transpose(0, 2, 1) @ inverse @ seen)[component],
        )
        origin, propagated_root = (
            np.concatenate([p.parent_component for p in parts]),
            np.concatenate([p.propagated_root for p in parts]),
        )
        return Candidates(mixtures, origin, propagated_root, np.full(len(origin), self.detection), fits, len(measured))


def moved(mixtures: Mixtures, transition: Array, deviations: Array, noise: Array) -> Rows:
    """Each component becomes one for each of its `deviations`, which share its weight (Eq. 4.15)."""
    ways = deviations.shape[1]
    origin, propagated_root = np.repeat(np.arange(len(deviations)), ways), transition @ mixtures.root
    mean = ((mixtures.mean @ transition.T)[:, None] + deviations).reshape(-1, 4)
    root = roots_of(squares(propagated_root) + noise)[origin]
    return Rows(
        Mixtures(mixtures.offsets * ways, mixtures.weight[origin] / ways, mean, root), origin, propagated_root[origin]
    )


def births(means: Array, sigmas: Array) -> Rows:
    roots = np.tile(np.diag(sigmas), (len(means), 1, 1))
    return Rows(single_gaussians(means, roots), np.full(len(means), -1), np.zeros(roots.shape))


def states_at(courses: Sequence[Course], scan: int) -> Array:
    return np.array([one.state(scan) for one in courses if one.first <= scan <= one.last]).reshape(-1, 4)
