"""The tracker: a frame or an image and the catalog in, the changes out."""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from ..schemas import (
    CatalogEntry,
    Deletion,
    Detachment,
    Event,
    Frame,
    ImageResult,
    InputError,
    Merge,
    Mount,
    Pass,
    PredictedState,
    SensorEstimate,
    Settings,
    SpawnAlert,
    TrackState,
    Unmerge,
    Withdrawal,
)
from ..schemas.corrections import Correction
from ..schemas.fields import as_utc
from ..schemas.formats.space_weather import read_space_weather
from ..schemas.sensors import Sensors, sensor_of
from .association.gater import Gater
from .association.regrouping import regrouped
from .association.siblings import sibling_log_likelihood
from .astro.constants import DAY_S, HOUR_S
from .astro.timescales import to_datetime, to_seconds
from .breakup.orbit_candidates import ScanConditions
from .breakup.watch import WatchTable
from .breakup.watches import Watches
from .catalog import commands
from .catalog.calibration_history import CalibrationHistory
from .catalog.calibration_table import CalibrationTable
from .catalog.entries import check_entry
from .catalog.events import Cause
from .catalog.outcomes import OUTLIER, Outcome
from .catalog.predictions import predicted_states
from .catalog.states import track_states
from .catalog.tables import Catalog
from .corrections.identities import load_with_aliases, merge, unmerge
from .corrections.observations import detach, withdraw_span
from .dynamics.density_scale import BIN_S
from .dynamics.motion import Motion
from .dynamics.space_weather import WeatherScale
from .estimation.density_estimation import FUTURE_BINS, PAST_BINS, estimated_density
from .imaging.context import SearchContext
from .imaging.records import ImageRecordTable, StarField
from .imaging.storage import star_fields
from .initiation.initiator import Initiator
from .kernels.arrays import Index
from .maintenance.closely_spaced import deferred_to_initiation
from .maintenance.diagnosis import diagnose, note_fit
from .maintenance.expectation import expect
from .maintenance.learning import log_observations, measure_clock, measure_density, sure_matches
from .maintenance.orbit_update import update_orbits
from .maintenance.reentry import delete_reentered
from .maintenance.refits import refit_tracks
from .maintenance.retrodiction import forget_doubtful_passes, has_expired, keep_doubtful_passes, settle_doubtful_passes
from .maintenance.review import review_identities, take_due
from .maintenance.scan_association import associate
from .maintenance.scan_update import ScanUpdate
from .maintenance.sequential_test import SequentialTest
from .maintenance.tombstones import forget_tombstones
from .maintenance.track_manager import TrackManager
from .maintenance.validity_update import due_for_review, follow_hosts, update_validity
from .sensors.blunders import implausible
from .sensors.coverage import field_of_view, solid_angle_sr
from .sensors.estimates import sensor_estimates
from .sensors.scans import Scan, scans_of
from .tasking.passes import passes_of
from .tasking.plan import plan_of
from .tasking.requests import instrument_of, predictable_rows, sited_sensor, span_s, targets_of

if TYPE_CHECKING:
    from .imaging.reduction import ReducedImage

MAX_OBSERVATIONS = 100_000
# Work over the whole catalog or pool waits for a round, in data time, since it is far faster done together.
_REVIEW_ROUND_S, _AGEING_ROUND_S, _REFIT_ROUND_S = 120.0, 600.0, 1200.0


class Tracker:
    """The same inputs in the same order give the same catalog. `finished` is told the name of each stage as it ends."""

    def __init__(
        self,
        sensors: Sensors,
        settings: Settings | None = None,
        catalog: Catalog | None = None,
        finished: Callable[[str], None] = lambda stage: None,
    ) -> None:
        self.sensors, self.settings = sensors, settings or Settings()
        self.catalog = Catalog() if catalog is None else catalog
        self.motion = Motion(self.settings.orbits)
        weather = self.settings.orbits.space_weather
        self._weather = WeatherScale(read_space_weather(Path(weather)) if weather else {})
        self._finished = finished
        self._test = SequentialTest(self.settings.validation)
        self._gater = Gater(
            self.catalog, self.motion, self.settings, partial(deferred_to_initiation, self.catalog, self.settings)
        )
        self._initiator = Initiator(self.catalog, self.motion.numerical, self.settings.initiation, self._test)
        self._manager = TrackManager(self.catalog, self.motion, self.settings, self._test)
        self._watches = Watches(self._manager)
        self.search_context = SearchContext(self.catalog, sensors, self.settings, self.motion, self._gater.screen)

    def load(self, entries: Sequence[CatalogEntry]) -> list[Event]:
        return self.load_counted(entries).events

    def load_counted(self, entries: Sequence[CatalogEntry]) -> commands.Loaded:
        for entry in entries:
            check_entry(entry)
        self.update_dynamics()
        loaded = load_with_aliases(self._manager, entries)
        # Another provider's orbit may be of an object that we know by another name.
        theirs = sorted({entry.track_id for entry in entries if not entry.track_id.isdecimal()})
        for row in self.catalog.in_order(self.catalog.rows_for(theirs)).tolist():
            time_s = float(self.catalog.orbits["epoch_s"][row])
            cause = Cause(to_datetime(time_s), reason="a catalog entry was loaded")
            loaded.events.extend(review_identities(self._manager, np.array([row]), time_s, cause).events)
        return loaded

    def withdraw(self, deletion: Deletion) -> list[Event]:
        return commands.delete_track(self.catalog, deletion, self._test.lower)

    def correct(self, correction: Correction) -> list[Event]:
        self.update_dynamics()
        match correction:
            case Merge():
                return merge(self._manager, correction)
            case Unmerge():
                return unmerge(self._manager, correction)
            case Detachment():
                return detach(self._manager, self.sensors, correction)
            case Withdrawal():
                return withdraw_span(self._manager, self.sensors, correction)

    def watch(self, alert: SpawnAlert) -> None:
        self.update_dynamics()
        self._watches.alert(alert)

    def check(self, frame: Frame) -> None:
        """Refuse a frame that cannot be used."""
        sensor_of(frame, self.sensors)
        if len(frame.observations) > MAX_OBSERVATIONS:
            raise InputError(f"the frame has over {MAX_OBSERVATIONS:,} observations. Send it in parts.")
        latest = max([frame.time, *(item.time for item in frame.observations if item.time)])
        days = self.settings.orbits.max_lead_days
        if self.catalog.all_orbits_before(to_seconds(latest) - days * DAY_S):
            raise InputError(
                f"{latest:%Y-%m-%d} is over {days:g} days after the newest orbit in the catalog. "
                "Correct the date, load a newer catalog, or raise [orbits] max_lead_days."
            )

    def observe(self, frame: Frame, undecided: Sequence[str] = ()) -> Outcome:
        """The tracks in `undecided` are charged no miss."""
        self.check(frame)
        outcome = Outcome(frame)
        # A frame that jumps ahead of all others may be wrongly dated, so it counts against no track.
        time_s, newest_s = to_seconds(frame.time), self.catalog.newest_frame_s() or math.inf
        jumps = (jumped_from_s := self.catalog.jumped_from_s(time_s)) is not None
        if time_s // DAY_S > newest_s // DAY_S and not jumps:
            self._forget_tombstones(time_s)
            forget_doubtful_passes(self.catalog, partial(has_expired, time_s=time_s))
        self.update_dynamics()
        review, refit = (self.catalog.begins_round(time_s, period_s) for period_s in (_REVIEW_ROUND_S, _REFIT_ROUND_S))
        sensor, record = self.sensors[frame.sensor_id], self.catalog.touch_sensor(frame.sensor_id)
        if time_s // _AGEING_ROUND_S != record.last_frame_s // _AGEING_ROUND_S:
            self._initiator.age(time_s, outcome)
        record.last_frame_s, record.jumped_from_s = time_s, jumped_from_s
        known = self.catalog.table(CalibrationTable).solved(self.sensors)
        diagnose(self._gater, sensor, frame, record, known.of(frame.sensor_id, record))
        for scan in self._scans_of(replace(frame, coverage=None) if jumps else frame):
            if record.problem:
                outcome.hold(record.problem)
            else:
                trusted = not jumps and scan.time_s < time_s + HOUR_S
                self._observe_scan(frame, scan, outcome, undecided, time_trusted=trusted)
            for members, reason in implausible(sensor, scan) if frame.observer is None else ():
                outcome.explain_uncorrelated(members, reason)
        note_fit(record, sensor, frame, len(frame.observations) - outcome.track_ids.count(None))
        if review and not jumps:
            self._review(time_s, outcome)
        if refit:
            outcome.events += refit_tracks(self._manager, self.sensors, time_s, outcome.cause)
            outcome.events += [] if jumps else delete_reentered(self._manager, time_s, outcome.cause)
            self.catalog.table(CalibrationHistory).record(self.sensor_estimates(), time_s)
            self._finished("refit")
            if not jumps:
                self._watches.trace_all(time_s - _REFIT_ROUND_S, time_s, outcome)
        return outcome

    def observe_image(self, reduced: "ReducedImage", empty: Frame, source: str) -> tuple[Outcome, ImageResult]:
        """The searches fill the image's `empty` frame, which then goes a frame's way. Call it once for an image."""
        from .imaging import pipeline  # so that runs with no image do not load it

        self.update_dynamics()
        frame, detections, undecided = pipeline.search_image(self.search_context, reduced, empty)
        outcome = self.observe(frame, undecided)
        return outcome, pipeline.image_result(self.search_context, reduced, detections, outcome, source)

    def earlier_images(self, sensor_id: str, time: datetime) -> list[StarField]:
        """What is kept of a sensor's images, the nearest in time first. Their plates help to solve the next."""
        return star_fields(self.catalog.table(ImageRecordTable), sensor_id, time)

    def states(self, rows: Index | None = None) -> list[TrackState]:
        rows = self.catalog.rows() if rows is None else rows[self.catalog.tracks["version"][rows] > 0]
        return list(track_states(self.catalog, self.motion, rows))

    def predict(
        self, time: datetime, track_ids: Sequence[str] | None = None, sensor_id: str | None = None
    ) -> list[PredictedState]:
        """Of some tracks, or of all live ones. Those that have re-entered by then, or are too old, are left out."""
        time, sensor = as_utc(time), None if sensor_id is None else sited_sensor(self.sensors, sensor_id)
        rows = predictable_rows(self.catalog, self.settings, to_seconds(time), track_ids)
        self.update_dynamics()
        return predicted_states(self.catalog, self.motion, rows, time, sensor)

    def passes(
        self,
        sensor_id: str,
        start: datetime,
        hours: float,
        track_ids: Sequence[str] | None = None,
        mount: Mount | None = None,
        *,
        plan: bool = False,
    ) -> list[Pass]:
        """What a sensor can see, the highest priority first; or a `plan` of looks that it can take in turn."""
        instrument, (start_s, end_s) = instrument_of(self.catalog, self.sensors, sensor_id, mount), span_s(start, hours)
        self.update_dynamics()
        targets = targets_of(self.catalog, self.motion, self.settings, start_s, track_ids)
        return (plan_of if plan else passes_of)(targets, instrument, start_s, end_s)

    def sensor_estimates(self) -> list[SensorEstimate]:
        known, records = self.catalog.table(CalibrationTable).solved(self.sensors), self.catalog.sensors
        names = sorted(self.sensors.keys() & records.keys())
        return [
            one
            for name in names
            for one in sensor_estimates(name, self.sensors[name], known.of(name, records[name]), records[name])
        ]

    def _scans_of(self, frame: Frame) -> Iterator[Scan]:
        if (name := frame.sensor_id) in self.sensors:
            known = self.catalog.table(CalibrationTable).solved(self.sensors)
            yield from scans_of(frame, self.sensors[name], known.of(name, self.catalog.sensors.get(name)))

    def _observe_scan(
        self, frame: Frame, scan: Scan, outcome: Outcome, undecided: Sequence[str], *, time_trusted: bool
    ) -> None:
        """The processing chain. Spawn watches see a scan only if its time is trusted."""
        catalog, manager, motion, sensor = self.catalog, self._manager, self.motion, self.sensors[frame.sensor_id]
        field, on_ground = field_of_view(sensor, frame), frame.observer is None
        gated = self._gater.gated(scan, field, on_ground, self._finished)
        if mended := regrouped(self._gater, gated, field, on_ground):
            gated = self._gater.gated(mended[0], field, on_ground)
            outcome.explain_uncorrelated(mended[1], OUTLIER)
        scan, geometry, rows, prediction, cartesian, matches = gated
        log_siblings = sibling_log_likelihood(motion, prediction, scan, matches, self._gater.gates)
        self._finished("gate")

        record = catalog.sensors[frame.sensor_id]
        update = ScanUpdate(
            frame, sensor, record, scan, field, geometry, rows, catalog.tracks.take(rows), prediction, cartesian
        )
        expected = expect(manager, update, catalog.rows_for(undecided))
        to_sun = expected.to_sun if record.healthy else None
        conditions = ScanConditions(
            scan, geometry, field, to_sun, sensor.detection_probability, expected.log_clutter, self._gater.gates
        )
        gated_watches = self._watches.gate(conditions) if time_trusted else {}
        log_spawned = [gated.log_ratio() for gated in gated_watches.values()]
        association = associate(manager, update, expected, matches, log_siblings, log_spawned, outcome)
        self._finished("associate")

        orbit_changed = update_orbits(manager, update, expected, matches, association)
        self._finished("update")

        validity = update_validity(manager, update, expected, association, orbit_changed, outcome)
        sure = sure_matches(association)
        log_observations(manager, update, matches, sure)
        measure_density(manager, update, matches, sure, self._prior_density)
        measure_clock(update, matches, sure)
        self._gater.screen.remember(rows, prediction)
        seen = rows[prediction.owner[matches.component[sure]]]
        for claim in settle_doubtful_passes(catalog, self._gater, self._scans_of, seen, scan.time_s):
            outcome.claim(claim)
        keep_doubtful_passes(catalog, self._gater, self._scans_of, update, association)
        follow_hosts(catalog, update, association, validity)
        self._finished("validate")

        uncorrelated, spawned = association.uncorrelated, list[int]()
        if time_trusted:
            uncorrelated, spawned = self._watches.update(
                gated_watches, conditions, rows, prediction, uncorrelated, outcome
            )
        self._finished("spawn")

        clutter_count = max(expected.clutter_count, 1e-3)
        born = self._initiator.offer(sensor, scan, uncorrelated, clutter_count, solid_angle_sr(field), outcome)
        self._finished("initiate")

        doubtful = due_for_review(update, validity, self.settings.validation.pass_s)
        catalog.tracks["review_due"][np.concatenate([born, np.array(spawned, np.int64), doubtful])] = 1

    def _review(self, time_s: float, outcome: Outcome) -> None:
        """Of the tracks that are new, or whose orbits are better: who they are, and whose pieces."""
        due = take_due(self.catalog)
        changes = review_identities(self._manager, due, time_s, outcome.cause)
        outcome.events += changes.events
        outcome.transfers += changes.transfers
        self._finished("identify")

        self._watches.trace(due, time_s, outcome)
        self._finished("trace")

    def update_dynamics(self) -> None:
        """From the catalog as it stands, which another worker may have changed."""
        model, now_bin = self.motion.numerical, int((self.catalog.newest_frame_s() or 0.0) // BIN_S)
        self._prior_density = self._weather.over(now_bin - PAST_BINS + 1, PAST_BINS + FUTURE_BINS)
        model.density = estimated_density((one for _, one in sorted(self.catalog.sensors.items())), self._prior_density)
        model.trajectories.reserve(len(self.catalog))

    def _forget_tombstones(self, time_s: float) -> None:
        watches = self.catalog.table(WatchTable)
        needed = {name for parent_id, watch in watches.items.items() for name in (parent_id, *watch.settled)}
        # Marked as used, in case another worker is opening a watch on one.
        watches.used.update(forget_tombstones(self._manager, time_s, needed))
