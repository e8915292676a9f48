"""The hypotheses of many candidates in one array, so that a scan is screened against them without rebuilding it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, best_in_group, spans, sum_by
from .angular_momentum import BOUNDS_SIZE, enclosing_bounds, momentum_bounds
from .orbit_fit import HYPOTHESIS_SIZE, LOG_EVIDENCE
from .screening import Indexed, reachable

WIDE_MIXTURE = 20  # a mixture of more components lets much through its gate


class Reached(NamedTuple):
    """A candidate that may meet an attributable."""

    attributable: int
    candidate_id: str
    log_density: float  # of the attributable, roughly, times the candidate's odds
    hypotheses: Array
    rows: Index  # of those that may, the likeliest first


class HypothesisIndex:
    """A cache. Each candidate has a slot, which is blanked when it goes. They are packed when the arrays are full."""

    def __init__(self) -> None:
        bounds = np.empty((0, BOUNDS_SIZE))
        self._held = Indexed(bounds, np.zeros(1, np.int64), np.empty((0, HYPOTHESIS_SIZE)), bounds)
        self._ids, self._slots = list[str](), dict[str, int]()

    def add(self, candidate_id: str, hypotheses: Array, log_odds: float) -> None:
        held, slot = self._held, len(self._ids)
        if slot == len(held.candidate_bounds) or held.offsets[slot] + len(hypotheses) > len(held.hypotheses):
            held, slot = self._packed(len(hypotheses)), len(self._ids)
        held.offsets[slot + 1] = held.offsets[slot] + len(hypotheses)
        rows = slice(held.offsets[slot], held.offsets[slot + 1])
        held.hypotheses[rows] = hypotheses
        held.hypotheses[rows, LOG_EVIDENCE] += log_odds - np.logaddexp.reduce(hypotheses[:, LOG_EVIDENCE])
        held.bounds[rows] = momentum_bounds(held.hypotheses[rows])
        held.candidate_bounds[slot], self._slots[candidate_id] = enclosing_bounds(held.bounds[rows]), slot
        self._ids.append(candidate_id)

    def discard(self, candidate_id: str) -> None:
        if (slot := self._slots.pop(candidate_id, None)) is not None:
            self._held.candidate_bounds[slot] = np.nan

    def reached(self, attributables: Array, most: int) -> Iterator[Reached]:
        """For each attributable, the likeliest so many wide candidates, and as many narrow ones."""
        slots, rows, lines, log_density = reachable(self._held, len(self._ids), attributables)
        if not len(rows):
            return
        keys, pair = np.unique(lines * len(self._ids) + slots, return_inverse=True)
        best = best_in_group(pair, log_density, len(keys))
        total = log_density[best] + np.log(sum_by(pair, np.exp(log_density - log_density[best][pair]), len(keys)))
        line, slot, kept = lines[best], slots[best], np.ones(len(keys), bool)
        if len(keys) > most:
            group = 2 * line + (self._held.offsets[slot + 1] - self._held.offsets[slot] > WIDE_MIXTURE)
            order = np.lexsort((-total, group))
            kept[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order]) < most
        order = np.flatnonzero(kept[pair])
        order = order[np.lexsort((-log_density[order], pair[order]))]
        ends = np.cumsum(np.bincount(pair)[kept]).tolist()
        columns = line[kept].tolist(), slot[kept].tolist(), total[kept].tolist(), pairwise([0, *ends])
        for number, own_slot, own_total, (start, end) in zip(*columns, strict=True):
            yield Reached(number, self._ids[own_slot], own_total, self._held.hypotheses, rows[order[start:end]])

    def _packed(self, room: int) -> Indexed:
        held, slots = self._held, np.array(list(self._slots.values()), np.int64)
        offsets, kept = spans(held.offsets[slots], np.diff(held.offsets)[slots])
        more_slots, more_rows = (0, len(slots) // 2 + 64), (0, len(kept) // 2 + room + 64)
        self._held = Indexed(
            np.pad(held.candidate_bounds[slots], (more_slots, (0, 0))),
            np.pad(offsets, more_slots),
            *(np.pad(table[kept], (more_rows, (0, 0))) for table in (held.hypotheses, held.bounds)),
        )
        self._ids = list(self._slots)
        self._slots = {candidate_id: slot for slot, candidate_id in enumerate(self._ids)}
        return self._held
