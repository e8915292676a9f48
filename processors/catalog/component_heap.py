"""Every track's Gaussians in one array. New ones are appended, and it is packed when it is full."""

import numpy as np

from ..astro.elements import STATE_SIZE
from ..estimation.mixtures import Mixtures
from ..kernels.arrays import Array, Index, spans
from ..kernels.compilation import kernel

_ROOT = 1 + STATE_SIZE  # a row is the weight, the mean, and the lower triangle of the covariance's root
_WIDTH = _ROOT + STATE_SIZE * (STATE_SIZE + 1) // 2


class ComponentHeap:
    def __init__(self) -> None:
        self._table, self._end = np.empty((1024, _WIDTH)), 0
        self._first: Index = np.zeros(0, np.int64)  # by track
        self.sizes: Index = np.zeros(0, np.int64)

    def grow(self, tracks: int) -> None:
        self._first, self.sizes = (np.pad(one, (0, tracks - len(one))) for one in (self._first, self.sizes))

    def get(self, rows: Index) -> Mixtures:
        offsets, members = spans(self._first[rows], self.sizes[rows])
        return Mixtures(offsets, *_unpacked(self._table, members))

    def put(self, rows: Index, mixtures: Mixtures) -> None:
        self.sizes[rows], added = 0, len(mixtures.weight)
        if self._end + added > len(self._table):
            offsets, kept = spans(self._first, self.sizes)
            table = np.empty(((len(kept) + added) * 3 // 2 + 1024, _WIDTH))
            self._table.take(kept, 0, table[: len(kept)], "clip")
            self._table, self._first, self._end = table, offsets[:-1], len(kept)
        weight, mean, root = map(np.ascontiguousarray, (mixtures.weight, mixtures.mean, mixtures.root))
        _pack(weight, mean, root, self._table[self._end : self._end + added])
        self._first[rows], self.sizes[rows] = self._end + mixtures.offsets[:-1], mixtures.sizes
        self._end += added


@kernel
def _pack(weight: Array, mean: Array, root: Array, table: Array) -> None:
    for c in range(len(weight)):
        table[c, 0] = weight[c]
        for i in range(STATE_SIZE):
            table[c, 1 + i] = mean[c, i]
            for j in range(i + 1):
                table[c, _ROOT + i * (i + 1) // 2 + j] = root[c, i, j]


@kernel
def _unpacked(table: Array, members: Index) -> tuple[Array, Array, Array]:
    weight, mean = np.empty(len(members)), np.empty((len(members), STATE_SIZE))
    root = np.zeros((len(members), STATE_SIZE, STATE_SIZE))
    for c, member in enumerate(members):
        weight[c] = table[member, 0]
        for i in range(STATE_SIZE):
            mean[c, i] = table[member, 1 + i]
            for j in range(i + 1):
                root[c, i, j] = table[member, _ROOT + i * (i + 1) // 2 + j]
    return weight, mean, root
