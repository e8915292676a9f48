"""The catalog's spawn watches: opening them, running them on each scan, and making tracks of what they settle."""

import math

import numpy as np
from msgspec.structs import replace

from ...schemas import Claim, SpawnAlert
from ..astro.constants import HOUR_S
from ..catalog.events import first_event
from ..catalog.history import record_looks
from ..catalog.ids import id_from, new_track_id
from ..catalog.outcomes import Outcome
from ..catalog.tables import TENTATIVE
from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Mask
from ..maintenance.track_manager import TrackManager
from ..sensors.geometry import POINT
from . import detection as breakups
from . import following
from .alerts import decayed_parent, model_of
from .lineage import adopt, adopt_descendants, orphans_among, report_breakup
from .scene import ScanConditions
from .settling import Settled, settle
from .spawn_models import SpawnModel
from .watch import Sighting, Watch, WatchTable, new_watch

Looks = dict[str, following.Look]  # by parent
_NO_RESIDUALS = np.full((1, 2), math.nan)
# One pass cannot show how well a piece follows the model, and a track that is too sure is lost before a refit can
# learn that. So it starts rough, and its refits lower this.
_FIRST_NOISE_SCALE = 30.0


class Watches:
    """For each scan: `gate` before association, `update` after it, and `trace` once the scan's tracks are made."""

    def __init__(self, manager: TrackManager) -> None:
        self._manager, self._catalog, self._settings = manager, manager.catalog, manager.settings.spawning
        self._lasts_s = self._settings.watch_hours * HOUR_S

    def alert(self, alert: SpawnAlert) -> None:
        model, row = model_of(alert, self._catalog, self._manager.settings), self._catalog.row_of[alert.track_id]
        self._catalog.use(np.array([row]))
        if not len(self._manager.predicted(np.array([row]), model.start_s).owner):
            raise decayed_parent(alert.track_id)
        self._open(row, model, max(self._catalog.newest_frame_s() or 0.0, float(self._catalog.orbits["epoch_s"][row])))

    def gate(self, view: ScanConditions, parent_ids: list[str] | None = None) -> Looks:
        manager, table, looks = self._manager, self._catalog.table(WatchTable), Looks()
        for parent_id in sorted(table.items) if parent_ids is None else parent_ids:
            watch, rows = table.items[parent_id], np.array([manager.surviving(parent_id)])
            if view.scan.time_s >= watch.model.start_s:
                parent = manager.predicted(rows, view.scan.time_s)
                if (seen := following.look(watch, parent, view, manager.motion, manager.settings)) is not None:
                    looks[parent_id] = seen
                    self._catalog.use(rows)
        return looks

    def update(
        self, looks: Looks, view: ScanConditions, rows: Index, prediction: Prediction, left_over: Mask, outcome: Outcome
    ) -> tuple[Mask, list[int]]:
        """Returns the tracklets that are still left over, and the rows of the tracks that were made."""
        left_over, born = self._follow(looks, view, left_over, outcome)
        born += self._keep_time(view.scan.time_s, outcome)
        if self._on_guard() and (found := breakups.from_returns(self._manager, rows, prediction, view, left_over)):
            looks = self.gate(view, [self._open(*found, view.scan.time_s)])
            left_over, more = self._follow(looks, view, left_over, outcome)
            born += more
        return left_over, born

    def trace(self, news: Index, time_s: float, outcome: Outcome) -> None:
        """Find the parents of tracks that are new, or whose orbits are better."""
        manager, table = self._manager, self._catalog.table(WatchTable)
        if self._on_guard() and (found := breakups.from_tracks(manager, news, time_s)):
            self._open(*found, time_s)
        for parent_id, watch in sorted(table.items.items()):
            if time_s >= watch.model.start_s and watch.swept:
                adopt_descendants(manager, parent_id, orphans_among(manager, news), time_s, outcome)
            elif time_s >= watch.model.start_s:
                table.put(parent_id, replace(watch, swept=True))
                adopt_descendants(manager, parent_id, breakups.young_orphans(manager, time_s), time_s, outcome)

    def _on_guard(self) -> bool:
        return self._settings.unannounced and len(self._catalog.table(WatchTable).items) < self._settings.max_watches

    def _open(self, parent: int, model: SpawnModel, now_s: float) -> str:
        table, parent_id = self._catalog.table(WatchTable), self._catalog.ids[parent]
        if (old := table.use(parent_id)) is None:
            table.put(parent_id, new_watch(model, now_s, self._lasts_s, self._settings.max_pieces))
        else:
            table.put(parent_id, old.told_of(model, now_s, self._lasts_s))
        return parent_id

    def _follow(self, looks: Looks, view: ScanConditions, left_over: Mask, outcome: Outcome) -> tuple[Mask, list[int]]:
        manager, scan, frame, born = self._manager, view.scan, outcome.frame, list[int]()

        def sighting_of(tracklet: int) -> Sighting:
            members = scan.members[scan.offsets[tracklet] : scan.offsets[tracklet + 1]].tolist()
            return Sighting(scan.time_s, frame.sensor_id, frame.frame_id, [frame.observations[k].id for k in members])

        for parent_id, seen in looks.items():
            watch, parent = (
                self._catalog.table(WatchTable).items[parent_id],
                self._catalog.ids[manager.surviving(parent_id)],
            )
            offered = left_over | np.array([outcome.track_ids[k] == parent for k in scan.representative.tolist()], bool)
            rng = np.random.default_rng(int(id_from(frame.sensor_id, frame.frame_id, parent_id), 16))
            watch, taken = following.updated(
                watch, seen, offered, sighting_of, view, manager.motion, manager.settings, rng
            )
            # A telescope's arcs go to the pool as well, since the next may not come before the watch ends.
            left_over = left_over & ((taken <= 0.5) | (view.geometry.kind != POINT))
            born += self._settle(parent_id, *settle(watch), scan.time_s, outcome)
        return left_over, born

    def _keep_time(self, time_s: float, outcome: Outcome) -> list[int]:
        """End the watches that are over, and turn to the events that have begun."""
        table, born = self._catalog.table(WatchTable), list[int]()
        for parent_id, watch in sorted(table.items.items()):
            if time_s > watch.closes_s:
                born += self._settle(parent_id, *settle(watch, closing=True), time_s, outcome)
                emptied = watch.without(np.ones(len(watch.pieces.weight), bool))
                table.put(parent_id, emptied.at_next_event(time_s, self._lasts_s) if watch.later else None)
            elif watch.later and time_s >= watch.later[0].start_s:
                table.put(parent_id, watch.at_next_event(time_s, self._lasts_s))
        return born

    def _settle(
        self, parent_id: str, watch: Watch, pieces: list[Settled], time_s: float, outcome: Outcome
    ) -> list[int]:
        rows = [self._track_for(piece, outcome) for piece in pieces]
        watch = adopt(self._manager, parent_id, watch, rows, outcome)
        self._catalog.table(WatchTable).put(parent_id, watch)
        report_breakup(self._manager, parent_id, watch, time_s, outcome)
        return rows

    def _track_for(self, piece: Settled, outcome: Outcome) -> int:
        catalog, test, newest = self._catalog, self._manager.test, piece.sightings[0][0]
        track_id = new_track_id(newest.sensor_id, newest.frame_id, *newest.observation_ids)
        rows: Index = catalog.rows_for([track_id])
        track, times_s = catalog.tracks[rows[0]], [sighting.time_s for sighting, _ in piece.sightings]
        sizes = [len(sighting.observation_ids) for sighting, _ in piece.sightings]
        track["status"], track["log_odds"], track["possible_duplicate"] = TENTATIVE, test.prior, 1
        track["detections"], track["entry_epoch_s"] = sum(sizes), -math.inf
        track["first_seen_s"], track["last_seen_s"] = min(times_s), max(times_s)
        outcome.events.append(first_event(catalog, int(rows[0]), outcome.cause))
        log_odds = math.log(piece.probability / max(1 - piece.probability, 1e-6))
        evidence: Array = test.limited(np.array([log_odds]), np.array([sum(sizes[:-2])]), np.array([TENTATIVE]))
        track["log_odds"] = test.updated(np.array([test.prior]), evidence)[0]
        catalog.replace_orbits(rows, piece.orbit, piece.mixture)
        catalog.orbits["log_noise_scale"][rows] = math.log(_FIRST_NOISE_SCALE)
        catalog.touch(rows)
        for sighting, chance in reversed(piece.sightings):
            record_looks(catalog, rows, sighting.sensor_id, sighting.time_s, np.array([chance]), _NO_RESIDUALS)
            outcome.claim(
                Claim(track_id, sighting.sensor_id, sighting.frame_id, sighting.observation_ids, round(chance, 4))
            )
        return int(rows[0])
