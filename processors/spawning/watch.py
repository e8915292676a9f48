"""A spawn watch: one parent's offspring, until they are settled. It is stored whole, and replaced, never changed."""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ..arrays import Array, Index, Mask, Records
from ..estimation.mixtures import Mixtures, single_gaussians
from ..orbit.elements import STATE_SIZE
from ..orbit.motion import ORBIT
from .hypotheses import Hypotheses, certain
from .models import SpawnModel, Unseen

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
    reported: bool = False

    def likeliest_count(self) -> int:
        return len(self.settled) + max(int(self.count.argmax()) - 1, 0)

    def without(self, gone: Mask) -> "Watch":
        pieces = self.pieces.of(np.flatnonzero(~gone))
        sightings = {number: self.sightings[number] for number in np.unique(pieces.history).tolist() if number >= 0}
        return replace(self, pieces=pieces, hypotheses=self.hypotheses.without(gone), sightings=sightings)


def new_watch(model: SpawnModel, closes_s: float, most_pieces: int) -> Watch:
    nobody = single_gaussians(np.empty((0, STATE_SIZE)), np.empty((0, STATE_SIZE, STATE_SIZE)))
    history = np.empty((0, REMEMBERED_SIGHTINGS), np.int64)
    pieces = Pieces(np.empty(0), np.empty(0, ORBIT), nobody, history, np.empty(0, np.int64))
    parent_alone = np.eye(1, most_pieces + 2, 1)[0]
    return Watch(model, closes_s, -math.inf, model.between(0.0, 0.0, 0.0), parent_alone, pieces, certain(0), {}, [])
