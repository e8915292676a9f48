"""One scan meeting the tracks that it may concern: association, then what follows for orbits and validity."""

import math

import numpy as np

from ..schemas import Frame, Sensor, Settings
from .arrays import Array, Index, Mask, sum_by
from .association import attributes, clutter, docking
from .association.decision import decide
from .association.likelihoods import Matches
from .association.loci import Loci
from .association.problem import edges_of, existence_weighted, tempered
from .association.scans import Scan
from .catalog import BURNED_SINCE, DELETED, EARLIER, LATELY, Catalog, is_numbered
from .cores import in_parts
from .estimation.mixtures import LEAST_WEIGHT, reduced
from .estimation.prediction import Prediction
from .estimation.reference import renew_references
from .estimation.update import updated
from .events import status_events
from .history import record_looks, residuals
from .orbit.constants import EARTH_RATE_RAD_S
from .orbit.coverage import Field, coverage_probability, limiting_magnitude_of, sky_is_dark, sun_direction
from .orbit.elements import LONGITUDE, MOTION, to_cartesian
from .orbit.motion import Model, Motion
from .orbit.vectors import Vec
from .outcomes import Outcome, likely_edges
from .spawning.scene import View
from .validation import health, misses
from .validation.sequential import SequentialTest, probability_valid

_MOST_DOUBT = 0.05  # that a tracklet is a new object, for it to move an orbit
_CONTESTED = 1e-3
_REVIEW_STEP = 8  # detections
_LEAST_DETECTABLE = 0.05
_STRUNG_OUT_RAD, _PASS_RAD = 0.05, 0.5
_IN_VIEW_SHARE = 0.1  # of a catalog, for a frame that does not say where its sensor looked


class Encounter:
    """Arrays are by track, in the order of `rows`, unless their names say otherwise. Call the steps in order."""

    def __init__(
        self,
        catalog: Catalog,
        rows: Index,
        prediction: Prediction,
        frame: Frame,
        sensor: Sensor,
        scan: Scan,
        field: Field,
        settings: Settings,
    ) -> None:
        self._catalog, self._rows, self._prediction, self._settings = catalog, rows, prediction, settings
        self._frame, self._sensor, self._scan, self._field = frame, sensor, scan, field
        self._tracks, self._before = catalog.tracks[rows], catalog.tracks[rows]
        self._record = catalog.touch_sensor(frame.sensor_id)
        self._record.last_frame_s = scan.time_s
        self._unexplained = clutter.unexplained_per_scan(sensor, self._record, scan)
        self._log_even = np.log(max(self._unexplained, 1e-300)) + clutter.log_density(scan, field)
        self._to_sun = self._light()
        self._component_coverage = self._coverage_by_component()
        self._coverage = self._by_track(prediction.mixtures.weight * self._component_coverage)
        self._coverage[self._coverage < misses.LEAST_COVERAGE] = 0.0
        self._outlook = misses.outlook_for(
            catalog,
            rows,
            frame.sensor_id,
            scan.time_s,
            settings.validation.pass_s,
            health.usual_rate(self._record),
            self._coverage,
            self._sweep_per_s(),
            sensor.detection_probability,
        )

    def view(self, loci: Loci, gates: Array) -> View:
        """The scan as a spawn watch needs it."""
        to_sun = self._to_sun if self._record.healthy else None
        return View(self._scan, loci, self._field, to_sun, self._sensor.detection_probability, self._log_even, gates)

    def associate(self, matches: Matches, log_siblings: Array, log_pieces: list[Array], outcome: Outcome) -> None:
        """A tracklet may also be an unknown sibling's, or a piece of a watch: its density is over the clutter's."""
        scan, tracks, tracklets = self._scan, self._tracks, len(self._scan.lead)
        unexplained, log_even = self._unexplained, self._log_even
        log_clutter = np.logaddexp(log_even, log_siblings + np.log(self._detection_probability()))
        for log_ratio in log_pieces:
            log_clutter = np.logaddexp(log_clutter, log_even + log_ratio)
        edges = edges_of(self._prediction, matches, log_clutter)
        detectable = np.maximum(self._outlook.detectable, _LEAST_DETECTABLE)
        # Pittelkau's Eq. 30: the evidence for a track, should it be assigned this tracklet.
        self._edge_evidence = edges.log_likelihood + np.log(self._detection_probability() * detectable[edges.track])
        self._readings = self._standard_readings(edges.track, edges.tracklet)
        if self._readings is not None:
            self._edge_evidence += attributes.log_agreement(
                tracks["attributes"][edges.track], self._readings, self._sensor
            )

        valid = probability_valid(tracks["log_odds"])
        graph = existence_weighted(edges, self._edge_evidence, valid, self._outlook.miss_ratio, tracklets)
        graph = tempered(graph, self._catalog.components(self._rows) > 1)
        self._crews = docking.find_crews(tracks, graph, self._prediction)
        graph.log_ratio[np.isin(graph.track, self._crews.passenger)] += docking.PASSENGER_LOG_ODDS
        decision = decide(graph, self._settings.association, per_track=self._settings.validation.ambiguity != "printed")
        self._edges, self._decision = edges, decision

        # An unknown object, unlike a false alarm, comes back: one wrong update and the track would follow it for good.
        false_alarms = min(self._sensor.false_alarms_per_frame / unexplained, 1.0) if scan.covering else 0.0
        lasting = 1 - false_alarms * np.exp(log_even - log_clutter)
        unclaimed = 1 - sum_by(edges.tracklet, decision.probability, tracklets)
        doubtful = unclaimed * lasting > _MOST_DOUBT
        self._weight = np.where(doubtful[edges.tracklet], 0.0, decision.weight)
        self.left_over = doubtful | (unclaimed > 0.5)  # by tracklet
        self.unexplained = max(unexplained, 1e-3)
        unsure = edges.track[np.abs(decision.probability - 0.5) < 0.5 - _CONTESTED]
        tracks["contested"][unsure] = np.where(tracks["contested"][unsure] == BURNED_SINCE, BURNED_SINCE, LATELY)
        self._miss_ratio = self._outlook.miss_ratio
        if scan.covering:
            self._judge_sensor(valid)
            outcome.sensor_healthy = self._record.healthy
        track_ids = [self._catalog.ids[row] for row in self._rows[edges.track].tolist()]
        given = likely_edges(edges.tracklet, decision.weight, tracklets)
        outcome.attribute(scan, track_ids, edges.tracklet, decision.probability, given)
        outcome.problems.append(graph)
        outcome.cluster_methods += np.bincount(decision.method, minlength=len(outcome.cluster_methods))

    def update_orbits(self, matches: Matches, motion: Motion) -> None:
        """Every hypothesis is weighted as if the track is valid, since an invalid one has no orbit to get right."""
        catalog, prediction, edges, mixtures = self._catalog, self._prediction, self._edges, self._prediction.mixtures
        valid = probability_valid(self._tracks["log_odds"])
        seen = sum_by(edges.track, self._weight, len(valid))
        unseen = np.maximum(1 - seen, 0.0) * valid * self._miss_ratio / (1 - valid + valid * self._miss_ratio)
        self._moved = seen > LEAST_WEIGHT * (seen + unseen)

        # A miss speaks against the components that were in view.
        in_view = self._component_coverage / np.maximum(self._coverage, 1e-9)[prediction.owner]
        if_missed = mixtures.weight * np.maximum(1 - (1 - self._miss_ratio)[prediction.owner] * in_view, 0.02)
        if_missed /= self._by_track(if_missed)[prediction.owner]
        perhaps_seen = sum_by(edges.track, self._decision.weight, len(valid)) > 0.5
        self._reweigh(
            ~self._moved & ~perhaps_seen & self._charged() & (mixtures.sizes > 1), if_missed / mixtures.weight
        )

        tracks = np.flatnonzero(self._moved)
        total = (seen + unseen)[prediction.owner]
        component = matches.component[edges.match]
        weight = self._weight[edges.edge] * edges.share / total[component]
        hits = np.flatnonzero(self._moved[prediction.owner[component]] & (weight > LEAST_WEIGHT**2))
        if_missed *= unseen[prediction.owner] / total
        passes = np.flatnonzero(self._moved[prediction.owner] & (if_missed > LEAST_WEIGHT / 2))
        posterior = updated(
            prediction,
            tracks,
            np.concatenate([component[hits], passes]),
            np.concatenate([weight[hits], if_missed[passes]]),
            np.concatenate([matches.shift[edges.match[hits]], np.zeros((len(passes), 6))]),
            np.concatenate([matches.spread[edges.match[hits]], np.broadcast_to(np.eye(6), (len(passes), 6, 6))]),
            self._settings.orbits.max_components,
        )
        orbits = catalog.orbits[self._rows[tracks]]
        orbits["epoch_s"] = np.maximum(orbits["epoch_s"], prediction.time_s)
        renew_references(motion, orbits, posterior)
        catalog.orbits[self._rows[tracks]] = orbits
        catalog.set_mixtures(self._rows[tracks], posterior)

    def update_validity(self, test: SequentialTest, outcome: Outcome) -> None:
        catalog, tracks, edges, scan = self._catalog, self._tracks, self._edges, self._scan
        won = np.flatnonzero(self._decision.assigned)
        self._detected = np.zeros(len(tracks), bool)
        self._detected[edges.track[won]] = True
        observations = np.zeros(len(tracks), np.int64)
        observations[edges.track[won]] = scan.sizes[edges.tracklet[won]]
        charged = self._charged()
        log_ratio = np.where(charged, np.log(self._miss_ratio), 0.0)
        log_ratio[edges.track[won]] = np.maximum(self._edge_evidence[won], 0.0)  # as Eq. 45 asks
        log_ratio = test.tempered(test.limited(log_ratio, observations, tracks["status"]), self._decision.ambiguity)
        self._seen = seen = docking.share_returns(tracks, self._crews, self._detected, log_ratio)

        missed = charged & ~seen & (self._coverage > 0.5) & (tracks["status"] != DELETED)
        tracks["detections"] += np.maximum(observations, seen)
        tracks["misses"] += missed
        tracks["log_unseen"] = np.where(seen, 0.0, tracks["log_unseen"] + charged * np.log(self._miss_ratio))
        tracks["last_seen_s"][seen] = np.maximum(tracks["last_seen_s"][seen], scan.time_s)
        if self._readings is not None:
            sure = won[self._decision.probability[won] > 0.9]
            known = tracks["attributes"][edges.track[sure]]
            tracks["attributes"][edges.track[sure]] = attributes.learned(known, self._readings[sure])
        before = tracks["status"].copy()
        at_rest = (before == DELETED) & (tracks["log_odds"] <= test.lower) & ~seen
        tracks["log_odds"] = test.updated(tracks["log_odds"], log_ratio)
        tracks["status"] = test.status_after(tracks["log_odds"], before, tracks["unresolved"] > 0)

        looked = seen | (charged & ~at_rest)
        catalog.looks[self._rows[looked], self._outlook.slot[looked]] = misses.looks_after(self._outlook, seen)[looked]
        changed = (
            looked
            | self._moved
            | self._reweighed
            | (tracks[["host", "contested"]] != self._before[["host", "contested"]])
        )
        catalog.tracks[self._rows[changed]] = tracks[changed]
        catalog.use(self._rows[edges.track])
        catalog.touch(self._rows[changed])

        outcome.missed += [catalog.ids[row] for row in self._rows[missed].tolist()]
        for track in np.flatnonzero(changed & (tracks["status"] != before)).tolist():
            outcome.events += status_events(catalog, int(self._rows[track]), before[track], outcome.cause)

    def record_history(self, loci: Loci) -> None:
        edges, won = self._edges, np.flatnonzero(self._decision.assigned)
        probability, errors = self._seen.astype(np.float64), np.full((len(self._rows), 2), math.nan)
        predicted = self._prediction.elements[self._prediction.mixtures.offsets[edges.track[won]]]
        probability[edges.track[won]] = np.maximum(self._decision.probability[won], 1e-4)
        errors[edges.track[won]] = residuals(predicted, loci, edges.tracklet[won])
        told = self._seen | (self._tracks["log_odds"] < self._before["log_odds"])
        record_looks(
            self._catalog, self._rows[told], self._frame.sensor_id, self._scan.time_s, probability[told], errors[told]
        )

    def due_for_review(self) -> Index:
        """Doubtful identities are looked at again each time the evidence has doubled, and on each new pass."""
        tracks, before = self._tracks, self._before
        doubled = (tracks["detections"] ^ before["detections"]) > before["detections"]
        new_pass = tracks["last_seen_s"] > before["last_seen_s"] + self._settings.validation.pass_s
        ours = doubled | (new_pass & ((tracks["unresolved"] > 0) | (tracks["host"] > 0)))
        stepped = tracks["detections"] // _REVIEW_STEP > before["detections"] // _REVIEW_STEP
        numbered = stepped & ((tracks["contested"] == LATELY) | (doubled & (tracks["contested"] == EARLIER)))
        return self._rows[np.where(is_numbered(tracks), numbered, ours)]

    def follow_hosts(self) -> None:
        passenger, host = self._crews
        following = self._detected[host] & (self._tracks["shared_returns"][passenger] >= docking.SHARED_TO_FOLLOW)
        if following.any():
            catalog, passengers, hosts = self._catalog, self._rows[passenger[following]], self._rows[host[following]]
            catalog.orbits[passengers] = catalog.orbits[hosts]
            catalog.set_mixtures(passengers, catalog.mixtures(hosts))
            catalog.restamp(passengers)

    def _by_track(self, by_component: Array) -> Array:
        return sum_by(self._prediction.owner, by_component, len(self._rows))

    def _range_km(self, components: Index) -> Array:
        positions_km = to_cartesian(self._prediction.elements[components])[:, :3]
        return np.nan_to_num(np.linalg.norm(positions_km - self._scan.site_row[:3], axis=1), nan=1000.0)

    def _light(self) -> Vec | None:
        """The direction of the Sun, or zero for a radar. None if a miss means nothing."""
        if self._sensor.kind != "optical":
            return (0.0, 0.0, 0.0) if self._scan.covering else None
        to_sun = sun_direction(self._scan.time_s)
        dark = self._frame.observer is not None or sky_is_dark(self._scan.site_row, to_sun)
        return to_sun if self._scan.covering and dark else None

    def _coverage_by_component(self) -> Array:
        """The chance of being inside the coverage, lit, and bright enough."""
        prediction, scan, sensor = self._prediction, self._scan, self._sensor
        if self._to_sun is None:
            return np.zeros(len(prediction.owner))
        sky, elements, root = (self._field, scan.site_row, self._to_sun), prediction.elements, prediction.mixtures.root
        coverage = np.concatenate(in_parts(lambda k: coverage_probability(*sky, elements[k], root[k]), len(root), 0.4))
        coverage[prediction.orbits["model"] == Model.PLANAR] = 1.0
        if (faintest := limiting_magnitude_of(sensor, self._frame)) is not None:
            known, range_km = self._tracks["attributes"][prediction.owner], self._range_km(np.arange(len(coverage)))
            coverage *= attributes.chance_bright_enough(known, range_km, faintest)
        return coverage

    def _sweep_per_s(self) -> Array:
        """How fast a track's uncertainty passes through the field, if it is strung out along its orbit."""
        prediction = self._prediction
        strung_out = (prediction.mixtures.root[:, LONGITUDE] ** 2).sum(axis=1) > _STRUNG_OUT_RAD**2
        strung_out &= prediction.orbits["model"] != Model.PLANAR
        relative_rad_s = np.abs(prediction.elements[:, MOTION] - EARTH_RATE_RAD_S)
        return self._by_track(prediction.mixtures.weight * strung_out * relative_rad_s) / _PASS_RAD

    def _detection_probability(self) -> float:
        if self._scan.covering:
            return self._sensor.detection_probability
        in_view = _IN_VIEW_SHARE * max(int(np.count_nonzero(self._catalog.tracks["version"])), 1)
        return min(len(self._scan.lead) / in_view, self._sensor.detection_probability)

    def _standard_readings(self, track: Index, tracklet: Index) -> Array | None:
        readings = attributes.readings_of(self._frame, self._sensor, self._scan)
        if readings is None or not self._settings.association.attributes:
            return None
        return attributes.standardised(readings[tracklet], self._range_km(self._prediction.mixtures.offsets[track]))

    def _judge_sensor(self, valid: Array) -> None:
        record, weight = self._record, self._decision.probability
        seen = sum_by(self._edges.track, weight, len(valid))
        health.judge_health(record, float(seen[self._coverage > 0].sum()), float(valid @ (1 - self._miss_ratio)))
        clutter.learn_unexplained(record, len(self._scan.lead) - float(weight.sum()))
        if record.healthy:
            first = self._outlook.first_good_look & (self._tracks["status"] != DELETED)
            expected = self._sensor.detection_probability * self._coverage[first].sum()
            health.learn_rate(record, float(seen[first].sum()), float(expected))
        else:
            self._miss_ratio = np.ones(len(valid))

    def _charged(self) -> Mask:
        """Whether a miss would count. It says nothing against an object that was seen later."""
        return (self._coverage > 0) & self._record.healthy & (self._scan.time_s >= self._tracks["last_seen_s"])

    def _reweigh(self, chosen: Mask, factor: Array) -> None:
        """Change the weights of tracks that were not seen. They stay at their epochs."""
        prediction = self._prediction
        chosen = chosen & (self._tracks["status"] != DELETED)
        stored = self._catalog.mixtures(self._rows)
        weight = prediction.mixtures.weight
        before, after = (sum_by(prediction.source, w, len(stored.weight)) for w in (weight, weight * factor))
        stored.weight[:] *= np.where(before > 0, after / np.maximum(before, 1e-300), 1.0)
        self._reweighed = chosen & (stored.sizes > 1)
        tracks = np.flatnonzero(self._reweighed)
        self._catalog.set_mixtures(self._rows[tracks], reduced(stored.of(tracks), self._settings.orbits.max_components))
