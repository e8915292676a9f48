"""The whole answer to an association problem: probabilities, the best assignment, and how ambiguous that is."""

import itertools
from typing import NamedTuple

import numpy as np

from ...schemas.settings import AssociationSettings
from ..kernels.arrays import Array, Index, Mask, best_in_group, owners_of, sum_by
from .assignment import best_assignment, enumerate_small, ranked_assignments, second_best_log_ratios
from .clusters import AssociationGraph, bounded, subgraph
from .marginals import ASSIGNMENT, DIRECT, marginals_of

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
    probability, offsets, edges, method = marginals_of(graph, settings)
    cluster = np.empty(len(edges), np.int64)
    cluster[edges] = owners_of(offsets)

    # With no conflict the best assignment is the likeliest edge, or none, and marginals are in the joint ratios.
    top = best_in_group(cluster, graph.log_ratio, len(method))
    direct = (method == DIRECT)[cluster]
    assigned = np.where(direct, (top[cluster] == np.arange(len(edges))) & (graph.log_ratio > 0), probability > 0.5)
    ambiguity, doubt = _ambiguity_by_marginals(graph, probability, assigned)
    cluster_doubt = sum_by(cluster, doubt[graph.track], len(method))

    forced = settings.method == "assignment"
    contested = np.diff(offsets) > 1
    unclear = np.flatnonzero(contested & ((cluster_doubt > _CLEAR) | (forced & (method != DIRECT))))
    if per_track and len(unclear):
        unclear = unclear[~enumerate_small(graph, offsets, edges, unclear, assigned, ambiguity)]
    for number in unclear.tolist():
        own = edges[offsets[number] : offsets[number + 1]]
        part = subgraph(graph, own)
        best = best_assignment(part)
        assigned[own] = best.tracklet[part.track] == part.tracklet
        if part.tracks > _MAX_SOLVED_AGAIN or part.tracklets > 10 * _MAX_SOLVED_AGAIN:
            theta = _ambiguity_by_marginals(part, probability[own], assigned[own])[0]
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


def _ambiguity_by_marginals(graph: AssociationGraph, probability: Array, assigned: Mask) -> tuple[Array, Array]:
    """For each track: the odds against what it was assigned, up to one, and the probability against."""
    chosen = 1 - sum_by(graph.track, probability, graph.tracks)
    chosen[graph.track[assigned]] = probability[assigned]
    doubt = np.clip(1 - chosen, 0.0, 1.0)
    return doubt / np.maximum(chosen, 0.5) * (doubt < 0.5) + (doubt >= 0.5), doubt
