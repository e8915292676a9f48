"""A GLMB's hypotheses: weighted sets of rows in a table of labelled tracks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.arrays import Array, Index, Mask, offsets_of, owners_of, pick_groups, sum_by


class Hypotheses(NamedTuple):
    """Heaviest first."""

    weight: Array
    offsets: Index
    track: Index

    def tracks_of(self, hypothesis: int) -> Index:
        return self.track[self.offsets[hypothesis] : self.offsets[hypothesis + 1]]

    def existence(self, tracks: int) -> Array:
        return sum_by(self.track, self.weight[owners_of(self.offsets)], tracks)

    def cardinality(self) -> Array:
        return np.bincount(np.diff(self.offsets), self.weight).astype(np.float64)

    def estimate(self) -> Index:
        """The tracks of the best hypothesis that has the likeliest count."""
        return self.tracks_of(int(np.argmax(np.diff(self.offsets) == self.cardinality().argmax())))

    def without(self, gone: Mask) -> "Hypotheses":
        """The marginal of the other tracks, which are numbered afresh."""
        kept = ~gone[self.track]
        offsets, track = offsets_of(kept.astype(np.int64))[self.offsets], (np.cumsum(~gone) - 1)[self.track[kept]]
        first, weight = merged(set_hashes(offsets, track), self.weight)
        offsets, places = pick_groups(offsets, first)
        return Hypotheses(weight, offsets, track[places])


def certain(tracks: int) -> Hypotheses:
    return Hypotheses(np.ones(1), np.array([0, tracks]), np.arange(tracks))


def set_hashes(offsets: Index, members: Index) -> NDArray[np.uint64]:
    """Of each group, whatever its order: the sum of SplitMix64 over its members."""
    mixed = (members.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(mixed ^ mixed >> np.uint64(31))])
    return np.diff(running[offsets])


def merged(hashes: NDArray[np.uint64], weight: Array) -> tuple[Index, Array]:
    """Equal sets' weights add (Eq. 2.92). Returns the place of one of each, heaviest first, and its share."""
    _, first, same = np.unique(hashes, return_index=True, return_inverse=True)
    total = sum_by(same, weight, len(first))
    order = np.lexsort((first, -total))
    return first[order], total[order] / total.sum()
