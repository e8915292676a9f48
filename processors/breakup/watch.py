"""A spawn watch: one parent's offspring, until they are settled. It is stored whole, and replaced, never changed."""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ..astro.elements import STATE_SIZE
from ..catalog.versioned_table import VersionedTable
from ..dynamics.orbits import ORBIT
from ..estimation.mixtures import Mixtures, single_gaussians
from ..kernels.arrays import Array, Index, Mask, Records
from .hypotheses import Hypotheses, certain
from .spawn_models import SpawnModel, Unseen

REMEMBERED_SIGHTINGS = 64  # of one piece
NO_SIGHTING = -1


class Sighting(Struct, array_like=True):
    """One tracklet."""

    time_s: float
    sensor_id: str
    frame_id: str
    observation_ids: list[str]


class Pieces(NamedTuple):
    """The filter's table. An object may have several rows, one for each account of its sightings."""

    weight: Array  # the chance that it exists; in the CPHD, its intensity
    orbits: Records
    mixtures: Mixtures
    history: Index  # the numbers of its sightings, newest first
    clear: Index  # how many of the newest could have been no other piece's

    def of(self, rows: Index) -> "Pieces":
        return Pieces(
            self.weight[rows], self.orbits[rows], self.mixtures.of(rows), self.history[rows], self.clear[rows]
        )


class Watch(Struct, array_like=True):
    model: SpawnModel
    closes_s: float
    released_s: float  # the pieces that left by then are in `unseen` and `count`
    unseen: Unseen
    count: Array  # the CPHD's cardinality, of the parent and the pieces that are not settled
    pieces: Pieces
    hypotheses: Hypotheses  # the GLMB's
    sightings: dict[int, Sighting]
    settled: list[str]  # the tracks that have come of it
    later: list[SpawnModel] = []  # the parent's events that are still to come, in order
    swept: bool = False  # whether the tracks made before it opened have been traced

    def told_of(self, model: SpawnModel, now_s: float, lasts_s: float) -> "Watch":
        """A new account of an event replaces the old. Another event waits for its start, or takes over now."""
        if model == self.model:
            return self
        later = [one for one in self.later if not one.is_same_event(model)]
        if model.is_same_event(self.model):
            return replace(self._turned_to(model, now_s, lasts_s), settled=self.settled, later=later)
        waits = model.start_s > max(now_s, self.model.start_s)
        later += [model] if waits else [self.model] * (self.model.start_s > now_s)
        watch = self if waits else self._turned_to(model, now_s, lasts_s)
        return replace(watch, later=sorted(later, key=lambda one: one.start_s))

    def at_next_event(self, now_s: float, lasts_s: float) -> "Watch":
        return replace(self._turned_to(self.later[0], now_s, lasts_s), later=self.later[1:])

    def _turned_to(self, model: SpawnModel, now_s: float, lasts_s: float) -> "Watch":
        """The pieces in hand stay."""
        fresh = new_watch(model, now_s, lasts_s, len(self.count) - 2)
        return replace(
            fresh, count=self.count, pieces=self.pieces, hypotheses=self.hypotheses, sightings=self.sightings
        )

    def without(self, gone: Mask) -> "Watch":
        pieces = self.pieces.of(np.flatnonzero(~gone))
        sightings = {number: self.sightings[number] for number in np.unique(pieces.history).tolist() if number >= 0}
        return replace(self, pieces=pieces, hypotheses=self.hypotheses.without(gone), sightings=sightings)


def new_watch(model: SpawnModel, now_s: float, lasts_s: float, most_pieces: int) -> Watch:
    nobody = single_gaussians(np.empty((0, STATE_SIZE)), np.empty((0, STATE_SIZE, STATE_SIZE)))
    history = np.empty((0, REMEMBERED_SIGHTINGS), np.int64)
    pieces = Pieces(np.empty(0), np.empty(0, ORBIT), nobody, history, np.empty(0, np.int64))
    parent_alone, closes_s = np.eye(1, most_pieces + 2, 1)[0], max(model.end_s, now_s) + lasts_s
    return Watch(model, closes_s, -math.inf, model.between(0.0, 0.0, 0.0), parent_alone, pieces, certain(0), {}, [])


class WatchTable(VersionedTable[Watch]):
    """The open watches, by parent."""
