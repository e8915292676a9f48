"""Exact JPDA marginals (Rutten et al., Eqs. 15 and 16), by a dynamic programme over subsets.

Tracks are taken in turn. The state is which tracklets are used, among those that both earlier and later tracks can
reach, so the cost is exponential in a cluster's width and only linear in its length.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, group_by
from ..kernels.compilation import inner, kernel
from .clusters import MAX_LOG_RATIO, AssociationGraph

_at = np.uint64  # unsigned indices let the inner loops vectorise


class EliminationOrder(NamedTuple):
    order: Index  # of the tracks
    offsets: Index  # their edges
    edges: Index
    bit: Index  # each tracklet's place in the state,
    last: Index  # until this step
    width: int


@kernel
def elimination_order(graph: AssociationGraph) -> EliminationOrder:
    """For one connected cluster: a breadth-first sweep from one of its far ends."""
    offsets, edges = group_by(graph.track, graph.tracks)
    order = _sweep(graph, offsets, edges, _sweep(graph, offsets, edges, 0)[-1])
    last, bit = np.zeros(graph.tracklets, np.int64), np.full(graph.tracklets, -1, np.int64)
    for step in range(graph.tracks):
        for k in range(offsets[order[step]], offsets[order[step] + 1]):
            last[graph.tracklet[edges[k]]] = step
    free, spare, width = np.empty(graph.tracklets, np.int64), 0, 0
    for step in range(graph.tracks):
        start, end = offsets[order[step]], offsets[order[step] + 1]
        for k in range(start, end):
            tracklet = graph.tracklet[edges[k]]
            if bit[tracklet] < 0 and spare:
                spare -= 1
                bit[tracklet] = free[spare]
            elif bit[tracklet] < 0:
                bit[tracklet] = width
                width += 1
        for k in range(start, end):
            if last[graph.tracklet[edges[k]]] == step:
                free[spare] = bit[graph.tracklet[edges[k]]]
                spare += 1
    return EliminationOrder(order, offsets, edges, bit, last, width)


@kernel
def _sweep(graph: AssociationGraph, offsets: Index, edges: Index, start: int) -> Index:
    back_offsets, back_edges = group_by(graph.tracklet, graph.tracklets)
    order, queued = np.empty(graph.tracks, np.int64), np.zeros(graph.tracks + graph.tracklets, np.bool_)
    order[0], queued[start], count = start, True, 1
    for step in range(graph.tracks):
        for k in range(offsets[order[step]], offsets[order[step] + 1]):
            tracklet = graph.tracklet[edges[k]]
            if queued[graph.tracks + tracklet]:
                continue
            queued[graph.tracks + tracklet] = True
            for back in range(back_offsets[tracklet], back_offsets[tracklet + 1]):
                track = graph.track[back_edges[back]]
                if not queued[track]:
                    order[count], queued[track] = track, True
                    count += 1
    return order


@inner
def cost_of(plan: EliminationOrder) -> float:
    return len(plan.edges) * 2.0**plan.width


@kernel
def exact_marginals(graph: AssociationGraph, plan: EliminationOrder) -> Array:
    # Ratios so large that a state's product would overflow are tempered, which keeps their order.
    largest = 1.0
    for log_ratio in graph.log_ratio:
        largest = max(largest, log_ratio)
    tempering = min(1.0, MAX_LOG_RATIO / (plan.width * largest))
    ratio = np.empty(len(graph.log_ratio))
    for edge in range(len(ratio)):
        ratio[edge] = math.exp(tempering * graph.log_ratio[edge])

    before = np.zeros((graph.tracks, 1 << plan.width))
    before[0, 0] = 1.0
    for step in range(graph.tracks - 1):
        edges = plan.edges[plan.offsets[plan.order[step]] : plan.offsets[plan.order[step] + 1]]
        now, then = before[step], before[step + 1]
        _normalise(now, then)
        _normalise(now, now)
        for edge in edges:
            _take(now, then, 1 << plan.bit[graph.tracklet[edge]], ratio[edge])
        for edge in edges:
            if plan.last[graph.tracklet[edge]] == step:
                _retire(then, 1 << plan.bit[graph.tracklet[edge]], True)
    _normalise(before[-1], before[-1])

    probability, after, earlier = np.empty(len(ratio)), np.ones(1 << plan.width), np.empty(1 << plan.width)
    for step in range(graph.tracks - 1, -1, -1):
        edges = plan.edges[plan.offsets[plan.order[step]] : plan.offsets[plan.order[step] + 1]]
        for edge in edges:
            if plan.last[graph.tracklet[edge]] == step:
                _retire(after, 1 << plan.bit[graph.tracklet[edge]], False)
        _normalise(after, earlier)
        _normalise(after, after)
        total = 0.0
        for state in range(len(after)):
            total += before[step, state] * after[state]
        for edge in edges:
            probability[edge] = _give(before[step], after, earlier, 1 << plan.bit[graph.tracklet[edge]], ratio[edge])
            total += probability[edge]
        for edge in edges:
            probability[edge] /= total
        after, earlier = earlier, after
    return probability


@inner
def _normalise(values: Array, result: Array) -> None:
    total = 0.0
    for state in range(len(values)):
        total += values[state]
    for state in range(len(values)):
        result[state] = values[state] / total


@inner
def _take(now: Array, then: Array, bit: int, ratio: float) -> None:
    for block in range(0, len(now), 2 * bit):
        for state in range(block, block + bit):
            then[_at(state + bit)] += ratio * now[_at(state)]


@inner
def _give(before: Array, after: Array, earlier: Array, bit: int, ratio: float) -> float:
    """One edge's step of the backward pass. Returns the weight of all the assignments that hold it."""
    weight = 0.0
    for block in range(0, len(after), 2 * bit):
        for state in range(block, block + bit):
            onward = ratio * after[_at(state + bit)]
            earlier[_at(state)] += onward
            weight += before[_at(state)] * onward
    return weight


@inner
def _retire(values: Array, bit: int, forward: bool) -> None:
    """No later track can reach this tracklet, so it no longer matters whether it was used."""
    for block in range(0, len(values), 2 * bit):
        for state in range(block, block + bit):
            if forward:
                values[state] += values[state + bit]
            values[state + bit] = 0.0 if forward else values[state]
