"""The hypotheses of many candidates in one array, so that a scan is screened against them without rebuilding it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, best_in_group, owners_of, spans
from .angular_momentum import BOUNDS_SIZE, momentum_bounds
from .orbit_fit import HYPOTHESIS_SIZE
from .screening import reachable

WIDE_MIXTURE = 20  # a mixture of more components lets much through its gate


class Reached(NamedTuple):
    """A candidate that may meet an attributable."""

    attributable: int
    candidate_id: str
    chi2: float  # roughly, of its likeliest hypothesis
    hypotheses: Array
    rows: Index  # of those that may, the likeliest first


class HypothesisIndex:
    """A cache. Rows are appended, blanked when their candidate goes, and packed when the arrays are full."""

    def __init__(self) -> None:
        self._hypotheses, self._bounds = np.empty((0, HYPOTHESIS_SIZE)), np.empty((0, BOUNDS_SIZE))
        self._offsets, self._ids = [0], list[str]()  # by slot: one for each candidate added since the last packing
        self._slots: dict[str, int] = {}

    def add(self, candidate_id: str, hypotheses: Array) -> None:
        if self._offsets[-1] + len(hypotheses) > len(self._hypotheses):
            self._pack(len(hypotheses))
        rows = slice(self._offsets[-1], self._offsets[-1] + len(hypotheses))
        self._hypotheses[rows] = hypotheses
        self._bounds[rows], self._slots[candidate_id] = momentum_bounds(self._hypotheses[rows]), len(self._ids)
        self._offsets.append(rows.stop)
        self._ids.append(candidate_id)

    def discard(self, candidate_id: str) -> None:
        if (slot := self._slots.pop(candidate_id, None)) is not None:
            self._bounds[self._offsets[slot] : self._offsets[slot + 1]] = np.nan

    def reached(self, attributables: Array, most: int) -> Iterator[Reached]:
        """For each attributable, up to so many wide candidates and as many narrow ones, by their rough chi-square."""
        rows, line, chi2 = reachable(self._hypotheses, self._bounds[: self._offsets[-1]], attributables)
        if not len(rows):
            return
        offsets = np.array(self._offsets)
        pair = line * len(self._ids) + owners_of(offsets)[rows]
        best = best_in_group(pair, -chi2, len(attributables) * len(self._ids))
        pairs = np.flatnonzero(best >= 0)
        if len(pairs) > most:
            group = 2 * (pairs // len(self._ids)) + (np.diff(offsets)[pairs % len(self._ids)] > WIDE_MIXTURE)
            order = np.lexsort((chi2[best[pairs]], group))
            best[pairs[order[np.arange(len(order)) - np.searchsorted(group[order], group[order]) >= most]]] = -1
        kept = np.flatnonzero(best[pair] >= 0)
        kept = kept[np.lexsort((chi2[kept], pair[kept]))]
        starts = np.flatnonzero(np.diff(pair[kept], prepend=-1)).tolist()
        for start, end in pairwise([*starts, len(kept)]):
            number, slot = divmod(int(pair[kept[start]]), len(self._ids))
            yield Reached(number, self._ids[slot], float(chi2[kept[start]]), self._hypotheses, rows[kept[start:end]])

    def _pack(self, room: int) -> None:
        slots, offsets = np.array(list(self._slots.values()), np.int64), np.array(self._offsets)
        offsets, kept = spans(offsets[slots], np.diff(offsets)[slots])
        spare = (0, len(kept) // 2 + room + 64), (0, 0)
        self._hypotheses, self._bounds = np.pad(self._hypotheses[kept], spare), np.pad(self._bounds[kept], spare)
        self._offsets, self._ids = offsets.tolist(), list(self._slots)
        self._slots = {candidate_id: slot for slot, candidate_id in enumerate(self._ids)}
