"""What every review of identities needs of the catalog."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas import Event, Settings, Transfer
from ..association.clusters import AssociationGraph, bounded
from ..association.marginals import marginals_of
from ..catalog.events import Cause, next_event, status_events
from ..catalog.tables import MERGED, Catalog
from ..dynamics.motion import Motion
from ..estimation.prediction import Prediction, predict
from ..kernels.arrays import Array, Index, Mask
from .divergence import Gaussians
from .sequential_test import SequentialTest
from .track_to_track import gaussians_of

_WITH_THE_ORBIT = (
    "detections",
    "history_count",
    "last_seen_s",
    "log_miss_probability",
    "attributes",
    "rows_to_refit",
    "log_size_likelihood",
)
MAX_DUPLICATE_PROBABILITY = 0.1  # that a track is a known object, for it to be validated as another


class IdentityChanges(NamedTuple):
    events: list[Event]
    transfers: list[Transfer]


def mark_merged(catalog: Catalog, row: int, survivor: int, cause: Cause) -> Event:
    catalog.tracks["status"][row] = MERGED
    catalog.identities[row] = replace(catalog.identities[row], merged_into=catalog.ids[survivor])
    note_orbit_given(catalog, row, survivor)
    catalog.touch(np.array([row]))
    return replace(next_event(catalog, row, "merged", cause), merged_into=catalog.ids[survivor])


def note_orbit_given(catalog: Catalog, row: int, survivor: int) -> None:
    """So that an unmerge can hand it back."""
    if catalog.orbits[row].tobytes() == catalog.orbits[survivor].tobytes():
        catalog.identities[row] = replace(catalog.identities[row], gave_orbit=True)


class TrackManager(NamedTuple):
    catalog: Catalog
    motion: Motion
    settings: Settings
    test: SequentialTest

    def move_orbits(self, sources: Index, targets: Index) -> None:
        catalog = self.catalog
        catalog.orbits[targets] = catalog.orbits[sources]
        for looks in (catalog.pass_logs, catalog.history):
            looks.put(targets, looks.take(sources))
        catalog.set_mixtures(targets, catalog.mixtures(sources))
        for target, log in [(target, catalog.logs[source]) for source, target in zip(sources, targets, strict=True)]:
            catalog.logs[target] = log
        for column in _WITH_THE_ORBIT:
            catalog.tracks[column][targets] = catalog.tracks[column][sources]
        catalog.tracks["host"][targets] = catalog.tracks["shared_returns"][targets] = 0

    def update_status(self, row: int, cause: Cause) -> list[Event]:
        """Bring a changed track's status into line with its odds."""
        track, rows = self.catalog.tracks[row : row + 1], np.array([row])
        before = int(track["status"][0])
        track["status"] = self.test.status_after(track["log_odds"], track["status"], track["possible_duplicate"] > 0)
        self.catalog.touch(rows)
        return status_events(self.catalog, row, before, cause)

    def surviving(self, track_id: str) -> int:
        """The row of a track, or of the one that it has been merged into."""
        row = self.catalog.row_of[track_id]
        while (survivor := self.catalog.identities[row].merged_into) and self.catalog.tracks["status"][row] == MERGED:
            row = self.catalog.row_of[survivor]
        return row

    def is_active(self, rows: Index) -> Mask:
        return self.catalog.is_tracked(rows) & ~self.motion.cartesian(self.catalog.orbits.take(rows))

    def predicted(self, rows: Index, time_s: float) -> Prediction:
        return predict(
            self.motion, self.catalog.orbits.take(rows), self.catalog.mixtures(rows), time_s, self.settings.orbits
        )

    def orbits(self, rows: Index, time_s: float) -> tuple[Index, Gaussians]:
        """The rows that can be predicted, and the heaviest component of each."""
        prediction = self.predicted(rows, time_s)
        present = prediction.mixtures.sizes > 0
        return rows[present], gaussians_of(prediction, prediction.mixtures.offsets[:-1][present])

    def marginals(self, track: Index, orbit: Index, log_ratio: Array, tracks: int, orbits: int) -> Array:
        """Of the global assignment, in which an orbit that gets no track is a new object."""
        edges, probability = np.flatnonzero(log_ratio > -12), np.zeros(len(track))
        graph = bounded(AssociationGraph(track[edges], orbit[edges], log_ratio[edges], tracks, orbits))
        probability[edges] = marginals_of(graph, replace(self.settings.association, method="auto")).probability
        return probability
