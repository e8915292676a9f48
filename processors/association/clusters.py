"""An association problem as a graph of tracks and tracklets, and its independent clusters."""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, group_by
from ..kernels.compilation import inner, kernel

MAX_LOG_RATIO = 600.0  # sums of its exponential stay finite


class AssociationGraph(NamedTuple):
    """An edge's ratio is that of the track taking the tracklet, to its taking none and the tracklet being clutter.

    This is Pittelkau's matrix with one private miss column per track, each row divided by its miss.
    """

    track: Index
    tracklet: Index
    log_ratio: Array
    tracks: int
    tracklets: int


def bounded(graph: AssociationGraph) -> AssociationGraph:
    """NaN counts as impossible, and an infinite ratio as a very large one."""
    return graph._replace(log_ratio=np.minimum(np.fmax(graph.log_ratio, -MAX_LOG_RATIO), MAX_LOG_RATIO))


@kernel
def clusters_of(graph: AssociationGraph) -> tuple[Index, Index]:
    """The edges of each connected part, as (offsets, edges), by union-find."""
    parent = np.arange(graph.tracks + graph.tracklets)
    for edge in range(len(graph.track)):
        parent[_root(parent, graph.track[edge])] = _root(parent, graph.tracks + graph.tracklet[edge])
    number, cluster, count = np.full(len(parent), -1, np.int64), np.empty(len(graph.track), np.int64), 0
    for edge in range(len(cluster)):
        root = _root(parent, graph.track[edge])
        if number[root] < 0:
            number[root] = count
            count += 1
        cluster[edge] = number[root]
    return group_by(cluster, count)


@inner
def _root(parent: Index, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def subgraph(graph: AssociationGraph, edges: Index) -> AssociationGraph:
    """Some edges, with their tracks and tracklets numbered from zero."""
    track, tracks = _renumbered(graph.track, edges, graph.tracks)
    tracklet, tracklets = _renumbered(graph.tracklet, edges, graph.tracklets)
    log_ratio = np.empty(len(edges))
    for k in range(len(edges)):
        log_ratio[k] = graph.log_ratio[edges[k]]
    return AssociationGraph(track, tracklet, log_ratio, tracks, tracklets)


@kernel
def _renumbered(nodes: Index, edges: Index, size: int) -> tuple[Index, int]:
    # The table is not cleared, which would cost the whole graph's size for each cluster: entries are checked instead.
    table, seen = np.empty(size, np.int64), np.empty(len(edges), np.int64)
    numbers, count = np.empty(len(edges), np.int64), 0
    for k in range(len(edges)):
        node = nodes[edges[k]]
        if not (0 <= table[node] < count and seen[table[node]] == node):
            table[node], seen[count] = count, node
            count += 1
        numbers[k] = table[node]
    return numbers, count


@kernel
def transposed(graph: AssociationGraph) -> AssociationGraph:
    """Association is symmetric in tracks and tracklets."""
    return AssociationGraph(graph.tracklet, graph.track, graph.log_ratio, graph.tracklets, graph.tracks)
