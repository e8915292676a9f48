"""JPDA as Rutten et al. ran it, by visiting every joint event (their Eqs. 22 to 24). It is only a yardstick."""

import numpy as np

from ..processors.association.clusters import AssociationGraph
from ..processors.kernels.arrays import Array, group_by
from ..processors.kernels.compilation import kernel


@kernel
def enumerated_marginals(graph: AssociationGraph, most_events: int) -> Array:
    """Each edge's probability; NaN if there are more events than allowed."""
    offsets, edges = group_by(graph.track, graph.tracks)
    ratio, sums, total = np.exp(graph.log_ratio), np.zeros(len(edges)), 0.0
    # A track's choice runs from just before its edges, which is a miss, to the last of them.
    choice, weight = offsets[:-1] - 2, np.ones(graph.tracks + 1)
    taken, track = np.zeros(graph.tracklets, np.bool_), 0
    while track >= 0:
        if choice[track] >= offsets[track]:
            taken[graph.tracklet[edges[choice[track]]]] = False
        choice[track] += 1
        while offsets[track] <= choice[track] < offsets[track + 1] and taken[graph.tracklet[edges[choice[track]]]]:
            choice[track] += 1
        if choice[track] == offsets[track + 1]:
            choice[track] = offsets[track] - 2
            track -= 1
            continue
        weight[track + 1] = weight[track]
        if choice[track] >= offsets[track]:
            taken[graph.tracklet[edges[choice[track]]]] = True
            weight[track + 1] *= ratio[edges[choice[track]]]
        if track + 1 < graph.tracks:
            track += 1
            continue
        most_events -= 1
        if most_events < 0:
            return sums * np.nan
        total += weight[-1]
        for each in range(graph.tracks):
            if choice[each] >= offsets[each]:
                sums[edges[choice[each]]] += weight[-1]
    return sums / total
