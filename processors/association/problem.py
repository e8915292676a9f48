"""From a scan's matches to its association problem: one edge for each track and tracklet that may belong together."""

from typing import NamedTuple

import numpy as np

from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Mask, best_in_group, sum_by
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
    tracklets = len(log_clutter)
    log_terms = np.log(prediction.mixtures.weight[matches.component]) + matches.log_likelihood
    log_terms -= log_clutter[matches.tracklet]
    match = np.flatnonzero(log_terms > _MIN_LOG_RATIO)
    log_terms = log_terms[match]
    keys = prediction.owner[matches.component[match]] * tracklets + matches.tracklet[match]
    distinct, edge = np.unique(keys, return_inverse=True)
    largest = log_terms[best_in_group(edge, log_terms, len(distinct))]
    terms = np.exp(log_terms - largest[edge])
    total = sum_by(edge, terms, len(distinct))
    track, tracklet = np.divmod(distinct, max(tracklets, 1))
    return Edges(track, tracklet, largest + np.log(total), match, edge, terms / total[edge])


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
