"""Maximum-likelihood assignment (Pittelkau 2.4), and the next best ones by Murty's method (2.9)."""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import lap
import numpy as np

from ..kernels.arrays import Array, Index, Mask
from ..kernels.compilation import kernel
from .clusters import AssociationGraph

_FORBIDDEN = 1e7
_LARGEST_DENSE, _FEW_EDGES = 200 * 200, 12


class Assignment(NamedTuple):
    tracklet: Index  # of each track; -1 for a miss
    log_ratio: float


def best_assignment(graph: AssociationGraph) -> Assignment:
    if graph.tracks * graph.tracklets > _LARGEST_DENSE:
        return _solve_sparse(graph)
    return next(ranked_assignments(graph))


def ranked_assignments(graph: AssociationGraph) -> Iterator[Assignment]:
    """Every assignment, best first. Take the first m of it for the m best."""
    tie_break = itertools.count()
    waiting: list[tuple[float, int, Index, Array, int]] = []

    def offer(costs: Array, fixed: int) -> None:
        cost, columns = _solve(costs)
        if cost < _FORBIDDEN / 2:
            heapq.heappush(waiting, (cost, next(tie_break), columns, costs, fixed))

    offer(_costs(graph), 0)
    while waiting:
        cost, _, columns, costs, fixed = heapq.heappop(waiting)
        yield Assignment(np.where(columns < graph.tracklets, columns, -1), -cost)
        # What is left splits by the first track that chooses otherwise.
        for track in range(fixed, graph.tracks):
            chosen, kept = columns[track], costs[track, columns[track]]
            costs[track, chosen] = _FORBIDDEN
            offer(costs.copy(), track)
            costs[track] = _FORBIDDEN
            costs[track, chosen] = kept


def second_best_log_ratios(graph: AssociationGraph, best: Assignment) -> Array:
    """For each track, the log ratio of the best assignment in which it chooses otherwise."""
    costs, log_ratios = _costs(graph), np.empty(graph.tracks)
    for track, tracklet in enumerate(best.tracklet.tolist()):
        column = tracklet if tracklet >= 0 else graph.tracklets + track
        kept, costs[track, column] = costs[track, column], _FORBIDDEN
        log_ratios[track] = -_solve(costs)[0]
        costs[track, column] = kept
    return log_ratios


@kernel
def enumerate_small(
    graph: AssociationGraph, offsets: Index, edges: Index, clusters: Index, assigned: Mask, ambiguity: Array
) -> Mask:
    """Try every subset of the edges of those clusters that have few, and return which they were.

    It fills in the best assignment by edge, and by track the odds of the best in which the track differs.
    """
    done, total = np.zeros(len(clusters), np.bool_), np.zeros(1 << _FEW_EDGES)
    own_track = np.empty(_FEW_EDGES, np.int64)  # by edge, as a set of edges
    for k, cluster in enumerate(clusters):
        own = edges[offsets[cluster] : offsets[cluster + 1]]
        if len(own) > _FEW_EDGES:
            continue
        done[k], best = True, 0
        for i, edge in enumerate(own):
            own_track[i] = clashing = 0
            for j, other in enumerate(own):
                own_track[i] |= (graph.track[edge] == graph.track[other]) << j
                clashing |= own_track[i] | (graph.tracklet[edge] == graph.tracklet[other]) << j
            for rest in range(1 << i):
                total[rest | 1 << i] = -math.inf if rest & clashing else total[rest] + graph.log_ratio[edge]
                best = rest | 1 << i if total[rest | 1 << i] > total[best] else best
        for i, edge in enumerate(own):
            second = -math.inf
            for subset in range(1 << len(own)):
                second = max(second, total[subset] if (subset ^ best) & own_track[i] else -math.inf)
            assigned[edge], ambiguity[graph.track[edge]] = best >> i & 1, math.exp(second - total[best])
    return done


def _costs(graph: AssociationGraph) -> Array:
    costs = np.full((graph.tracks, graph.tracklets + graph.tracks), _FORBIDDEN)
    costs[graph.track, graph.tracklet] = -graph.log_ratio
    np.fill_diagonal(costs[:, graph.tracklets :], 0.0)
    return costs


def _solve(costs: Array) -> tuple[float, Index]:
    cost, columns, _ = lap.lapjv(costs, extend_cost=True)
    return cost, columns.astype(np.int64)


def sparse_problem(graph: AssociationGraph) -> tuple[int, Array, Index, Index]:
    """LAPMOD needs a square problem: each side gets the other's misses, joined by the transposed edges at no gain."""
    tracks, tracklets = np.arange(graph.tracks), np.arange(graph.tracklets)
    rows = np.concatenate([graph.track, tracks, graph.tracks + tracklets, graph.tracks + graph.tracklet])
    columns = np.concatenate([graph.tracklet, graph.tracklets + tracks, tracklets, graph.tracklets + graph.track])
    costs = np.full(len(rows), max(graph.log_ratio.max(), 0.0) + 1)
    costs[: len(graph.track)] -= graph.log_ratio
    size, order = graph.tracks + graph.tracklets, np.lexsort((columns, rows))
    starts = np.searchsorted(rows[order], np.arange(size + 1))
    return size, costs[order], starts, columns[order]


def _solve_sparse(graph: AssociationGraph) -> Assignment:
    chosen = lap.lapmod(*sparse_problem(graph), return_cost=False)[0][: graph.tracks]
    log_ratio = graph.log_ratio[chosen[graph.track] == graph.tracklet].sum()
    return Assignment(np.where(chosen < graph.tracklets, chosen, -1).astype(np.int64), float(log_ratio))
