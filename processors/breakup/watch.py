"""A spawn watch: one parent's offspring, until they are settled. It is stored whole, and replaced, never changed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ..astro.elements import STATE_SIZE
from ..catalog.versioned_table import VersionedTable
from ..dynamics.orbits import ORBIT
from ..estimation.mixtures import Mixtures, single_gaussians
from ..kernels.arrays import Array, Index, Mask, Records
from .census import Census, expected_size, spawning_probability
from .hypotheses import Hypotheses, certain
from .spawn_models import SpawnModel

REMEMBERED_TRACKLETS = 64  # of one piece
NO_TRACKLET = -1


class TrackletId(Struct, array_like=True):
    time_s: float
    sensor_id: str
    frame_id: str
    observation_ids: list[str]


class Pieces(NamedTuple):
    """The filter's table. An object may have several rows, one for each account of its tracklets."""

    weight: Array  # the chance that it exists; in the CPHD, its intensity
    orbits: Records
    mixtures: Mixtures
    history: Index  # the numbers of its tracklets, newest first
    uncontested: Index  # how many of the newest could have been no other piece's

    def of(self, rows: Index) -> "Pieces":
        return Pieces(
            self.weight[rows], self.orbits[rows], self.mixtures.of(rows), self.history[rows], self.uncontested[rows]
        )


class Returns(NamedTuple):
    """A formation's latest radar returns, as they came."""

    tracklets: list[TrackletId]
    track_ids: list[str | None]  # that each has been given to
    elements: Array  # mean elements near which it is linear,
    equations: Array  # and [A | b], where A (an object's mean elements less those) = b + unit noise
    member: Index  # of the formation, by the last solution

    def of(self, rows: list[int]) -> "Returns":
        tracklets, track_ids = [self.tracklets[k] for k in rows], [self.track_ids[k] for k in rows]
        return Returns(tracklets, track_ids, self.elements[rows], self.equations[rows], self.member[rows])


class Watch(Struct, array_like=True):
    model: SpawnModel
    closes_s: float
    epoch_s: float  # of its newest scan. The pieces that left by then are in `count`.
    census: Census | None  # drawn once the event has begun
    count: Array  # the CPHD's cardinality, of the parent and the pieces that are not settled
    pieces: Pieces
    hypotheses: Hypotheses  # the GLMB's
    tracklets: dict[int, TrackletId]
    settled: list[str]  # the tracks that have come of it
    later: list[SpawnModel] = []  # the parent's events that are still to come, in order
    swept: bool = False  # whether the tracks made before it opened have been traced
    parent_probability: float = 1.0  # that the parent existed, when it opened
    parent_known: bool = True  # if not, it follows a formation that only flies with that track
    returns: Returns | None = None

    @property
    def found(self) -> float:
        return len(self.settled) + float(self.pieces.weight.sum())

    @property
    def detected_share(self) -> float:
        return self.census.detected_share if self.census else 0.0

    @property
    def spawning_probability(self) -> float:
        return spawning_probability(self.parent_probability, self.model.expected, self.found, self.detected_share)

    @property
    def expected_pieces(self) -> float:
        return self.spawning_probability * expected_size(self.model.expected, self.found, self.detected_share)

    def told_of(self, model: SpawnModel, now_s: float, lasts_s: float) -> "Watch":
        """A new account of an event replaces the old. Another event waits for its start, or takes over now."""
        if model == self.model:
            return replace(self, parent_known=True)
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
        """The pieces in hand stay, and so do the returns of one formation for the next."""
        fresh = new_watch(model, now_s, lasts_s, len(self.count) - 2, self.parent_probability)
        in_hand = "count", "pieces", "hypotheses", "tracklets", *["returns"] * model.in_formation
        return replace(fresh, **{name: getattr(self, name) for name in in_hand})

    def without(self, gone: Mask) -> "Watch":
        pieces = self.pieces.of(np.flatnonzero(~gone))
        tracklets = {number: self.tracklets[number] for number in np.unique(pieces.history).tolist() if number >= 0}
        return replace(self, pieces=pieces, hypotheses=self.hypotheses.without(gone), tracklets=tracklets)

    def without_tracklets(self, unwanted: Callable[[TrackletId], bool]) -> "Watch":
        """The pieces that rest on them go too."""
        numbers = [number for number, one in self.tracklets.items() if unwanted(one)]
        kept = [k for k, one in enumerate(self.returns.tracklets if self.returns else ()) if not unwanted(one)]
        watch = self.without(np.isin(self.pieces.history, numbers).sum(axis=1) > 0)
        return replace(watch, returns=self.returns.of(kept) if self.returns and kept else None)


def new_watch(model: SpawnModel, now_s: float, lasts_s: float, most_pieces: int, parent_probability: float) -> Watch:
    nobody = single_gaussians(np.empty((0, STATE_SIZE)), np.empty((0, STATE_SIZE, STATE_SIZE)))
    history = np.empty((0, REMEMBERED_TRACKLETS), np.int64)
    pieces = Pieces(np.empty(0), np.empty(0, ORBIT), nobody, history, np.empty(0, np.int64))
    parent_alone, closes_s = np.eye(1, most_pieces + 2, 1)[0], max(model.end_s, now_s) + lasts_s
    return Watch(
        model, closes_s, -math.inf, None, parent_alone, pieces, certain(0), {}, [], [], False, parent_probability
    )


class WatchTable(VersionedTable[Watch]):
    """The open watches, by parent."""
