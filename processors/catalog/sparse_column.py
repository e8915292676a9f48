"""A column of the catalog that takes no memory for the tracks that have never been in view."""

from typing import Any

import numpy as np

from ..kernels.arrays import Index, Records, as_bytes


class SparseColumn:
    """Each row is `width` records. Those that have always been zero share the first slot."""

    def __init__(self, dtype: np.dtype[Any], width: int) -> None:
        self._held: Records = np.zeros((64, width), dtype)
        self._slots: Index = np.zeros(0, np.int64)
        self._used = 1

    def grow(self, rows: int) -> None:
        self._slots = np.pad(self._slots, (0, rows - len(self._slots)))

    def take(self, rows: Index | int) -> Records:
        """A copy."""
        return self._held.take(self._slots[rows], 0)

    def put(self, rows: Index, values: Records) -> None:
        self.clear(rows)
        data = as_bytes(values)
        slots = self._slots_for(rows[written := data.any(axis=1)])
        as_bytes(self._held)[slots] = data[written]

    def put_one_each(self, rows: Index, places: Index, values: Records) -> None:
        slots = self._slots_for(rows)
        self._held.put(slots * self._held.shape[1] + places, values)

    def clear(self, rows: Index | int) -> None:
        as_bytes(self._held)[self._slots[rows]] = 0

    def _slots_for(self, rows: Index) -> Index:
        if len(new := rows[self._slots[rows] == 0]):
            if self._used + len(new) > len(self._held):
                old, size = self._held, (self._used + len(new)) * 3 // 2
                self._held = np.zeros((size, old.shape[1]), old.dtype)
                as_bytes(self._held)[: self._used] = as_bytes(old)[: self._used]
            self._slots[new] = self._used + np.arange(len(new))
            self._used += len(new)
        return self._slots[rows]
