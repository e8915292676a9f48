"""A scan's association: likelihood ratios against clutter, their solution, and what that says of the sensor."""

from typing import NamedTuple

import numpy as np

from ..association import attributes, clutter
from ..association.decision import Decision, decide
from ..association.likelihoods import Matches
from ..association.problem import Edges, edges_of, existence_weighted, tempered
from ..catalog.outcomes import Outcome, likely_edges
from ..catalog.tables import BURNED_SINCE, DELETED, LATELY, probability_valid
from ..kernels.arrays import Array, Mask, Records, sum_by
from ..sensors import health
from . import docking
from .expectation import Expectation
from .scan_update import ScanUpdate
from .track_manager import TrackManager

_MOST_DOUBT = 0.05  # that a tracklet is a new object, for it to move an orbit
_CONTESTED = 1e-3
_LEAST_DETECTABLE = 0.05


class ScanAssociation(NamedTuple):
    edges: Edges
    decision: Decision
    log_evidence: Array  # by edge: for the track, should it be assigned the tracklet (Pittelkau, Eq. 30)
    update_weight: Array  # by edge: zero where the tracklet may well be an unknown object's
    readings: Array | None  # by edge: standardised cross-section and magnitude
    uncorrelated: Mask  # by tracklet
    tracks: Records  # with who is contested, and who is docked
    groups: docking.UnresolvedGroups
    miss_ratio: Array
    charged: Mask  # a miss would count


def associate(
    manager: TrackManager,
    update: ScanUpdate,
    expected: Expectation,
    matches: Matches,
    log_siblings: Array,
    log_pieces: list[Array],
    outcome: Outcome,
) -> ScanAssociation:
    """A tracklet may also be an unknown sibling's, or a piece of a watch: its density is over the clutter's."""
    catalog, settings, scan, tracklets = manager.catalog, manager.settings, update.scan, len(update.scan.lead)
    log_clutter = np.logaddexp(expected.log_clutter, log_siblings + np.log(expected.detection_probability))
    for log_ratio in log_pieces:
        log_clutter = np.logaddexp(log_clutter, expected.log_clutter + log_ratio)
    edges, tracks = edges_of(update.prediction, matches, log_clutter), update.tracks.copy()
    detectable = np.maximum(expected.detection.detectable, _LEAST_DETECTABLE)
    log_evidence = edges.log_likelihood + np.log(expected.detection_probability * detectable[edges.track])
    readings = _standard_readings(update, edges) if settings.association.attributes else None
    if readings is not None:
        log_evidence += attributes.log_agreement(tracks["attributes"][edges.track], readings, update.sensor)

    valid, miss_ratio = probability_valid(tracks["log_odds"]), expected.detection.miss_ratio
    graph = existence_weighted(edges, log_evidence, valid, miss_ratio, tracklets)
    graph = tempered(graph, catalog.components(update.rows) > 1)
    groups = docking.find_unresolved_groups(tracks, graph, update.prediction, update.cartesian)
    graph.log_ratio[np.isin(graph.track, groups.passenger)] += docking.PASSENGER_LOG_ODDS
    decision = decide(graph, settings.association, per_track=settings.validation.ambiguity != "printed")

    # An unknown object, unlike a false alarm, comes back: one wrong update and the track would follow it for good.
    false_alarms = min(update.sensor.false_alarms_per_frame / expected.unexplained, 1.0) if scan.covering else 0.0
    lasting = 1 - false_alarms * np.exp(expected.log_clutter - log_clutter)
    unclaimed = 1 - sum_by(edges.tracklet, decision.probability, tracklets)
    doubtful = unclaimed * lasting > _MOST_DOUBT
    unsure = edges.track[np.abs(decision.probability - 0.5) < 0.5 - _CONTESTED]
    tracks["contested"][unsure] = np.where(tracks["contested"][unsure] == BURNED_SINCE, BURNED_SINCE, LATELY)
    if scan.covering:
        _judge_sensor(update, expected, edges, decision.probability, valid)
        outcome.sensor_healthy = update.record.healthy
        miss_ratio = miss_ratio if update.record.healthy else np.ones(len(valid))

    track_ids = [catalog.ids[row] for row in update.rows[edges.track].tolist()]
    given = likely_edges(edges.tracklet, decision.weight, tracklets)
    outcome.attribute(scan, track_ids, edges.tracklet, decision.probability, given)
    outcome.problems.append(graph)
    outcome.cluster_methods += np.bincount(decision.method, minlength=len(outcome.cluster_methods))
    return ScanAssociation(
        edges,
        decision,
        log_evidence,
        np.where(doubtful[edges.tracklet], 0.0, decision.weight),
        readings,
        doubtful | (unclaimed > 0.5),
        tracks,
        groups,
        miss_ratio,
        # A miss says nothing against an object that was seen later.
        (expected.coverage > 0) & update.record.healthy & (scan.time_s >= tracks["last_seen_s"]),
    )


def _standard_readings(update: ScanUpdate, edges: Edges) -> Array | None:
    readings = attributes.readings_of(update.frame, update.sensor, update.scan)
    if readings is None:
        return None
    range_km = update.range_km(update.prediction.mixtures.offsets[edges.track])
    return attributes.standardised(readings[edges.tracklet], range_km)


def _judge_sensor(update: ScanUpdate, expected: Expectation, edges: Edges, probability: Array, valid: Array) -> None:
    record, detection = update.record, expected.detection
    seen = sum_by(edges.track, probability, len(valid))
    health.judge_health(record, float(seen[expected.coverage > 0].sum()), float(valid @ (1 - detection.miss_ratio)))
    clutter.learn_unexplained(record, len(update.scan.lead) - float(probability.sum()))
    if record.healthy:
        first = detection.first_good_look & (update.tracks["status"] != DELETED)
        due = update.sensor.detection_probability * expected.coverage[first].sum()
        health.learn_rate(record, float(seen[first].sum()), float(due))
