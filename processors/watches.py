"""The catalog's spawn watches: opening them, running them on each scan, and making tracks of what they settle."""

import math

import numpy as np
from msgspec.structs import replace

from ..schemas import Claim, InputError, SpawnAlert
from .arrays import Array, Index, Mask
from .catalog import MERGED, TENTATIVE
from .events import next_event
from .history import record_looks
from .identity.roster import Roster
from .initiation.pool import id_from, new_track_id
from .lineage import adopt, report_breakup
from .orbit.constants import HOUR_S
from .orbit.motion import Model
from .orbit.timescales import to_seconds
from .outcomes import Outcome
from .spawning import following
from .spawning.models import SpawnModel
from .spawning.scene import View
from .spawning.settling import Settled, settle
from .spawning.watch import Sighting, Watch, new_watch

Looks = dict[str, following.Look]  # by parent
_NO_RESIDUALS = np.full((1, 2), math.nan)


class Watches:
    def __init__(self, roster: Roster) -> None:
        self._roster, self._catalog, self._settings = roster, roster.catalog, roster.settings.spawning

    def has_room(self) -> bool:
        return len(self._catalog.watches.items) < self._settings.max_watches

    def alert(self, alert: SpawnAlert) -> None:
        catalog, settings, name = self._catalog, self._settings, alert.track_id
        row = catalog.find(name)
        if row is None:
            raise InputError(f"track {name} is not in the catalog, so it cannot be watched. Load it first.")
        if catalog.tracks["status"][row] == MERGED:
            raise InputError(f"track {name} was merged into {catalog.labels[row].merged_into}. Name that one.")
        if catalog.orbits["model"][row] == Model.PLANAR or catalog.tracks["provisional"][row]:
            raise InputError(f"track {name} has no orbit good enough for pieces to be traced to. Load one for it.")
        if alert.expected_count > settings.max_pieces:
            raise InputError(
                f"expected_count is over {settings.max_pieces}. Lower it, or raise [spawning] max_pieces. "
                "Pieces past the limit are still catalogued."
            )
        if catalog.watches.use(name) is None and not self.has_room():
            raise InputError(
                f"{settings.max_watches} watches are open. Wait for one to end, or raise [spawning] max_watches."
            )
        start_s, end_s = to_seconds(alert.start), to_seconds(alert.end)
        days = self._roster.settings.orbits.max_gap_days
        if abs(start_s - catalog.orbits["epoch_s"][row]) > days * 24 * HOUR_S:
            raise InputError(f"start is over {days:g} days from the epoch of track {name}. Correct the date.")
        model = SpawnModel(start_s, end_s, alert.expected_count)
        if alert.model == "deployment":
            normal, along, across = (speed / 1000 for speed in alert.delta_v_m_s)
            model = replace(
                model, explodes=False, delta_v_km_s=(normal, along, across), sigma_km_s=alert.sigma_m_s / 1000
            )
        catalog.use(np.array([row]))
        self.open(name, model, float(catalog.orbits["epoch_s"][row]))

    def open(self, parent_id: str, model: SpawnModel, now_s: float) -> None:
        """A parent has one watch. A second model replaces the first, and the pieces found so far stay."""
        closes_s = max(model.end_s, now_s) + self._settings.watch_hours * HOUR_S
        watch, old = new_watch(model, closes_s, self._settings.max_pieces), self._catalog.watches.use(parent_id)
        if old is not None and old.model == model:
            return
        if old is not None:
            same_event = model.start_s <= old.model.end_s and old.model.start_s <= model.end_s
            watch = replace(old, model=model, closes_s=closes_s, released_s=watch.released_s, unseen=watch.unseen)
            watch = watch if same_event else replace(watch, settled=[], reported=False)
        self._catalog.watches.put(parent_id, watch)

    def look(self, view: View, parent_ids: list[str]) -> Looks:
        roster, looks = self._roster, Looks()
        for parent_id in parent_ids:
            watch = self._catalog.watches.items[parent_id]
            if view.scan.time_s >= watch.model.start_s:
                parent = roster.predicted(np.array([roster.surviving(parent_id)]), view.scan.time_s)
                if (seen := following.look(watch, parent, view, roster.motion, roster.settings)) is not None:
                    looks[parent_id] = seen
        return looks

    def update(self, looks: Looks, view: View, left_over: Mask, outcome: Outcome) -> tuple[Mask, list[int]]:
        """Returns the tracklets that are still left over, and the rows of the tracks that were made."""
        roster, scan, frame, born = self._roster, view.scan, outcome.frame, list[int]()

        def sighting_of(tracklet: int) -> Sighting:
            members = scan.members[scan.offsets[tracklet] : scan.offsets[tracklet + 1]].tolist()
            return Sighting(scan.time_s, frame.sensor_id, frame.frame_id, [frame.observations[k].id for k in members])

        for parent_id, seen in looks.items():
            watch, parent = self._catalog.watches.items[parent_id], self._catalog.ids[roster.surviving(parent_id)]
            offered = left_over | np.array([outcome.track_ids[k] == parent for k in scan.lead.tolist()], bool)
            rng = np.random.default_rng(int(id_from(frame.sensor_id, frame.frame_id, parent_id), 16))
            watch, taken = following.updated(
                watch, seen, offered, sighting_of, view, roster.motion, roster.settings, rng
            )
            left_over = left_over & (taken <= 0.5)
            born += self._settle(parent_id, *settle(watch), scan.time_s, outcome)
        return left_over, born

    def close_expired(self, time_s: float, outcome: Outcome) -> list[int]:
        shelf, born = self._catalog.watches, list[int]()
        for parent_id in sorted(name for name, watch in shelf.items.items() if time_s > watch.closes_s):
            born += self._settle(parent_id, *settle(shelf.items[parent_id], closing=True), time_s, outcome)
            shelf.put(parent_id, None)
        return born

    def _settle(
        self, parent_id: str, watch: Watch, pieces: list[Settled], time_s: float, outcome: Outcome
    ) -> list[int]:
        rows = [self._track_for(piece, outcome) for piece in pieces]
        watch = adopt(self._roster, parent_id, watch, rows, outcome)
        self._catalog.watches.put(parent_id, report_breakup(self._roster, parent_id, watch, time_s, outcome))
        return rows

    def _track_for(self, piece: Settled, outcome: Outcome) -> int:
        catalog, test, newest = self._catalog, self._roster.test, piece.sightings[0][0]
        track_id = new_track_id(newest.sensor_id, newest.frame_id, *newest.observation_ids)
        rows: Index = catalog.rows_for([track_id])
        track, times_s = catalog.tracks[rows[0]], [sighting.time_s for sighting, _ in piece.sightings]
        sizes = [len(sighting.observation_ids) for sighting, _ in piece.sightings]
        track["status"], track["log_odds"], track["unresolved"] = TENTATIVE, test.prior, 1
        track["detections"], track["entry_epoch_s"] = sum(sizes), -math.inf
        track["first_seen_s"], track["last_seen_s"] = min(times_s), max(times_s)
        outcome.events.append(next_event(catalog, int(rows[0]), "created", outcome.cause))
        log_odds = math.log(piece.probability / max(1 - piece.probability, 1e-6))
        evidence: Array = test.limited(np.array([log_odds]), np.array([sum(sizes[:-2])]), np.array([TENTATIVE]))
        track["log_odds"] = test.updated(np.array([test.prior]), evidence)[0]
        catalog.orbits[rows] = piece.orbit
        catalog.set_mixtures(rows, piece.mixture)
        catalog.touch(rows)
        for sighting, chance in reversed(piece.sightings):
            record_looks(catalog, rows, sighting.sensor_id, sighting.time_s, np.array([chance]), _NO_RESIDUALS)
            outcome.claim(
                Claim(track_id, sighting.sensor_id, sighting.frame_id, sighting.observation_ids, round(chance, 4))
            )
        return int(rows[0])
