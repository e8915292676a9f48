"""What a scan's association does to the tracks' sequential tests, statuses and histories."""

import math
from typing import NamedTuple

import numpy as np

from ..association import attributes
from ..astro.constants import DAY_S
from ..catalog.events import status_events
from ..catalog.history import record_looks
from ..catalog.outcomes import Outcome
from ..catalog.tables import AMBIGUITY_CLEARED, AMBIGUOUS, DELETED, Catalog, is_numbered
from ..kernels.arrays import Index, Mask, Records, copy_of
from ..sensors.detectability import updated_sizes
from ..sensors.detection import pass_logs_after
from ..sensors.residuals import residuals
from . import docking
from .expectation import ScanExpectation
from .scan_association import ScanAssociation
from .scan_update import ScanUpdate
from .track_manager import TrackManager

_REVIEW_STEP = 8  # detections
_YOUNG_S = DAY_S


class ValidityUpdate(NamedTuple):
    tracks: Records  # after the scan
    detected: Mask  # with a return of its own
    seen: Mask  # or with one that it shares


def update_validity(
    manager: TrackManager,
    update: ScanUpdate,
    expected: ScanExpectation,
    association: ScanAssociation,
    orbit_changed: Mask,
    outcome: Outcome,
) -> ValidityUpdate:
    catalog, test, rows, scan = manager.catalog, manager.test, update.rows, update.scan
    tracks, edges, solution = copy_of(association.tracks), association.edges, association.solution
    won, miss_counts = np.flatnonzero(solution.assigned), association.miss_counts
    observations = np.zeros(len(tracks), np.int64)
    observations[edges.track[won]] = scan.sizes[edges.tracklet[won]]
    log_ratio = np.where(miss_counts, np.log(association.miss_ratio), 0.0)
    log_ratio[edges.track[won]] = np.maximum(association.log_evidence[won], 0.0)  # as Pittelkau's Eq. 45 asks
    log_ratio = test.tempered(test.limited(log_ratio, observations, tracks["status"]), solution.ambiguity)
    seen = docking.share_returns(tracks, association.groups, observations > 0, log_ratio)

    missed = miss_counts & ~seen & (expected.coverage > 0.5) & (tracks["status"] != DELETED)
    tracks["detections"] += np.maximum(observations, seen)
    tracks["misses"] += missed
    tracks["log_miss_probability"] = np.where(
        seen, 0.0, tracks["log_miss_probability"] + miss_counts * np.log(association.miss_ratio)
    )
    tracks["last_seen_s"][seen] = np.maximum(tracks["last_seen_s"][seen], scan.time_s)
    if association.readings is not None:
        sure = won[solution.probability[won] > 0.9]
        known = tracks["attributes"][edges.track[sure]]
        tracks["attributes"][edges.track[sure]] = attributes.updated_statistics(known, association.readings[sure])
    before = update.tracks["status"]
    at_rest = (before == DELETED) & (tracks["log_odds"] <= test.lower) & ~seen
    tracks["log_odds"] = test.updated(tracks["log_odds"], log_ratio)
    tracks["status"] = test.status_after(tracks["log_odds"], before, tracks["possible_duplicate"] > 0)

    looked = seen | (miss_counts & ~at_rest)
    by_size = np.where(seen[:, None], expected.detection.if_seen_by_size, expected.detection.if_missed_by_size)[looked]
    tracks["log_size_likelihood"][looked] = updated_sizes(tracks["log_size_likelihood"][looked], by_size)
    logs = pass_logs_after(expected.detection, seen).compress(looked)
    catalog.pass_logs.put_one_each(rows[looked], expected.detection.slot[looked], logs)
    changed = looked | orbit_changed | (tracks["host"] != update.tracks["host"])
    changed |= tracks["ambiguity_state"] != update.tracks["ambiguity_state"]
    catalog.tracks.put(rows[changed], tracks.compress(changed))
    catalog.use(rows[edges.track])
    catalog.touch(rows[changed])

    outcome.missed += [catalog.ids[row] for row in rows[missed].tolist()]
    for track in np.flatnonzero(changed & (tracks["status"] != before)).tolist():
        outcome.events += status_events(catalog, int(rows[track]), before[track], outcome.cause)
    validity = ValidityUpdate(tracks, observations > 0, seen)
    _record_history(catalog, update, association, validity)
    return validity


def due_for_review(update: ScanUpdate, validity: ValidityUpdate, pass_s: float) -> Index:
    """Doubtful identities are looked at again each time the evidence has doubled, and on each new pass."""
    tracks, before = validity.tracks, update.tracks
    doubled = (tracks["detections"] ^ before["detections"]) > before["detections"]
    new_pass = tracks["last_seen_s"] > before["last_seen_s"] + pass_s
    young = tracks["last_seen_s"] < tracks["first_seen_s"] + _YOUNG_S
    ours = doubled | (new_pass & (young | (tracks["possible_duplicate"] > 0) | (tracks["host"] > 0)))
    stepped = tracks["detections"] // _REVIEW_STEP > before["detections"] // _REVIEW_STEP
    numbered = stepped & (
        (tracks["ambiguity_state"] == AMBIGUOUS) | (doubled & (tracks["ambiguity_state"] == AMBIGUITY_CLEARED))
    )
    return update.rows[np.where(is_numbered(tracks), numbered, ours)]


def follow_hosts(catalog: Catalog, update: ScanUpdate, association: ScanAssociation, validity: ValidityUpdate) -> None:
    """A docked craft that has shared enough returns takes its host's orbit."""
    passenger, host = association.groups
    if not len(host):
        return
    following = validity.detected[host] & (
        validity.tracks["shared_returns"][passenger] >= docking.SHARED_RETURNS_TO_DOCK
    )
    if following.any():
        passengers, hosts = update.rows[passenger[following]], update.rows[host[following]]
        catalog.replace_orbits(passengers, catalog.orbits[hosts], catalog.mixtures(hosts))
        catalog.invalidate_caches(passengers)


def _record_history(
    catalog: Catalog, update: ScanUpdate, association: ScanAssociation, validity: ValidityUpdate
) -> None:
    edges, won = association.edges, np.flatnonzero(association.solution.assigned)
    probability, errors = validity.seen.astype(np.float64), np.full((len(update.rows), 2), math.nan)
    predicted = update.prediction.elements[update.prediction.mixtures.offsets[edges.track[won]]]
    probability[edges.track[won]] = np.maximum(association.solution.probability[won], 1e-4)
    errors[edges.track[won]] = residuals(predicted, update.geometry, edges.tracklet[won])
    told = validity.seen | (validity.tracks["log_odds"] < update.tracks["log_odds"])
    record_looks(
        catalog, update.rows[told], update.frame.sensor_id, update.scan.time_s, probability[told], errors[told]
    )
