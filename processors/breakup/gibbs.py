"""Finding a hypothesis's likely children by Gibbs sampling (Bryant 2.4.2 and 6.4), or in order by Murty's method.

A slot is a label that may exist, and a child picks one option for each of its hypothesis's slots. A slot's first
option is absence. No two slots may pick one measurement.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..association.assignment import ranked_assignments
from ..association.clusters import AssociationGraph
from ..kernels.arrays import Array, Index, offsets_of, owners_of, pick_groups
from ..kernels.compilation import inner, kernel


class Options(NamedTuple):
    offsets: Index  # by slot
    measurement: Index  # negative for absence and for a miss
    log_weight: Array  # eta, Eq. 6.68
    measurements: int


class Children(NamedTuple):
    hypothesis: Index
    offsets: Index
    option: Index


def sampled_children(
    options: Options, offsets: Index, slots: Index, draws: Index, rng: np.random.Generator
) -> Children:
    """`draws` children of each hypothesis, with repeats. The first is its best, which a chain may never reach."""
    hypothesis = np.repeat(np.arange(len(draws)), draws)
    child_offsets = offsets_of(np.diff(offsets)[hypothesis])
    return Children(hypothesis, child_offsets, _chains(options, offsets, slots, draws, rng.random(child_offsets[-1])))


def ranked_children(options: Options, offsets: Index, slots: Index, draws: Index) -> Children:
    """The `draws` best children of each hypothesis."""
    found: list[tuple[int, Index]] = []
    for hypothesis, count in enumerate(draws.tolist()):
        starts, option = pick_groups(options.offsets, slots[offsets[hypothesis] : offsets[hypothesis + 1]])
        absence, slot = option[starts[:-1]], owners_of(starts)
        present = option != absence[slot]
        slot, option = slot[present], option[present]
        if not len(option):
            found.append((hypothesis, absence))
            continue
        # A miss is a measurement of the slot's own.
        column = np.where(options.measurement[option] < 0, options.measurements + slot, options.measurement[option])
        gain = options.log_weight[option] - options.log_weight[absence[slot]]
        graph = AssociationGraph(slot, column, gain, len(absence), options.measurements + len(absence))
        for assignment in islice(ranked_assignments(graph), count):
            chosen, taken = absence.copy(), assignment.tracklet[slot] == column
            chosen[slot[taken]] = option[taken]
            found.append((hypothesis, chosen))
    hypotheses, picks = zip(*found, strict=True)
    return Children(np.array(hypotheses), offsets_of(np.array(list(map(len, picks)))), np.concatenate(picks))


@kernel
def _chains(options: Options, offsets: Index, slots: Index, draws: Index, uniform: Array) -> Index:
    count = len(options.offsets) - 1
    idle, chosen = np.empty(count, np.int64), np.empty(count, np.int64)  # idle: its best option with no measurement
    for slot in range(count):
        idle[slot] = options.offsets[slot]
        for option in range(options.offsets[slot], options.offsets[slot + 1]):
            if options.measurement[option] < 0 and options.log_weight[option] > options.log_weight[idle[slot]]:
                idle[slot] = option
    holder, paths = np.empty(options.measurements, np.int64), np.empty((3, options.measurements), np.int64)
    prices, weight = np.empty((2, options.measurements)), np.empty(len(options.log_weight))
    picks, end = np.empty(len(uniform), np.int64), 0
    for hypothesis in range(len(draws)):
        for j in range(options.measurements):
            holder[j], prices[0, j], prices[1, j] = -1, 0.0, math.inf
        for draw in range(draws[hypothesis]):
            own = slots[offsets[hypothesis] : offsets[hypothesis + 1]]
            for k in range(len(own)):
                if draw:
                    _redraw(options, own[k], idle, chosen, holder, weight, uniform[end + k], draw % 2 == 0)
                else:
                    _assign(options, own[k], idle, chosen, holder, prices, paths)
            for k in range(len(own)):
                picks[end + k] = chosen[own[k]]
            end += len(own)
    return picks


@inner
def _assign(options: Options, new: int, idle: Index, chosen: Index, holder: Index, prices: Array, paths: Index) -> None:
    """Add a slot to the best assignment, along the shortest augmenting path (Jonker and Volgenant 1987)."""
    price, distance = prices[0], prices[1]
    reached, by_slot, by_option = paths[0], paths[1], paths[2]  # reached[:done] are final
    slot, level, done, count = new, 0.0, 0, 0
    least, last_slot, last_option = math.inf, new, idle[new]
    chosen[new] = idle[new]
    while True:
        if level - options.log_weight[idle[slot]] < least:
            least, last_slot, last_option = level - options.log_weight[idle[slot]], slot, idle[slot]
        for option in range(options.offsets[slot], options.offsets[slot + 1]):
            j = options.measurement[option]
            # A final measurement's distance cannot fall, but for rounding.
            if j >= 0 and level - options.log_weight[option] + price[j] < distance[j] - 1e-9:
                if distance[j] == math.inf:
                    reached[count] = j
                    count += 1
                distance[j], by_slot[j], by_option[j] = level - options.log_weight[option] + price[j], slot, option
        for k in range(done + 1, count):
            if distance[reached[k]] < distance[reached[done]]:
                reached[k], reached[done] = reached[done], reached[k]
        if done == count or distance[reached[done]] >= least:
            break
        j = reached[done]
        if holder[j] < 0:
            least, last_slot, last_option = distance[j], by_slot[j], by_option[j]
            break
        slot, done = holder[j], done + 1
        level = distance[j] + options.log_weight[chosen[slot]] - price[j]

    for k in range(count):
        if k < done:
            price[reached[k]] += least - distance[reached[k]]
        distance[reached[k]] = math.inf
    while True:
        freed = options.measurement[chosen[last_slot]]
        _pick(options, last_slot, last_option, chosen, holder)
        if last_slot == new:
            break
        last_slot, last_option = by_slot[freed], by_option[freed]


@inner
def _redraw(
    options: Options,
    slot: int,
    idle: Index,
    chosen: Index,
    holder: Index,
    weight: Array,
    uniform: float,
    exchange: bool,
) -> None:
    """One Gibbs step.

    Sharp likelihoods would freeze the chain, so in some sweeps a taken measurement may be had by exchange. That biases
    the samples, which only propose: their weights are exact.
    """
    first, end, own = options.offsets[slot], options.offsets[slot + 1], options.measurement[chosen[slot]]
    largest, total = -math.inf, 0.0
    for option in range(first, end):
        j, weight[option] = options.measurement[option], options.log_weight[option]
        if j >= 0 and j != own and holder[j] >= 0:
            instead = _fallback(options, holder[j], own, idle)
            weight[option] += options.log_weight[instead] - options.log_weight[chosen[holder[j]]]
            weight[option] -= 0.0 if exchange else 1e30
        largest = max(largest, weight[option])
    for option in range(first, end):
        total += math.exp(weight[option] - largest)
        weight[option] = total
    option = first
    while option < end - 1 and weight[option] <= uniform * total:
        option += 1
    j = options.measurement[option]
    if own >= 0:
        holder[own] = -1
    if j >= 0 and holder[j] >= 0:
        _pick(options, holder[j], _fallback(options, holder[j], own, idle), chosen, holder)
    _pick(options, slot, option, chosen, holder)


@inner
def _fallback(options: Options, slot: int, offered: int, idle: Index) -> int:
    for option in range(options.offsets[slot], options.offsets[slot + 1] if offered >= 0 else 0):
        if options.measurement[option] == offered and options.log_weight[option] > options.log_weight[idle[slot]]:
            return option
    return idle[slot]


@inner
def _pick(options: Options, slot: int, option: int, chosen: Index, holder: Index) -> None:
    chosen[slot] = option
    if options.measurement[option] >= 0:
        holder[options.measurement[option]] = slot
