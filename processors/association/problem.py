"""From a scan's matches to its association problem: one edge for each track and tracklet that may belong together."""

import math
from typing import NamedTuple

import numpy as np

from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Mask, best_in_group
from ..kernels.compilation import kernel
from .clusters import AssociationGraph
from .fine_gate import GatedPairs

_MIN_LOG_RATIO = -14.0
_MAX_TEMPERING = 3.0  # nats


class Edges(NamedTuple):
    """The first three are by edge, in order of track; the rest by match."""

    track: Index
    tracklet: Index
    log_likelihood: Array  # of the tracklet under the track's whole mixture
    match: Index
    edge: Index
    share: Array  # of its edge's likelihood


def edges_of(prediction: Prediction, matches: GatedPairs, log_clutter: Array) -> Edges:
    """`log_likelihood` is over the clutter's density, which makes mixed kinds of measurement comparable."""
    keys = prediction.owner[matches.component] * len(log_clutter) + matches.tracklet
    return _edges(prediction.owner, prediction.mixtures.weight, matches, log_clutter, keys.argsort(kind="stable"))


@kernel
def _edges(owner: Index, weight: Array, matches: GatedPairs, log_clutter: Array, order: Index) -> Edges:
    track, tracklet = np.empty(len(order), np.int64), np.empty(len(order), np.int64)
    match, edge = np.empty(len(order), np.int64), np.empty(len(order), np.int64)
    total, share, edges, kept = np.empty(len(order)), np.empty(len(order)), 0, 0
    for m in order:
        c, j = matches.component[m], matches.tracklet[m]
        share[kept] = math.log(weight[c]) + matches.log_likelihood[m] - log_clutter[j]
        if share[kept] > _MIN_LOG_RATIO:
            if edges and track[edges - 1] == owner[c] and tracklet[edges - 1] == j:
                total[edges - 1] = np.logaddexp(total[edges - 1], share[kept])
            else:
                track[edges], tracklet[edges], total[edges], edges = owner[c], j, share[kept], edges + 1
            match[kept], edge[kept], kept = m, edges - 1, kept + 1
    for k in range(kept):
        share[k] = math.exp(share[k] - total[edge[k]])
    return Edges(track[:edges], tracklet[:edges], total[:edges], match[:kept], edge[:kept], share[:kept])


def existence_weighted(
    edges: Edges, log_detection: Array, valid: Array, miss_ratio: Array, tracklets: int
) -> AssociationGraph:
    """A track that may not exist has less claim to a tracklet, and one that was surely in view has more."""
    log_ratio = log_detection + np.log(valid / (1 - valid + valid * miss_ratio))[edges.track]
    return AssociationGraph(edges.track, edges.tracklet, log_ratio, len(valid), tracklets)


def tempered(graph: AssociationGraph, multimodal: Mask) -> AssociationGraph:
    """Halve, in log odds, how far a multimodal track trails the best claim to a tracklet.

    JPDA takes tracks to be independent, and rivals are not: two mixtures that came of one ambiguity hold the same
    evidence twice, and the entries of a train share one error. Untempered, their odds square at every scan.
    """
    best = graph.log_ratio[best_in_group(graph.tracklet, graph.log_ratio, graph.tracklets)[graph.tracklet]]
    softer = np.minimum((best + graph.log_ratio) / 2, graph.log_ratio + _MAX_TEMPERING)
    return graph._replace(log_ratio=np.where(multimodal[graph.track], softer, graph.log_ratio))
