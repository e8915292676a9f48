"""The hypotheses of many candidates in one array, so that a scan is screened against them without rebuilding it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, offsets_of, rows_of, spans
from .angular_momentum import BOUNDS_SIZE, enclosing_bounds, momentum_bounds
from .orbit_fit import CELL, HYPOTHESIS_SIZE, IN_RING, LOG_EVIDENCE
from .screening import Indexed, by_hypothesis, reachable

WIDE_MIXTURE = 20  # a mixture of more components lets much through its gate
_SAMPLE_STEP = 7  # through a wide mixture's cells


class Reached(NamedTuple):
    """A candidate that may meet an attributable."""

    attributable: int
    candidate_id: str
    log_density: float  # of the attributable, roughly, times the candidate's odds
    hypotheses: Array
    by_hypothesis: Array  # their shares of that

    def likeliest(self) -> Array:
        """The hypotheses that may meet it, in order."""
        order = np.argsort(-self.by_hypothesis, kind="stable")
        return self.hypotheses[order[: np.count_nonzero(self.by_hypothesis > -np.inf)]]


class HypothesisIndex:
    """A cache. Each candidate has a slot, which is blanked when it goes. They are packed when the arrays are full."""

    def __init__(self, *, sampled: bool) -> None:
        self._sampled = sampled  # as suits admissible regions, whose cells weigh the same and overlap
        bounds, offsets = np.empty((0, BOUNDS_SIZE)), np.zeros(1, np.int64)
        self._held = Indexed(bounds, offsets[1:], offsets, np.empty((0, HYPOTHESIS_SIZE)), bounds)
        self._ids, self._slots = list[str](), dict[str, int]()

    def add(self, candidate_id: str, hypotheses: Array, log_odds: float) -> None:
        held, slot = self._held, len(self._ids)
        if slot == len(held.candidate_bounds) or held.offsets[slot] + len(hypotheses) > len(held.hypotheses):
            held, slot = self._packed(len(hypotheses)), len(self._ids)
        held.offsets[slot + 1] = held.offsets[slot] + len(hypotheses)
        rows = slice(held.offsets[slot], held.offsets[slot + 1])
        held.hypotheses[rows], held.sampled[slot] = (
            _sample_first(hypotheses) if self._sampled else (hypotheses, len(hypotheses))
        )
        held.hypotheses[rows, LOG_EVIDENCE] += log_odds - np.logaddexp.reduce(hypotheses[:, LOG_EVIDENCE])
        held.bounds[rows] = momentum_bounds(held.hypotheses[rows])
        held.candidate_bounds[slot], self._slots[candidate_id] = enclosing_bounds(held.bounds[rows]), slot
        self._ids.append(candidate_id)

    def discard(self, candidate_id: str) -> None:
        if (slot := self._slots.pop(candidate_id, None)) is not None:
            self._held.candidate_bounds[slot] = np.nan

    def reached(self, attributables: Array, most: int) -> Iterator[Reached]:
        """For each attributable, the likeliest so many wide candidates, and as many narrow ones."""
        held = self._held
        if not self._slots or not len((reach := reachable(held, len(self._ids), attributables)).line):
            return
        sizes = held.offsets[reach.candidate + 1] - held.offsets[reach.candidate]
        if len(sizes) > most:
            group = 2 * reach.line + (sizes > WIDE_MIXTURE)
            order = np.lexsort((-reach.log_density, group))
            kept = order[np.arange(len(order)) - np.searchsorted(group[order], group[order]) < most]
            reach, sizes = rows_of(reach, kept), sizes[kept]
        offsets = offsets_of(sizes)
        shares = by_hypothesis(held, attributables, reach, offsets)
        columns = *reach, held.offsets[reach.candidate], offsets[:-1], sizes
        for slot, line, total, first, start, size in zip(*(column.tolist() for column in columns), strict=True):
            own = held.hypotheses[first : first + size], shares[start : start + size]
            yield Reached(line, self._ids[slot], total, *own)

    def _packed(self, room: int) -> Indexed:
        held, slots = self._held, np.array(list(self._slots.values()), np.int64)
        offsets, kept = spans(held.offsets[slots], np.diff(held.offsets)[slots])
        more_slots, more_rows = (0, len(slots) // 2 + 64), (0, len(kept) // 2 + room + 64)
        self._held = Indexed(
            np.pad(held.candidate_bounds[slots], (more_slots, (0, 0))),
            np.pad(held.sampled[slots], more_slots),
            np.pad(offsets, more_slots),
            *(np.pad(table[kept], (more_rows, (0, 0))) for table in (held.hypotheses, held.bounds)),
        )
        self._ids = list(self._slots)
        self._slots = {candidate_id: slot for slot, candidate_id in enumerate(self._ids)}
        return self._held


def _sample_first(hypotheses: Array) -> tuple[Array, int]:
    """Those of the ring and an even sample of the other cells, then the rest; and how many are not the rest."""
    if len(hypotheses) <= WIDE_MIXTURE:
        return hypotheses, len(hypotheses)
    hypotheses = hypotheses[np.lexsort((hypotheses[:, CELL + 1], hypotheses[:, CELL]))]
    sampled = (np.arange(len(hypotheses)) % _SAMPLE_STEP == 0) | (hypotheses[:, IN_RING] > 0)
    return np.concatenate([hypotheses[sampled], hypotheses[~sampled]]), int(sampled.sum())
