"""Association for objects that fly closer together than one return can tell apart, as after a deployment.

A filter must decide each scan before the orbits are known. Here all the returns of the last passes are sorted at once,
by a local search. If that leaves many objects in pieces, it is annealed.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index
from .member_evidence import UNSOLVED
from .partition import Partition, Problem

_MOST_SWEEPS, _MOST_RETRIED = 4, 12
_ANNEALING = 4.0, 4.0, 2.0, 2.0, 1.0, 1.0, 0.5, 0.5, 0.2  # blurs
_WHOLE = 0.75  # the attendance of a member that is a whole object
_IN_PIECES, _LOST = 0.03, 0.2  # shares of the returns that are of other members


class FormationSolution(NamedTuple):
    member: Index  # by return, as is the next
    probability: Array
    mean: Array  # of u, by member
    covariance: Array
    relative_covariance: Array  # without the error that all share
    attendance: Array  # by member: its returns, as a share of those that an object would have had


def solved(problem: Problem, member: Index) -> FormationSolution:
    """Carry on from an earlier solution's members."""
    partition, rng = Partition(problem, member), np.random.default_rng(len(member))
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
    _improve(partition, rng)
    if problem.visit[-1] > 1 and (in_pieces := (partition.attendance() < _WHOLE)[partition.member].mean()) > _IN_PIECES:
        annealed = Partition(problem, partition.member)
        _anneal(annealed, rng, afresh=in_pieces > _LOST)
        partition = max(partition, annealed, key=Partition.log_likelihood)
    states = partition.fit_offsets()
    return FormationSolution(partition.member, partition.probabilities(), *states, partition.attendance())


def _improve(partition: Partition, rng: np.random.Generator) -> None:
    scans = np.arange(len(partition.problem.visit))
    for _ in range(_MOST_SWEEPS):
        partition.fit_offsets()
        gain = _relink(partition, rng)
        for scan in scans.tolist():
            for chosen in (scans == scan, scans >= scan, (scans >= scan) ^ (scans >= rng.integers(len(scans)))):
                gain += partition.rejoin(chosen)
        if gain < 1.0:
            break


def _anneal(partition: Partition, rng: np.random.Generator, *, afresh: bool) -> None:
    """Wrong links between visits bias their offsets, which then hold the links in place. Blurring frees both."""
    visit = partition.problem.visit
    if afresh:
        partition.fit_offsets()
        partition.link_by_rank()
    for blur in _ANNEALING:
        partition.fit_offsets()
        partition.blur_all(blur)
        _relink(partition, rng)
        for number in range(visit[-1] + 1):
            partition.rejoin(visit == number)
            partition.rejoin(visit >= number)
    _improve(partition, rng)


def _relink(partition: Partition, rng: np.random.Generator) -> float:
    last = int(partition.problem.visit[-1])
    return partition.relink(last) + partition.relink(int(rng.integers(last + 1)))
