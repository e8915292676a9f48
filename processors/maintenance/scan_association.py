"""A scan's association: likelihood ratios against clutter, their solution, and what that says of the sensor."""

from typing import NamedTuple

import numpy as np

from ..association import attributes, clutter
from ..association.fine_gate import GatedPairs
from ..association.problem import Edges, edges_of, existence_weighted, tempered
from ..association.solution import AssociationSolution, solve_association
from ..catalog.outcomes import Outcome, likely_edges
from ..catalog.tables import AMBIGUOUS, DELETED, MANEUVERED_SINCE_ENTRY, probability_valid
from ..kernels.arrays import Array, Mask, Records, copy_of, sum_by
from ..sensors import health
from ..sensors.detectability import learn_from_looks, learn_from_sightings
from ..sensors.preferences import count_groups
from . import docking
from .expectation import ScanExpectation
from .scan_update import ScanUpdate
from .track_manager import TrackManager

_MAX_NEW_OBJECT_PROBABILITY = 0.05  # that a tracklet is a new object, for it to move an orbit
_AMBIGUOUS_PROBABILITY = 1e-3
_REAL_ENTRY_LOG_ODDS = 3.5  # over the sequential test's cautious prior


class ScanAssociation(NamedTuple):
    edges: Edges
    solution: AssociationSolution
    log_evidence: Array  # by edge: for the track, should it be assigned the tracklet (Pittelkau, Eq. 30)
    update_weight: Array  # by edge: zero where the tracklet may well be an unknown object's
    readings: Array | None  # by edge: standardised cross-section and magnitude
    uncorrelated: Mask  # by tracklet
    tracks: Records  # with their ambiguity and docking brought up to date
    groups: docking.UnresolvedGroups
    miss_ratio: Array
    miss_counts: Mask  # a miss would count


def associate(
    manager: TrackManager,
    update: ScanUpdate,
    expected: ScanExpectation,
    matches: GatedPairs,
    log_siblings: Array,
    log_spawned: list[Array],
    outcome: Outcome,
) -> ScanAssociation:
    """A tracklet may also be an unknown sibling's, or a piece of a watch: its density is over the clutter's."""
    catalog, settings, scan, tracklets = manager.catalog, manager.settings, update.scan, len(update.scan.representative)
    log_clutter = np.logaddexp(expected.log_clutter, log_siblings + np.log(max(expected.siblings, 1e-300)))
    for log_ratio in log_spawned:
        log_clutter = np.logaddexp(log_clutter, expected.log_clutter + log_ratio)
    edges, tracks = edges_of(update.prediction, matches, log_clutter), copy_of(update.tracks)
    log_evidence = edges.log_likelihood + np.log(expected.detection_probability[edges.track])
    readings = _standard_readings(update, expected, edges) if settings.association.attributes else None
    if readings is not None:
        log_evidence += attributes.attribute_log_ratio(tracks["attributes"][edges.track], readings, update.sensor)

    valid, miss_ratio = probability_valid(tracks["log_odds"]), expected.detection.miss_ratio
    graph = existence_weighted(edges, log_evidence, valid, miss_ratio, tracklets)
    graph = tempered(graph, catalog.components(update.rows) > 1)
    groups = docking.find_unresolved_groups(tracks, graph, update.prediction, update.cartesian, scan.has_coverage)
    if len(groups.passenger):
        graph.log_ratio[np.isin(graph.track, groups.passenger)] += docking.PASSENGER_LOG_ODDS
    solution = solve_association(graph, settings.association, per_track=settings.validation.ambiguity != "printed")

    # An unknown object, unlike a false alarm, comes back: one wrong update and the track would follow it for good.
    false_alarms = min(update.sensor.false_alarms_per_frame / expected.clutter_count, 1.0) if scan.has_coverage else 0.0
    real_object = 1 - false_alarms * np.exp(expected.log_clutter - log_clutter)
    unclaimed = 1 - sum_by(edges.tracklet, solution.probability, tracklets)
    doubtful = unclaimed * real_object > _MAX_NEW_OBJECT_PROBABILITY
    unsure = edges.track[np.abs(solution.probability - 0.5) < 0.5 - _AMBIGUOUS_PROBABILITY]
    tracks["ambiguity_state"][unsure] = np.where(
        tracks["ambiguity_state"][unsure] == MANEUVERED_SINCE_ENTRY, MANEUVERED_SINCE_ENTRY, AMBIGUOUS
    )
    if scan.has_coverage:
        _update_sensor_record(update, expected, edges, solution.probability, valid)
        outcome.sensor_healthy = update.record.healthy
        miss_ratio = miss_ratio if update.record.healthy else np.ones(len(valid))
    else:
        _learn_from_sightings(update, expected, edges, solution.probability)

    track_ids = [catalog.ids[row] for row in update.rows[edges.track].tolist()]
    given = likely_edges(edges.tracklet, solution.weight, tracklets)
    outcome.attribute(scan, track_ids, edges.tracklet, solution.probability, given)
    outcome.association_graphs.append(graph)
    outcome.cluster_methods += np.bincount(solution.method, minlength=len(outcome.cluster_methods))
    return ScanAssociation(
        edges,
        solution,
        log_evidence,
        np.where(doubtful[edges.tracklet], 0.0, solution.weight),
        readings,
        doubtful | (unclaimed > 0.5),
        tracks,
        groups,
        miss_ratio,
        # A miss says nothing against an object that was seen later.
        (expected.coverage > 0) & update.record.healthy & (scan.time_s >= tracks["last_seen_s"]),
    )


def _standard_readings(update: ScanUpdate, expected: ScanExpectation, edges: Edges) -> Array | None:
    readings = attributes.readings_of(update.frame, update.sensor, update.scan)
    if readings is None:
        return None
    return attributes.standardised(readings[edges.tracklet], expected.range_km[edges.track])


def _update_sensor_record(
    update: ScanUpdate, expected: ScanExpectation, edges: Edges, probability: Array, valid: Array
) -> None:
    record, detection = update.record, expected.detection
    seen = sum_by(edges.track, probability, len(valid))
    health.update_health(record, float(seen[expected.coverage > 0].sum()), float(valid @ (1 - detection.miss_ratio)))
    clutter.update_clutter_rate(record, len(update.scan.representative) - float(probability.sum()))
    if record.healthy:
        first = np.flatnonzero(detection.first_good_look & (update.tracks["status"] != DELETED))
        real = probability_valid(update.tracks["log_odds"][first] + _REAL_ENTRY_LOG_ODDS)
        chance = update.sensor.detection_probability * expected.coverage[first] * real
        learn_from_looks(
            record, expected.sensitivity, expected.sizes[first], expected.range_km[first], chance, seen[first] > 0.5
        )


def _learn_from_sightings(update: ScanUpdate, expected: ScanExpectation, edges: Edges, probability: Array) -> None:
    record, seen, tracklets = update.record, edges.track[probability > 0.5], len(update.scan.representative)
    learn_from_sightings(
        record, expected.sensitivity, expected.sizes[seen], expected.range_km[seen], expected.usual_chance
    )
    count_groups(record, update.tracks["name_group"][seen][expected.detection.if_missed["seen"][seen] == 0])
    clutter.update_unexplained_share(record, tracklets, tracklets - float(probability.sum()))
