"""What a scan leaves unexplained goes to the pool, and the first orbits that come of it become tracks."""

import math

import numpy as np
from msgspec.structs import replace

from ...schemas import Claim, Sensor
from ...schemas.settings import InitiationSettings
from ..astro.elements import DRAG, MEAN_MOTION, STATE_SIZE, cartesian_jacobian, from_cartesian
from ..catalog.events import Cause, first_event, next_event
from ..catalog.ids import id_from, new_track_id
from ..catalog.outcomes import OUTLIER, Outcome
from ..catalog.tables import DELETED, TENTATIVE, Catalog
from ..dynamics.atmosphere import decay_units
from ..dynamics.numerical_model import NumericalModel
from ..dynamics.priors import tle_covariances
from ..dynamics.secular import drift_all
from ..dynamics.short_period import osculating_of
from ..estimation.mixtures import Mixtures
from ..estimation.reference import integrated_orbits, matched_span_s
from ..kernels.arrays import Array, Index, Mask, Records, pick_groups
from ..kernels.linalg import roots_of
from ..maintenance.sequential_test import SequentialTest
from ..maintenance.track_manager import mark_merged
from ..sensors import sightlines as s
from ..sensors.coverage import UNLIMITED_RANGE_KM
from ..sensors.scans import Scan
from .acceptance import FirstOrbit
from .linking import Linker, SearchVolume
from .pool import Arc, FrameObservations, Pool
from .pruning import age_pool, cap_pool

NO_ADMISSIBLE_ORBIT = "no admissible orbit"
# A new object's drag is unknown, and the fit's model was rough: so it starts as a TLE would, quiet or thrusting.
_KINDS, _SHARES, _DRAG_M2_KG = [0, 2], np.array([0.9, 0.1]), 0.05


class Initiator:
    def __init__(
        self, catalog: Catalog, model: NumericalModel, settings: InitiationSettings, test: SequentialTest
    ) -> None:
        self._catalog, self._model, self._settings, self._test = catalog, model, settings, test

    def offer(
        self, sensor: Sensor, scan: Scan, left: Mask, unexplained: float, field_sr: float, outcome: Outcome
    ) -> Index:
        """Returns the rows of the tracks that were created or given a better orbit."""
        frame, pool = outcome.frame, self._catalog.table(Pool)
        if not self._settings.enabled or not left.any():
            return np.empty(0, np.int64)
        gone, dropped = cap_pool(pool, self._settings.max_arcs)
        outcome.dropped += dropped
        for arc in gone:
            self._give_up(arc, outcome)
        arcs = _arcs_of(outcome, scan, np.flatnonzero(left), math.log(unexplained / field_sr))
        if not arcs:
            return np.empty(0, np.int64)
        volume = SearchVolume(field_sr, sensor.limits.range_km or (0.0, UNLIMITED_RANGE_KM))
        linker = Linker(pool, self._settings)
        found, refused, dropped = linker.offer(arcs, volume)
        for arc_id, time_s in linker.wild:
            wild = {frame.observations[k].id for k in np.flatnonzero(scan.observed.time_s == time_s).tolist()}
            for part in (part for arc in arcs if arc.id == arc_id for part in arc.observations):
                outcome.explain([name for name in part.observation_ids if name in wild], OUTLIER)
                part.observation_ids = [name for name in part.observation_ids if name not in wild]
        outcome.dropped += dropped
        for arc in refused:
            outcome.explain(arc.observations[0].observation_ids, NO_ADMISSIBLE_ORBIT)
        if not found:
            return np.empty(0, np.int64)
        rows = np.array([self._track_for(orbit, outcome) for orbit in found])
        self._catalog.replace_orbits(rows, *_orbits_of(found, self._model))
        self._catalog.touch(rows)
        return rows

    def age(self, time_s: float, outcome: Outcome) -> None:
        """Drop the arcs of the frame's sensor that have grown too old to link."""
        for arc in age_pool(self._catalog.table(Pool), outcome.frame.sensor_id, time_s, self._settings):
            self._give_up(arc, outcome)

    def _track_for(self, orbit: FirstOrbit, outcome: Outcome) -> int:
        """The oldest provisional track of its arcs, which takes over the others; or else a new one."""
        catalog, arcs = self._catalog, sorted(orbit.arcs, key=lambda arc: arc.time_s)
        earlier = [row for arc in arcs if (row := self._provisional_row(arc)) is not None]
        row = earlier[0] if earlier else int(catalog.rows_for([new_track_id(*(arc.id for arc in arcs))])[0])
        track = catalog.tracks[row]
        track["detections"] = sum(len(part.observation_ids) for arc in arcs for part in arc.observations)
        track["first_seen_s"], track["last_seen_s"] = arcs[0].lines[0, s.TIME_S], arcs[-1].time_s
        track["provisional"], track["possible_duplicate"] = orbit.provisional, 1
        if not earlier:
            track["status"], track["log_odds"], track["entry_epoch_s"] = TENTATIVE, self._test.prior, -math.inf
            outcome.events.append(first_event(catalog, row, outcome.cause))
        first_arcs = tuple((arc.sensor_id, arc.time_s) for arc in arcs)
        catalog.identities[row] = replace(catalog.identities[row], first_arcs=first_arcs)
        # What it took to make the orbit says nothing of it. Later arcs have tested it, as detections would.
        tested = np.array([sum(len(part.observation_ids) for arc in arcs[2:] for part in arc.observations)])
        if tested[0]:
            evidence = self._test.limited(np.array([orbit.log_odds]), tested, np.array([TENTATIVE]))
            track["log_odds"] = self._test.updated(np.array([self._test.prior]), evidence)[0]
        for other in earlier[1:]:
            outcome.events.append(mark_merged(catalog, other, row, outcome.cause))
        for arc in arcs:
            arc.track_id = catalog.ids[row]
            for part in arc.observations:
                claim = Claim(
                    arc.track_id,
                    arc.sensor_id,
                    part.frame_id,
                    part.observation_ids,
                    round(1 / (1 + math.exp(-orbit.log_odds)), 4),
                )
                outcome.claim(claim)
        return row

    def _provisional_row(self, arc: Arc) -> int | None:
        row = self._catalog.find(arc.track_id) if arc.track_id else None
        return row if row is not None and self._catalog.tracks["status"][row] == TENTATIVE else None

    def _give_up(self, arc: Arc, outcome: Outcome) -> None:
        if (row := self._provisional_row(arc)) is not None:
            track = self._catalog.tracks[row]
            track["status"], track["log_odds"] = DELETED, self._test.lower
            self._catalog.touch(np.array([row]))
            cause = Cause(outcome.frame.time, reason="no second arc was linked to its first")
            outcome.events.append(next_event(self._catalog, row, "deleted", cause))


def _arcs_of(outcome: Outcome, scan: Scan, tracklets: Index, log_crowding: float) -> list[Arc]:
    """A tracklet with no direction, such as a range alone, can start no orbit."""
    frame = outcome.frame
    offsets, members = pick_groups(scan.offsets, tracklets)
    members = scan.members[members]
    all_lines, arcs = s.sightlines_of(scan.observed, members), []
    pointed, numbers = np.isfinite(all_lines[:, s.DIRECTION]), members.tolist()
    for start, end in zip(offsets.tolist(), offsets[1:].tolist(), strict=False):
        lines = all_lines[start:end][pointed[start:end]]
        if len(lines):
            lines, middle = (lines, lines[0]) if len(lines) == 1 else ((few := s.thinned(lines)), s.attributable(few))
            part = FrameObservations(frame.frame_id, [frame.observations[number].id for number in numbers[start:end]])
            arc_id, tag = (
                id_from(frame.sensor_id, frame.frame_id, str(numbers[start])),
                frame.observations[numbers[start]].tag,
            )
            given = outcome.track_ids[numbers[start]] is not None
            arcs.append(Arc(arc_id, frame.sensor_id, tag, [part], lines, middle, log_crowding, given))
    return arcs


def _orbits_of(found: list[FirstOrbit], model: NumericalModel) -> tuple[Records, Mixtures]:
    """Each is at the time of its last observation."""
    mean = from_cartesian(np.array([orbit.state for orbit in found]))
    epoch_s = np.array([max(arc.time_s for arc in orbit.arcs) for orbit in found])
    elapsed_s = epoch_s - [orbit.epoch_s for orbit in found]
    carry = _drift_jacobian(mean, elapsed_s) @ np.linalg.inv(cartesian_jacobian(mean))
    span_s = matched_span_s(mean[:, MEAN_MOTION])
    elements, later = (osculating_of(drift_all(mean, elapsed_s + after_s)) for after_s in (0.0, span_s))

    covariance = tle_covariances(elements, _DRAG_M2_KG * decay_units(elements))[:, _KINDS]
    covariance[..., :DRAG, :DRAG] += (carry @ [orbit.covariance for orbit in found] @ carry.transpose(0, 2, 1))[:, None]
    roots = roots_of(covariance.reshape(-1, STATE_SIZE, STATE_SIZE))
    offsets = np.arange(len(found) + 1) * len(_KINDS)
    mixtures = Mixtures(offsets, np.tile(_SHARES, len(found)), np.zeros(roots.shape[:2]), roots)
    return integrated_orbits(model, elements, later, epoch_s, span_s, None, mixtures)


def _drift_jacobian(mean: Array, elapsed_s: Array) -> Array:
    steps = np.array([1e-11, 1e-7, 1e-7, 1e-7, 1e-7, 1e-7])
    moved = drift_all((mean[:, None] + np.diag(steps)).reshape(-1, 6), np.repeat(elapsed_s, 6)).reshape(-1, 6, 6)
    return (moved - drift_all(mean, elapsed_s)[:, None]).transpose(0, 2, 1) / steps
