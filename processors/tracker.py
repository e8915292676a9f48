"""The tracker: one input and the catalog in, the changes out."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import replace

from ..schemas import CatalogEntry, Deletion, Event, Frame, InputError, Settings, SpawnAlert, TrackState
from ..schemas.sensors import Sensors, sensor_of
from . import orders
from .arrays import Index
from .association.gating import coarse_pairs, gate_sizes
from .association.likelihoods import fine_matches
from .association.loci import loci_of
from .association.scans import Scan, scans_of
from .association.screening import Screen
from .association.siblings import sibling_log_likelihood
from .births import Births
from .catalog import Catalog
from .encounter import Encounter
from .entries import check_entry
from .estimation.prediction import predict
from .events import Cause
from .identity.crowds import awaiting_own_arc
from .identity.review import review
from .identity.roster import Roster
from .identity.tombstones import forget_tombstones
from .orbit.constants import DAY_S, HOUR_S
from .orbit.coverage import field_of, solid_angle_sr
from .orbit.motion import Model, Motion
from .orbit.timescales import to_datetime, to_seconds
from .outcomes import Outcome
from .states import track_states
from .validation.sequential import SequentialTest
from .watches import Watches

MOST_OBSERVATIONS = 100_000
_LEAP_S = 3 * DAY_S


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
        self._finished = finished
        self._test = SequentialTest(self.settings.validation)
        self._gates = gate_sizes(self.settings.association.gate_probability)
        self.screen = Screen(self.catalog, self.motion, self.settings.orbits, self._gates[4])
        self._births = Births(self.catalog, self.settings.initiation, self._test)
        self._roster = Roster(self.catalog, self.motion, self.settings, self._test)
        self._watches = Watches(self._roster)

    def load(self, entries: Sequence[CatalogEntry]) -> list[Event]:
        for entry in entries:
            check_entry(entry)
        events = orders.load_entries(self.catalog, entries, self._test)
        # Another provider's orbit may be of an object that we know by another name.
        theirs = sorted({entry.track_id for entry in entries if not entry.track_id.isdecimal()})
        for row in self.catalog.in_order(self.catalog.rows_for(theirs)).tolist():
            time_s = float(self.catalog.orbits["epoch_s"][row])
            cause = Cause(to_datetime(time_s), reason="a catalog entry was loaded")
            events += review(self._roster, np.array([row]), time_s, cause).events
        return events

    def withdraw(self, deletion: Deletion) -> list[Event]:
        return orders.withdraw(self.catalog, deletion, self._test)

    def watch(self, alert: SpawnAlert) -> None:
        self._watches.alert(alert)

    def check(self, frame: Frame) -> None:
        """Refuse a frame that cannot be used."""
        sensor_of(frame, self.sensors)
        if len(frame.observations) > MOST_OBSERVATIONS:
            raise InputError(f"the frame has over {MOST_OBSERVATIONS:,} observations. Send it in parts.")
        latest = max([frame.time, *(item.time for item in frame.observations if item.time)])
        epochs_s = self.catalog.orbits["epoch_s"][self.catalog.tracks["version"] > 0]
        days = self.settings.orbits.max_lead_days
        if len(epochs_s) and to_seconds(latest) > epochs_s.max() + days * DAY_S:
            raise InputError(
                f"{latest:%Y-%m-%d} is over {days:g} days after the newest orbit in the catalog. "
                "Correct the date, load a newer catalog, or raise [orbits] max_lead_days."
            )

    def observe(self, frame: Frame) -> Outcome:
        self.check(frame)
        outcome = Outcome(frame)
        # A frame that leaps ahead of all others may be wrongly dated, so it counts against no track.
        time_s, newest_s = to_seconds(frame.time), self.catalog.newest_frame_s() or math.inf
        leaps = time_s > newest_s + _LEAP_S
        if time_s // DAY_S > newest_s // DAY_S and not leaps:
            forget_tombstones(self._roster, time_s)
        for scan in scans_of(replace(frame, coverage=None) if leaps else frame, self.sensors[frame.sensor_id]):
            self._observe_scan(frame, scan, outcome, dated=not leaps and scan.time_s < time_s + HOUR_S)
        return outcome

    def states(self, rows: Index | None = None) -> list[TrackState]:
        rows = self.catalog.rows() if rows is None else rows[self.catalog.tracks["version"][rows] > 0]
        return track_states(self.catalog, self.motion, rows)

    def _observe_scan(self, frame: Frame, scan: Scan, outcome: Outcome, *, dated: bool) -> None:
        """Spawn watches see only a scan that is surely `dated` right."""
        catalog, sensor = self.catalog, self.sensors[frame.sensor_id]
        field, loci = field_of(sensor, frame), loci_of(scan.observed, scan.lead, scan.time_s)
        rows = self.screen.candidates(scan, loci, field, on_ground=frame.observer is None)
        rows = rows[~awaiting_own_arc(catalog, rows, scan.time_s, loci, self.settings)]
        self._finished("screen")

        prediction = predict(
            self.motion, catalog.orbits[rows], catalog.mixtures(rows), scan.time_s, self.settings.orbits
        )
        self._finished("predict")

        planar = prediction.orbits["model"] == Model.PLANAR
        pairs = coarse_pairs(prediction.mixtures, prediction.elements, planar, loci, self._gates[4])
        matches = fine_matches(self.motion, prediction, scan, pairs, self._gates)
        siblings = sibling_log_likelihood(self.motion, prediction, scan, matches, self._gates)
        self._finished("gate")

        encounter = Encounter(catalog, rows, prediction, frame, sensor, scan, field, self.settings)
        view = encounter.view(loci, self._gates)
        looks = self._watches.look(view) if dated else {}
        encounter.associate(matches, siblings, [look.log_ratio() for look in looks.values()], outcome)
        self._finished("associate")

        encounter.update_orbits(matches, self.motion)
        self._finished("update")

        encounter.update_validity(self._test, outcome)
        encounter.record_history(loci)
        self.screen.remember(rows, prediction)
        encounter.follow_hosts()
        self._finished("validate")

        left_over, settled = encounter.left_over, list[int]()
        if dated:
            left_over, settled = self._watches.update(looks, view, rows, prediction, left_over, outcome)
        self._finished("spawn")

        born = self._births.offer(sensor, scan, left_over, encounter.unexplained, solid_angle_sr(field), outcome)
        self._finished("initiate")

        due = np.concatenate([born, np.array(settled, np.int64), encounter.due_for_review()])
        changes = review(self._roster, due, scan.time_s, outcome.cause)
        outcome.events += changes.events
        outcome.transfers += changes.transfers
        self._finished("identify")

        if dated:
            self._watches.trace(due, scan.time_s, outcome)
        self._finished("trace")
