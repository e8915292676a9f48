"""Integrated orbits at any times. Each path is integrated once, and kept while it is in use."""

from typing import NamedTuple

import numpy as np

from ..astro.earth import hourly_terms_between
from ..kernels.arrays import Array, Index, offsets_of
from ..kernels.compilation import inner, kernel
from ..kernels.threads import in_parts
from .forces import DRAG_M2_KG, Forces
from .integrator import (
    DIRECTION,
    EPOCH_S,
    LONGEST_STEP_S,
    NOT_STARTED,
    ORDER,
    RING,
    RUN,
    START_SIZE,
    Paths,
    Requests,
    empty_paths,
    extend,
    holds,
    interpolate,
    step_and_degree,
    steps_in,
)
from .thermosphere import density_tables

_WAYS = 8  # the slots in which a path may be
_AT_ONCE, _MOST_RESERVED = 8192, 100_000  # a slot takes 5 kB
_MARGIN_S = (2 * RUN + ORDER) * LONGEST_STEP_S
_STEP_US = 0.2


class _Slots(NamedTuple):
    key: Index
    used: Index  # the number of the last call that wanted it
    step_s: Array
    degree: Index


class Trajectories:
    """A cache, by the start's content: what it returns does not depend on what it holds."""

    def __init__(self, forces: Forces) -> None:
        self._forces, self._calls = forces, 0
        self._allocate(64)

    def reserve(self, paths: int) -> None:
        """Make room for so many to be in use at once."""
        if min(2 * paths, _MOST_RESERVED) > len(self._slots.key):
            self._allocate(min(3 * paths, _MOST_RESERVED))

    def states(self, starts: Array, time_s: Array) -> Array:
        """Position and velocity in GCRF, or NaN. A start is the integrator's row up to its epoch."""
        if len(time_s) > _AT_ONCE:  # so that one large request does not make the cache grow
            parts = (slice(first, first + _AT_ONCE) for first in range(0, len(time_s), _AT_ONCE))
            return np.concatenate([self.states(starts[part], time_s[part]) for part in parts])
        states, self._calls = np.empty((len(time_s), 6)), self._calls + 1
        starts = np.column_stack([starts, np.where(time_s < starts[:, EPOCH_S], -1.0, 1.0)])
        while (
            slot := _look_up(self._slots, self._paths, self._calls, self._forces.degree, starts, time_s, states)
        ) is None:
            self._allocate(4 * len(self._slots.key))
        if len(missing := np.flatnonzero(slot >= 0)):
            elapsed_s = np.abs(time_s[missing] - starts[missing, EPOCH_S])
            missing = missing[np.lexsort((elapsed_s, slot[missing], self._slots.degree[slot[missing]]))]
            states[missing] = self._integrated(slot[missing], starts[missing], time_s[missing])
        return states

    def _integrated(self, slot: Index, starts: Array, time_s: Array) -> Array:
        first = np.flatnonzero(np.diff(slot, prepend=-1))
        path, starts, offsets = slot[first], starts[first], offsets_of(np.diff(first, append=len(slot)))
        surfaces, air_table = starts[:, DRAG_M2_KG:EPOCH_S].any(axis=1), np.full(len(path), -1)
        air, air_table[surfaces] = density_tables(starts[surfaces, EPOCH_S])
        times_s = np.concatenate([time_s, starts[:, EPOCH_S]])
        hourly = hourly_terms_between(times_s.min() - _MARGIN_S, times_s.max() + _MARGIN_S)
        reach = (time_s[offsets[1:] - 1] - starts[:, EPOCH_S]) / self._slots.step_s[path]
        steps = np.mean(reach - np.maximum(self._paths.last_node[path], 0)) + RUN
        states = np.empty((len(slot), 6))

        def work(part: slice) -> None:
            requests = Requests(path[part], starts[part], air_table[part], offsets[part.start :], time_s)
            extend(self._forces, hourly, air, self._paths, requests, states)

        in_parts(work, len(path), _STEP_US * steps * (len(path) > 4))
        return states

    def _allocate(self, count: int) -> None:
        self._paths = empty_paths(count)
        self._slots = _Slots(
            np.zeros(count, np.int64), np.zeros(count, np.int64), np.ones(count), np.zeros(count, np.int64)
        )


def integrate(forces: Forces, states: Array, start_s: Array, end_s: Array) -> Array:
    """Each row of `states` is position and velocity, then perhaps drag and radiation m^2/kg and thrust in km/s^2."""
    starts = np.zeros((len(states), EPOCH_S + 1))
    starts[:, : states.shape[1]], starts[:, EPOCH_S] = states, start_s
    return Trajectories(forces).states(starts, end_s)


@kernel
def _look_up(
    slots: _Slots, paths: Paths, call: int, most_degree: int, starts: Array, time_s: Array, states: Array
) -> Index | None:
    """Interpolate what is held, and give the slot of each of the rest. None if there are too few slots."""
    wanted, bits = np.full(len(time_s), -1), starts.view(np.int64)
    for i in range(len(time_s)):
        elapsed_s = time_s[i] - starts[i, EPOCH_S]
        if not abs(elapsed_s * starts[i, 0]) > 0:  # at its epoch, or NaN
            for k in range(6):
                states[i, k] = starts[i, k] + elapsed_s
            continue
        key = _hash(bits[i])
        slot = _slot_for(slots, key, call)
        if slot < 0:
            return None
        if slots.key[slot] != key:
            slots.key[slot], paths.last_node[slot] = key, NOT_STARTED
            slots.step_s[slot], slots.degree[slot] = step_and_degree(starts[i], most_degree)
        slots.used[slot], nodes = call, steps_in(elapsed_s, slots.step_s[slot])
        if holds(paths.last_node[slot], nodes):
            interpolate(paths.positions[slot], nodes, slots.step_s[slot], states[i])
        else:
            wanted[i] = slot
            if nodes < paths.last_node[slot] - RING / 2:  # it has left the ring
                paths.last_node[slot] = NOT_STARTED
    return wanted


@inner
def _hash(bits: Index) -> int:
    key = np.uint64(START_SIZE)
    for k in range(DIRECTION + 1):
        key = (key ^ np.uint64(bits[k])) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    return np.int64(key >> np.uint64(1))  # type: ignore[return-value]


@inner
def _slot_for(slots: _Slots, key: int, call: int) -> int:
    """The one that holds it, or else the one longest unused; -1 if this call wants them all."""
    oldest = key % len(slots.key)
    for way in range(_WAYS):
        slot = (key + way) % len(slots.key)
        if slots.key[slot] == key:
            return slot
        if slots.used[slot] < slots.used[oldest]:
            oldest = slot
    return oldest if slots.used[oldest] < call else -1
