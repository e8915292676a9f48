"""Exact JPDA beside pyehm, and belief propagation beside lap's sparse assignment."""

import timeit
from argparse import Namespace
from collections.abc import Callable, Iterator

import lap
import numpy as np
from pyehm.core import EHM2
from scipy.spatial import KDTree

from skyledger.processors.association.assignment import sparse_problem
from skyledger.processors.association.belief_propagation import bp_marginals
from skyledger.processors.association.clusters import AssociationGraph, clusters_of
from skyledger.processors.association.marginals import marginals_of
from skyledger.schemas.settings import AssociationSettings


def best_s(job: Callable[[], object], repeats: int) -> float:
    job()
    return min(timeit.repeat(job, number=1, repeat=repeats))


def run(arguments: Namespace) -> Iterator[str]:
    rng, settings, repeats = np.random.default_rng(0), AssociationSettings(), 1 if arguments.quick else 20
    size = 10
    log_ratio = rng.normal(2, 2, (size, size))
    track, tracklet = np.indices(log_ratio.shape).reshape(2, -1)
    dense = AssociationGraph(track, tracklet, log_ratio.ravel(), size, size)
    likelihood = np.column_stack([np.ones(size), np.exp(log_ratio)])
    ours_s = best_s(lambda: marginals_of(dense, settings), 10 * repeats)
    theirs_s = best_s(lambda: EHM2().run(np.ones(likelihood.shape, np.int32), likelihood), repeats)
    yield (
        f"exact JPDA, dense 10x10: {1e3 * ours_s:.3f} ms; pyehm {1e3 * theirs_s:.1f} ms; "
        f"{theirs_s / ours_s:.0f} times faster"
    )

    graph = _crowd(1000, rng)
    iterations = bp_marginals(graph, settings.bp_tolerance, settings.bp_max_iterations)[1]
    ours_s = best_s(lambda: bp_marginals(graph, settings.bp_tolerance, settings.bp_max_iterations), repeats)
    problem = sparse_problem(graph)
    theirs_s = best_s(lambda: lap.lapmod(*problem, return_cost=False), repeats)
    yield (
        f"BP, one cluster of 1,000 tracks and {len(graph.track):,} edges, "
        f"{iterations} iterations: {1e3 * ours_s:.1f} ms; "
        f"lap {1e3 * theirs_s:.1f} ms; as long as {ours_s / theirs_s:.1f} assignments"
    )


def _crowd(tracks: int, rng: np.random.Generator) -> AssociationGraph:
    """Objects in a plane, some three sigmas apart, among a tenth as many false alarms."""
    side, detection = 3 * np.sqrt(tracks), 0.9
    predicted = rng.uniform(0, side, (tracks, 2))
    seen = (predicted + rng.normal(size=predicted.shape))[rng.random(tracks) < detection]
    measured = np.vstack([seen, rng.uniform(0, side, (tracks // 10, 2))])
    pairs = KDTree(predicted).sparse_distance_matrix(KDTree(measured), 6.0, output_type="ndarray")
    clutter = tracks / 10 / side**2
    log_ratio = np.log(detection / ((1 - detection) * clutter * 2 * np.pi)) - pairs["v"] ** 2 / 2
    graph = AssociationGraph(pairs["i"].astype(np.int64), pairs["j"].astype(np.int64), log_ratio, tracks, len(measured))
    assert len(clusters_of(graph)[0]) == 2, "the crowd is not one cluster"
    return graph
