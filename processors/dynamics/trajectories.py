"""Integrated orbits at any times. Each path is integrated once, and kept while it is in use."""

import math
from typing import NamedTuple

import numpy as np

from ..astro.earth import hourly_terms_between
from ..kernels.arrays import Array, Index
from ..kernels.compilation import inner, kernel
from ..kernels.threads import in_parts
from ..kernels.vectors import vec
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
_STEP_US = 0.4
_NODES, _SLOT, _DEGREE, _ROW = range(4)  # of a time that is not held yet, in the order that `lexsort` takes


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

    def states(self, initial: Array, epoch_s: Array, time_s: Array) -> Array:
        """Position and velocity in GCRF, or NaN. `initial` is the integrator's row before its epoch."""
        if len(time_s) > _AT_ONCE:  # so that one large request does not make the cache grow
            parts = (slice(first, first + _AT_ONCE) for first in range(0, len(time_s), _AT_ONCE))
            return np.concatenate([self.states(initial[part], epoch_s[part], time_s[part]) for part in parts])
        states, starts, self._calls = np.empty((len(time_s), 6)), np.empty((len(time_s), START_SIZE)), self._calls + 1
        starts[:, :EPOCH_S], starts[:, EPOCH_S], time_s = initial, epoch_s, np.ascontiguousarray(time_s)
        while (
            wanted := _look_up(self._slots, self._paths, self._calls, self._forces.degree, starts, time_s, states)
        ) is None:
            self._allocate(4 * len(self._slots.key))
        if wanted.size:
            order = np.lexsort(wanted[:_ROW])
            rows, steps, requests = _requests(self._paths, wanted, order, starts, time_s)
            states[rows] = self._integrated(requests, steps)
        return states

    def _integrated(self, requests: Requests, steps: float) -> Array:
        surfaces, epoch_s = requests.air_table >= 0, requests.start[:, EPOCH_S]
        air, requests.air_table[surfaces] = density_tables(epoch_s[surfaces])
        times_s = np.concatenate([requests.time_s, epoch_s])
        hourly = hourly_terms_between(times_s.min() - _MARGIN_S, times_s.max() + _MARGIN_S)
        states, (path, start, air_table, offsets, time_s) = np.empty((len(requests.time_s), 6)), requests

        def work(part: slice) -> None:
            some = Requests(path[part], start[part], air_table[part], offsets[part.start :], time_s)
            extend(self._forces, hourly, air, self._paths, some, states)

        in_parts(work, len(path), _STEP_US * steps * (len(path) > 4))
        return states

    def _allocate(self, count: int) -> None:
        self._paths = empty_paths(count)
        self._slots = _Slots(
            np.zeros(count, np.int64), np.zeros(count, np.int64), np.ones(count), np.zeros(count, np.int64)
        )


def integrate(forces: Forces, states: Array, start_s: Array, end_s: Array) -> Array:
    """Each row of `states` is position and velocity, then perhaps drag and radiation m^2/kg and thrust in km/s^2."""
    initial = np.zeros((len(states), EPOCH_S))
    initial[:, : states.shape[1]] = states
    return Trajectories(forces).states(initial, start_s, end_s)


@kernel
def _look_up(
    slots: _Slots, paths: Paths, call: int, most_degree: int, starts: Array, time_s: Array, states: Array
) -> Array | None:
    """Interpolate what is held, and give a column for each of the rest. None if there are too few slots."""
    wanted, count, bits = np.empty((_ROW + 1, len(time_s))), 0, starts.view(np.int64)
    for i in range(len(time_s)):
        elapsed_s = time_s[i] - starts[i, EPOCH_S]
        if elapsed_s == 0 or math.isnan(elapsed_s + starts[i, 0]):
            for k in range(6):
                states[i, k] = starts[i, k] + elapsed_s
            continue
        starts[i, DIRECTION] = math.copysign(1.0, elapsed_s)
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
            wanted[_NODES, count], wanted[_SLOT, count] = nodes, slot
            wanted[_DEGREE, count], wanted[_ROW, count], count = slots.degree[slot], i, count + 1
            if nodes < paths.last_node[slot] - RING / 2:  # it has left the ring
                paths.last_node[slot] = NOT_STARTED
    return wanted[:, :count]


@kernel
def _requests(paths: Paths, wanted: Array, order: Index, starts: Array, time_s: Array) -> tuple[Index, float, Requests]:
    """With the row of each time, and how many steps a path needs on average. An air table is 0 until it is chosen."""
    size, count, steps = len(order), 0, 0.0
    rows, path, air_table, offsets = (
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.zeros(size + 1, np.int64),
    )
    start, times_s = np.empty((size, START_SIZE)), np.empty(size)
    for k, column in enumerate(order):
        row, slot = int(wanted[_ROW, column]), int(wanted[_SLOT, column])
        rows[k], times_s[k] = row, time_s[row]
        if k + 1 == size or wanted[_SLOT, order[k + 1]] != slot:
            for j in range(START_SIZE):
                start[count, j] = starts[row, j]
            path[count], offsets[count + 1] = slot, k + 1
            air_table[count] = -1 if vec(starts[row], DRAG_M2_KG) == (0.0, 0.0, 0.0) else 0
            steps, count = steps + RUN + wanted[_NODES, column] - max(paths.last_node[slot], 0), count + 1
    return rows, steps / count, Requests(path[:count], start[:count], air_table[:count], offsets, times_s)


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
