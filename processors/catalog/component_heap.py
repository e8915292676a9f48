"""Every track's Gaussians in one array. New ones are appended, and it is packed when it is full.

A Gaussian is its weight, its mean and the lower triangle of its covariance's root. An element set's prior is mostly
zeros, so each is held as one word whose bits say which of these values are not, and then those values.
"""

import numpy as np

from ..astro.elements import STATE_SIZE
from ..estimation.mixtures import Mixtures
from ..kernels.arrays import Array, Index, contiguous, offsets_of
from ..kernels.compilation import inlined, kernel

_MOST_WORDS = 2 + STATE_SIZE + STATE_SIZE * (STATE_SIZE + 1) // 2


class ComponentHeap:
    def __init__(self) -> None:
        self._words, self._end = np.empty(0), 0
        self._first: Index = np.zeros(0, np.int64)  # these three are by track
        self._lengths: Index = np.zeros(0, np.int64)
        self.sizes: Index = np.zeros(0, np.int64)

    def grow(self, tracks: int) -> None:
        columns = self._first, self._lengths, self.sizes
        self._first, self._lengths, self.sizes = (np.pad(one, (0, tracks - len(one))) for one in columns)

    def get(self, rows: Index) -> Mixtures:
        offsets = offsets_of(self.sizes[rows])
        return Mixtures(offsets, *_unpacked(self._words, self._first[rows], offsets))

    def put(self, rows: Index, mixtures: Mixtures) -> None:
        self.clear(rows)
        if self._end + (most := len(mixtures.weight) * _MOST_WORDS) > len(self._words):
            self._end = int(self._lengths.sum())
            words = np.empty(2 * (self._end + most) + 2**16)
            _compact(self._words, self._first, self._lengths, words)
            self._words = words
        offsets, weight, mean, root = contiguous(*mixtures)
        ends = _pack(offsets, weight, mean, root, self._words, self._end)
        self._first[rows], self._lengths[rows], self.sizes[rows] = ends[:-1], ends[1:] - ends[:-1], mixtures.sizes
        self._end = int(ends[-1])

    def clear(self, rows: Index) -> None:
        self.sizes[rows] = self._lengths[rows] = 0


@kernel
def _compact(old: Array, first: Index, lengths: Index, new: Array) -> None:
    end = 0
    for track in range(len(first)):
        for k in range(lengths[track]):
            new[end + k] = old[first[track] + k]
        first[track], end = end, end + lengths[track]


@kernel
def _pack(offsets: Index, weight: Array, mean: Array, root: Array, words: Array, end: int) -> Index:
    """Returns where each track begins, and the last ends."""
    ends, masks = np.empty(len(offsets), np.int64), words.view(np.int64)
    ends[0] = end
    for track in range(len(offsets) - 1):
        for c in range(offsets[track], offsets[track + 1]):
            head, words[end + 1], end, mask, bit = end, weight[c], end + 2, 0, 0
            for i in range(STATE_SIZE):
                for j in range(-1, i + 1):
                    words[end] = mean[c, i] if j < 0 else root[c, i, j]
                    held = int(words[end] != 0)
                    end, mask, bit = end + held, mask | held << bit, bit + 1
            masks[head] = mask
        ends[track + 1] = end
    return ends


@kernel
def _unpacked(words: Array, first: Index, offsets: Index) -> tuple[Array, Array, Array]:
    weight, mean, masks = np.empty(offsets[-1]), np.empty((offsets[-1], STATE_SIZE)), words.view(np.int64)
    root = np.zeros((offsets[-1], STATE_SIZE, STATE_SIZE))
    for track, at in enumerate(first):
        for c in range(offsets[track], offsets[track + 1]):
            mask, weight[c], at = masks[at], words[at + 1], at + 2
            for i in range(STATE_SIZE):
                mean[c, i], mask, at = _next(words, mask, at)
                for j in range(i + 1):
                    root[c, i, j], mask, at = _next(words, mask, at)
    return weight, mean, root


@inlined
def _next(words: Array, mask: int, at: int) -> tuple[float, int, int]:
    return words[at] if mask & 1 else 0.0, mask >> 1, at + (mask & 1)
