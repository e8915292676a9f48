"""Each cluster's association probabilities: direct if there is no conflict, exact while cheap, and BP beyond."""

import math
from typing import NamedTuple

import numpy as np

from ...schemas.settings import AssociationSettings
from ..kernels.arrays import Array, Index
from ..kernels.compilation import kernel
from .belief_propagation import bp_marginals
from .clusters import AssociationGraph, clusters_of, subgraph, transposed
from .jpda import cost_of, elimination_order, exact_marginals

METHODS = "direct", "jpda", "bp", "assignment"
DIRECT, JPDA, BP, ASSIGNMENT = range(4)
# In edges times states. Forced JPDA too gives way to BP, at about a second and 300 MB.
_EXACT_BUDGET = {"auto": 2.0**24, "assignment": 2.0**22, "jpda": 2.0**27, "bp": 0.0}
_NEGLIGIBLE = 1e-9, 1e-6, 1e-5, 1e-4, 1e-3


class Marginals(NamedTuple):
    probability: Array  # by edge
    offsets: Index  # the clusters' edges
    edges: Index
    method: Index  # by cluster


def marginals_of(graph: AssociationGraph, settings: AssociationSettings) -> Marginals:
    offsets, edges = clusters_of(graph)
    if len(edges) == len(offsets) - 1:  # nothing competes, and so the solvers need not be compiled
        return Marginals(1 / (1 + np.exp(-graph.log_ratio)), offsets, edges, np.full(len(edges), DIRECT))
    limits = _EXACT_BUDGET[settings.method], settings.bp_tolerance, settings.bp_max_iterations
    probability, method = _solve(graph, offsets, edges, *limits)
    if settings.method != "bp":
        for cluster in np.flatnonzero(method == BP).tolist():
            own = edges[offsets[cluster] : offsets[cluster + 1]]
            if (exact := _exact_after_pruning(subgraph(graph, own), probability[own], limits[0])) is not None:
                probability[own], method[cluster] = exact, JPDA
    return Marginals(probability, offsets, edges, method)


def _exact_after_pruning(graph: AssociationGraph, approximate: Array, budget: float) -> Array | None:
    """Most edges of a wide cluster are negligible. Without them it often falls into parts that are cheap."""
    for least in _NEGLIGIBLE:
        kept = np.flatnonzero(approximate > least)
        rest, probability = subgraph(graph, kept), np.zeros(len(approximate))
        offsets, edges = clusters_of(rest)
        probability[kept], method = _solve(rest, offsets, edges, budget, 1.0, 1)
        if not (method == BP).any():
            return probability
    return None


@kernel
def _solve(
    graph: AssociationGraph, offsets: Index, edges: Index, budget: float, tolerance: float, max_iterations: int
) -> tuple[Array, Index]:
    probability, method = np.empty(len(edges)), np.full(len(offsets) - 1, DIRECT, np.int64)
    for cluster in range(len(method)):
        own = edges[offsets[cluster] : offsets[cluster + 1]]
        one_track = one_tracklet = True
        total = 1.0
        for edge in own:
            one_track &= graph.track[edge] == graph.track[own[0]]
            one_tracklet &= graph.tracklet[edge] == graph.tracklet[own[0]]
            total += math.exp(graph.log_ratio[edge])
        if one_track or one_tracklet:
            for edge in own:
                probability[edge] = math.exp(graph.log_ratio[edge]) / total
            continue

        part = subgraph(graph, own)
        plan, other_plan = elimination_order(part), elimination_order(transposed(part))
        if cost_of(other_plan) < cost_of(plan):
            part, plan = transposed(part), other_plan
        if cost_of(plan) <= budget:
            solved, method[cluster] = exact_marginals(part, plan), JPDA
        else:
            solved, method[cluster] = bp_marginals(part, tolerance, max_iterations)[0], BP
        for k in range(len(own)):
            probability[own[k]] = solved[k]
    return probability, method
