"""The whole answer to an association problem: probabilities, the best assignment, and how ambiguous that is."""

import itertools
from typing import NamedTuple

import numpy as np

from ...schemas.settings import AssociationSettings
from ..kernels.arrays import Array, Index, Mask
from ..kernels.compilation import kernel
from .assignment import best_assignment, enumerate_small, ranked_assignments, second_best_log_ratios
from .clusters import AssociationGraph, bounded, subgraph
from .marginals import ASSIGNMENT, DIRECT, Marginals, marginals_of

_CLEAR = 0.01  # with less doubt than this in a whole cluster, each track's likeliest choice is the best assignment
_MAX_SOLVED_AGAIN = 40  # tracks; a larger cluster takes its ambiguity from the marginals


class AssociationSolution(NamedTuple):
    probability: Array  # by edge
    weight: Array  # by edge, for the orbits: the probability, or 0 and 1 when assignment is forced
    assigned: Mask  # by edge: in the best assignment
    ambiguity: Array  # by track: the likelihood of the runner-up over the best (Pittelkau, Eq. 58)
    method: Index  # by cluster


def solve_association(
    graph: AssociationGraph, settings: AssociationSettings, *, per_track: bool = True
) -> AssociationSolution:
    """A track's runner-up is the best assignment in which it differs; or, if not `per_track`, its cluster's second."""
    graph = bounded(graph)
    probability, offsets, edges, method = marginals = marginals_of(graph, settings)
    forced = settings.method == "assignment"
    assigned, ambiguity, unclear = _by_marginals(graph, marginals, forced)
    if per_track and len(unclear):
        unclear = unclear[~enumerate_small(graph, offsets, edges, unclear, assigned, ambiguity)]
    for number in unclear.tolist():
        own = edges[offsets[number] : offsets[number + 1]]
        part = subgraph(graph, own)
        best = best_assignment(part)
        assigned[own] = best.tracklet[part.track] == part.tracklet
        if part.tracks > _MAX_SOLVED_AGAIN or part.tracklets > 10 * _MAX_SOLVED_AGAIN:
            theta = _ambiguity(_doubt(part, probability[own], assigned[own]))
        elif per_track:
            theta = np.exp(np.minimum(second_best_log_ratios(part, best) - best.log_ratio, 0.0))
        else:
            _, second = itertools.islice(ranked_assignments(part), 2)
            theta = np.full(part.tracks, np.exp(min(second.log_ratio - best.log_ratio, 0.0)))
        ambiguity[graph.track[own]] = theta[part.track]
    if forced:
        method[method != DIRECT] = ASSIGNMENT
    return AssociationSolution(
        probability, assigned.astype(np.float64) if forced else probability, assigned, ambiguity, method
    )


@kernel
def _by_marginals(graph: AssociationGraph, marginals: Marginals, forced: bool) -> tuple[Mask, Array, Index]:
    """The best assignment and its ambiguity as the marginals suggest them, and the clusters that need more."""
    probability, offsets, edges, method = marginals
    assigned, unclear, count = np.zeros(len(edges), np.bool_), np.empty(len(method), np.int64), 0
    for cluster in range(len(method)):
        top = edges[offsets[cluster]]
        for edge in edges[offsets[cluster] : offsets[cluster + 1]]:
            assigned[edge] = method[cluster] != DIRECT and probability[edge] > 0.5
            top = edge if graph.log_ratio[edge] > graph.log_ratio[top] else top
        # With no conflict the best assignment is the likeliest edge, or none, and marginals are in the joint ratios.
        assigned[top] |= method[cluster] == DIRECT and graph.log_ratio[top] > 0
    doubt = _doubt(graph, probability, assigned)
    for cluster in range(len(method)):
        total, own = 0.0, edges[offsets[cluster] : offsets[cluster + 1]]
        for edge in own:
            total += doubt[graph.track[edge]]
        if len(own) > 1 and (total > _CLEAR or (forced and method[cluster] != DIRECT)):
            unclear[count], count = cluster, count + 1
    return assigned, _ambiguity(doubt), unclear[:count]


@kernel
def _doubt(graph: AssociationGraph, probability: Array, assigned: Mask) -> Array:
    """For each track, the probability against what it was assigned."""
    doubt = np.zeros(graph.tracks)
    for edge, track in enumerate(graph.track):
        doubt[track] += probability[edge]
    for edge, track in enumerate(graph.track):
        doubt[track] = 1 - probability[edge] if assigned[edge] else doubt[track]
    return doubt


@kernel
def _ambiguity(doubt: Array) -> Array:
    """The odds against, up to one."""
    odds = np.empty(len(doubt))
    for track, against in enumerate(doubt):
        odds[track] = max(against, 0.0) / (1 - against) if against < 0.5 else 1.0
    return odds
