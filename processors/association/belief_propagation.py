"""Approximate marginals by loopy belief propagation (Rutten et al., Eqs. 28 to 30). Exact on a tree."""

import math

import numpy as np

from ..kernels.arrays import Array, group_by
from ..kernels.compilation import kernel
from .clusters import AssociationGraph


@kernel
def bp_marginals(graph: AssociationGraph, tolerance: float, max_iterations: int) -> tuple[Array, int]:
    """Each edge's probability, and the iterations used. It stops when no probability moves by the tolerance."""
    count = len(graph.track)
    offsets, edges = group_by(graph.track, graph.tracks)
    ratio, tracklet = np.empty(count), np.empty(count, np.int64)
    for k in range(count):
        ratio[k], tracklet[k] = math.exp(graph.log_ratio[edges[k]]), graph.tracklet[edges[k]]
    back_offsets, back = group_by(tracklet, graph.tracklets)
    free, claim, others, belief = np.ones(count), np.empty(count), np.empty(count), np.zeros(count)

    # "All but one" is summed from both ends: taking one from the total would cancel to nothing when it dominates.
    iterations = 0
    while iterations < max_iterations:
        iterations += 1
        change = 0.0
        for track in range(graph.tracks):
            total = 1.0
            for k in range(offsets[track], offsets[track + 1]):
                others[k] = total
                total += ratio[k] * free[k]
            later, share = 0.0, 1 / total
            for k in range(offsets[track + 1] - 1, offsets[track] - 1, -1):
                claim[k] = ratio[k] / (others[k] + later)
                wanted = ratio[k] * free[k]
                later += wanted
                change, belief[k] = max(change, abs(wanted * share - belief[k])), wanted * share
        for column in range(graph.tracklets):
            total = 1.0
            for k in range(back_offsets[column], back_offsets[column + 1]):
                others[k] = total
                total += claim[back[k]]
            later = 0.0
            for k in range(back_offsets[column + 1] - 1, back_offsets[column] - 1, -1):
                edge = back[k]
                free[edge] = 1 / (others[k] + later)
                later += claim[edge]
                # Tracks and tracklets must agree too: with large ratios, beliefs can rest while messages still move.
                change = max(change, abs(claim[edge] / total - belief[edge]))
        if change < tolerance:
            break

    probability = np.empty(count)
    for column in range(graph.tracklets):
        total = 0.0
        for k in range(back_offsets[column], back_offsets[column + 1]):
            total += belief[back[k]]
        for k in range(back_offsets[column], back_offsets[column + 1]):
            probability[edges[back[k]]] = belief[back[k]] / max(total, 1.0)
    return probability, iterations
