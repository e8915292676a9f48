"""The catalog's spawn watches: opening them, running them on each scan, and making tracks of what they settle."""

import math

import numpy as np
from msgspec.structs import replace

from ...schemas import SpawnAlert
from ..astro.constants import HOUR_S
from ..astro.elements import MEAN_MOTION
from ..catalog.ids import id_from
from ..catalog.outcomes import Outcome
from ..catalog.tables import probability_valid
from ..estimation.prediction import Prediction
from ..kernels.arrays import Index, Mask
from ..maintenance.track_manager import TrackManager
from ..sensors.geometry import POINT
from . import deployments, detection, following, lineage
from .alerts import models_of
from .census import census_of
from .collisions import collision_of
from .detection import Finding
from .following import GatedWatch
from .new_tracks import track_for
from .orbit_candidates import ScanConditions
from .settling import Settled, settle
from .spawn_models import SpawnModel
from .watch import TrackletId, Watch, WatchTable, new_watch

_COLLISION_SEARCH_S, _COLLISION_S = 60.0, 2.0  # about a traced break-up, and about a closest approach
_NO_PARENT = "it is one of a formation that no track can be shown to have released"


class Watches:
    """For each scan: `gate` before association, `update` after it, and for each review, `trace`.

    None of those goes through the whole catalog until it has a sign of an event. `trace_all` does, so call it seldom.
    """

    def __init__(self, manager: TrackManager) -> None:
        self._manager, self._catalog, self._settings = manager, manager.catalog, manager.settings.spawning
        self._lasts_s = self._settings.watch_hours * HOUR_S

    @property
    def _table(self) -> WatchTable:
        return self._catalog.table(WatchTable)

    def alert(self, alert: SpawnAlert) -> None:
        for name, model in models_of(alert, self._manager).items():
            row = self._catalog.row_of[name]
            now_s = max(self._catalog.newest_frame_s() or -math.inf, float(self._catalog.orbits["epoch_s"][row]))
            self._open(row, model, now_s)

    def gate(self, conditions: ScanConditions, parent_ids: list[str] | None = None) -> dict[str, GatedWatch]:
        """The watches that the scan may see, by parent."""
        manager, time_s, gated = self._manager, conditions.scan.time_s, dict[str, GatedWatch]()
        for parent_id in sorted(self._table.items) if parent_ids is None else parent_ids:
            if time_s < self._table.items[parent_id].model.start_s:
                continue
            watch = self._with_census(parent_id, time_s)
            if watch.census is not None and following.in_view(watch, watch.census, conditions):
                self._catalog.use(rows := np.array([manager.surviving(parent_id)]))
                parent = manager.predicted(rows, time_s)
                gated[parent_id] = following.gated(
                    watch, watch.census, parent, conditions, manager.motion, manager.settings
                )
        return gated

    def update(
        self,
        gated: dict[str, GatedWatch],
        conditions: ScanConditions,
        rows: Index,
        prediction: Prediction,
        left_over: Mask,
        outcome: Outcome,
    ) -> tuple[Mask, list[int]]:
        """Returns the tracklets that are still left over, and the rows of the tracks that were made."""
        time_s = conditions.scan.time_s
        left_over, born = self._follow(gated, conditions, left_over, outcome)
        if self._on_guard() and (
            found := detection.from_returns(self._manager, rows, prediction, conditions, left_over)
        ):
            opened = [name for name in self._open_for(found, time_s) if name not in gated]
            left_over, more = self._follow(self.gate(conditions, opened), conditions, left_over, outcome)
            born += more
        return left_over, born + self._advance(time_s, outcome)

    def trace(self, news: Index, time_s: float, outcome: Outcome, others: Index | None = None) -> None:
        """Find the parents of tracks that are new or better known, and that form groups, perhaps with `others`."""
        manager = self._manager
        self._adopt_descendants(news := lineage.orphans_among(manager, news), time_s, outcome)
        if len(news) and self._on_guard():
            for found in detection.from_tracks(manager, news, news if others is None else others, time_s):
                self._open_for(found, time_s)
            self._adopt_descendants(news[:0], time_s, outcome)

    def trace_all(self, since_s: float, time_s: float, outcome: Outcome) -> None:
        """Trace the tracks that were seen since a time, for the clouds whose pieces come one by one."""
        everyone = np.arange(len(self._catalog))
        for parent_id, watch in sorted(self._table.items.items()):  # some of its pieces may have been merged
            lineage.report(self._manager, parent_id, watch, time_s, outcome)
        self.trace(everyone[self._catalog.tracks["last_seen_s"][everyone] > since_s], time_s, outcome, everyone)

    def _on_guard(self) -> bool:
        known = sum(watch.parent_known for watch in self._table.items.values())
        return self._settings.unannounced and known < self._settings.max_watches

    def _open_for(self, found: Finding, time_s: float) -> list[str]:
        """A collision opens a watch on each parent. Formations with no known parent have a limit of their own."""
        parent, model, ids = found.parent, found.model, self._catalog.ids
        if not found.parent_known:
            if 2 * sum(not watch.parent_known for watch in self._table.items.values()) >= self._settings.max_watches:
                return []
            self._table.put(ids[parent], replace(self._open(parent, model, time_s), parent_known=False))
            return [ids[parent]]
        span_s = model.start_s - _COLLISION_SEARCH_S, model.end_s + _COLLISION_SEARCH_S
        if not model.breaks_up or (other := collision_of(self._manager, parent, *span_s)) is None:
            self._open(parent, model, time_s)
            return [ids[parent]]
        model = replace(model, start_s=other.time_s - _COLLISION_S, end_s=other.time_s + _COLLISION_S)
        self._open(parent, replace(model, collided_with=ids[other.row]), time_s)
        self._open(other.row, replace(model, collided_with=ids[parent]), time_s)
        return [ids[parent], ids[other.row]]

    def _open(self, parent: int, model: SpawnModel, now_s: float) -> Watch:
        parent_id = self._catalog.ids[parent]
        self._catalog.use(np.array([parent]))
        if (old := self._table.use(parent_id)) is None:
            # One that has been missed since may have been destroyed, which says nothing against its having been there.
            existed = float(
                probability_valid(np.maximum(self._catalog.tracks["log_odds"][parent], self._manager.test.prior))
            )
            watch = new_watch(model, now_s, self._lasts_s, self._settings.max_pieces, existed)
        else:
            watch = old.told_of(model, now_s, self._lasts_s)
        self._table.put(parent_id, watch)
        return watch

    def _with_census(self, parent_id: str, time_s: float) -> Watch:
        """It is drawn at the first scan, and takes in the pieces that have tracks by then."""
        manager, watch = self._manager, self._table.items[parent_id]
        if watch.census is None:
            parent = manager.surviving(parent_id)
            for when_s in (time_s, float(self._catalog.orbits["epoch_s"][parent])):  # it may have re-entered since
                if len(elements := manager.orbits(np.array([parent]), when_s)[1].mean):
                    watch = replace(watch, census=census_of(watch.model, elements[0], when_s))
                    self._table.put(parent_id, watch := self._with_earlier_pieces(parent, watch))
                    break
        return watch

    def _with_earlier_pieces(self, parent: int, watch: Watch) -> Watch:
        if watch.census is None or watch.model.in_formation:
            return watch
        rows = lineage.pieces_of(self._manager, parent, watch)
        return replace(
            watch, census=watch.census.having_found(self._catalog.orbits["reference_elements"][rows, MEAN_MOTION])
        )

    def _follow(
        self, gated: dict[str, GatedWatch], conditions: ScanConditions, left_over: Mask, outcome: Outcome
    ) -> tuple[Mask, list[int]]:
        manager, scan, frame, born = self._manager, conditions.scan, outcome.frame, list[int]()

        def tracklet_id(tracklet: int) -> TrackletId:
            members = scan.members[scan.offsets[tracklet] : scan.offsets[tracklet + 1]].tolist()
            return TrackletId(scan.time_s, frame.sensor_id, frame.frame_id, [frame.observations[k].id for k in members])

        formations = dict[str, Mask]()
        for parent_id, one in sorted(gated.items(), key=lambda item: not self._table.items[item[0]].parent_known):
            watch = self._table.items[parent_id]
            if one.as_formation:
                after, inside = deployments.with_returns(watch, one, conditions, tracklet_id, manager.motion, outcome)
                if same := [name for name, theirs in formations.items() if 2 * (inside & theirs).sum() > inside.sum()]:
                    self._hand_over(parent_id, after, same[0])
                else:
                    formations[parent_id] = inside
                    if after is not watch:
                        self._table.put(parent_id, after)
                left_over = left_over & ~inside
                continue
            parent = self._catalog.ids[manager.surviving(parent_id)]
            offered = left_over | np.array([outcome.track_ids[k] == parent for k in scan.representative.tolist()], bool)
            rng = np.random.default_rng(int(id_from(frame.sensor_id, frame.frame_id, parent_id), 16))
            watch, taken = following.updated(
                watch, one, offered, tracklet_id, conditions, manager.motion, manager.settings, rng
            )
            # A telescope's arcs go to the pool as well, since the next may not come before the watch ends.
            left_over = left_over & ((taken <= 0.5) | (conditions.geometry.kind != POINT))
            born += self._settle(parent_id, *settle(watch), scan.time_s, outcome)
        return left_over, born

    def _hand_over(self, parent_id: str, watch: Watch, other_id: str) -> None:
        """Two watches have one formation. One with no known parent ends, and the longer record of returns stays."""
        if not watch.parent_known and not watch.later:
            other = self._table.items[other_id]
            returns = max(other.returns, watch.returns, key=lambda one: len(one.tracklets) if one else 0)
            self._table.put(other_id, replace(other, returns=returns))
            self._table.put(parent_id, None)

    def _advance(self, time_s: float, outcome: Outcome) -> list[int]:
        """Solve the formations that are due, end the watches that are over, and turn to the events that have begun."""
        born = list[int]()
        for parent_id in sorted(self._table.items):
            born += self._resolve(parent_id, time_s, outcome)
            if (watch := self._table.items.get(parent_id)) is None:
                continue
            if time_s > watch.closes_s:
                born += self._settle(parent_id, *settle(watch, closing=True), time_s, outcome)
                emptied = replace(watch.without(np.ones(len(watch.pieces.weight), bool)), returns=None)
                self._table.put(parent_id, emptied.at_next_event(time_s, self._lasts_s) if watch.later else None)
            elif watch.later and time_s >= watch.later[0].start_s:
                self._table.put(parent_id, watch.at_next_event(time_s, self._lasts_s))
        return born

    def _resolve(self, parent_id: str, time_s: float, outcome: Outcome) -> list[int]:
        manager, watch = self._manager, self._table.items[parent_id]
        if watch.returns is None or not deployments.is_due(watch, time_s):
            return []
        self._catalog.use(np.array([parent := manager.surviving(parent_id)]))
        resolved = deployments.resolved(manager, parent, watch, watch.returns, outcome)
        self._table.put(parent_id, watch := replace(watch, returns=resolved and resolved.returns))
        if resolved is None:
            return []
        orphans = lineage.orphans_among(manager, resolved.rows[resolved.rows != parent])
        if not watch.parent_known and (found := detection.from_formation(manager, *resolved[1:4])):
            # Whichever track it proves to be, its watch takes over the returns.
            self._table.put(parent_id, None)
            parent_id = self._open_for(found, time_s)[0]
            in_hand = {} if found.model.breaks_up else {"returns": watch.returns, "epoch_s": watch.epoch_s}
            watch, orphans = replace(self._table.items[parent_id], **in_hand), orphans[orphans != found.parent]
        self._adopt(parent_id, watch, orphans.tolist(), time_s, outcome)
        return resolved.born.tolist()

    def _settle(
        self, parent_id: str, watch: Watch, pieces: list[Settled], time_s: float, outcome: Outcome
    ) -> list[int]:
        rows = [track_for(self._manager, piece, outcome) for piece in pieces]
        self._adopt(parent_id, watch, rows, time_s, outcome)
        return rows

    def _adopt(self, parent_id: str, watch: Watch, rows: list[int], time_s: float, outcome: Outcome) -> None:
        if watch.parent_known:
            watch = lineage.adopt(self._manager, parent_id, watch, rows, outcome)
        else:
            unexplained = [row for row in rows if self._catalog.identities[row].parent_problem is None]
            lineage.note_no_parent(self._catalog, np.array(unexplained, np.int64), _NO_PARENT)
            watch = replace(
                watch, settled=list(dict.fromkeys(watch.settled + [self._catalog.ids[row] for row in rows]))
            )
        self._table.put(parent_id, watch)
        lineage.report(self._manager, parent_id, watch, time_s, outcome)

    def _adopt_descendants(self, orphans: Index, time_s: float, outcome: Outcome) -> None:
        """A watch that has just begun looks through all the young tracks."""
        manager = self._manager
        for parent_id, watch in sorted(self._table.items.items()):
            if not watch.parent_known or time_s < watch.model.start_s or (watch.swept and not len(orphans)):
                continue
            parent, rows = manager.surviving(parent_id), orphans if watch.swept else np.arange(len(self._catalog))
            rows = lineage.descendants_among(
                manager, parent, watch, detection.young_orphans(manager, rows, time_s), time_s
            )
            if not watch.swept:
                watch = replace(self._with_census(parent_id, time_s), swept=True)
                watch = self._with_earlier_pieces(
                    parent, lineage.adopt(manager, parent_id, watch, rows.tolist(), outcome)
                )
                self._adopt(parent_id, watch, [], time_s, outcome)
            elif len(rows):
                self._adopt(parent_id, watch, rows.tolist(), time_s, outcome)
