"""Taking observations back: from one track, or all that a sensor reported for a time.

A track is refitted from what is left of its log, and its sequential test is run again over what is left of its history.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas import Detachment, Event, InputError, Withdrawal
from ...schemas.sensors import Sensors
from ..astro.constants import DAY_S
from ..astro.elements import DRAG, RADIATION
from ..astro.timescales import to_seconds
from ..breakup.watch import WatchTable
from ..catalog.calibration_table import CalibrationTable
from ..catalog.commands import row_named
from ..catalog.events import Cause, corrected_events
from ..catalog.history import history_in_order
from ..catalog.tables import DELETED, HISTORY_LENGTH, MERGED, TENTATIVE, VALIDATED, Catalog
from ..catalog.versioned_table import VersionedTable
from ..dynamics.orbits import NOT_FITTED
from ..estimation.observation_log import unpacked
from ..estimation.reference import TYPICAL_AREA_M2_KG
from ..imaging.records import ImageRecordTable, Particles, StarField
from ..initiation.pool import Pool
from ..kernels.arrays import Index, Mask, Records
from ..maintenance.refits import refit_tracks
from ..maintenance.retrodiction import forget_doubtful_passes
from ..maintenance.track_manager import TrackManager
from ..sensors.records import SensorRecord, sensor_code
from .resets import cause_of, doubt_of, forget_detections, labelled, start_afresh

_SLACK_S = 0.5  # between a time as reported, and as corrected for its sensor's clock
_ROUNDING = 1e-4  # of the log odds in a history, which are single precision
_LEARNED_FOR_S = DAY_S  # what a sensor reported earlier than this before its last frame has faded from its record


class Withdrawals(VersionedTable[list[tuple[float, float]]]):
    """By sensor, the spans of time that have been withdrawn, in the order of their commands."""


class _Span(NamedTuple):
    sensor_id: str | None
    start_s: float
    end_s: float
    with_misses: bool

    def has(self, sensor_id: str, time_s: float) -> bool:
        return self.sensor_id in (None, sensor_id) and self.start_s - _SLACK_S <= time_s <= self.end_s + _SLACK_S

    def covers(self, records: Records) -> Mask:
        """Of looks, rows of a log, or passes."""
        theirs = records["sensor"] == sensor_code(self.sensor_id) if self.sensor_id else records["sensor"] != 0
        return theirs & (self.start_s - _SLACK_S <= records["time_s"]) & (records["time_s"] <= self.end_s + _SLACK_S)

    def takes(self, looks: Records) -> Mask:
        return self.covers(looks) & (self.with_misses | (looks["probability"] > 0))


def detach(manager: TrackManager, sensors: Sensors, order: Detachment) -> list[Event]:
    catalog = manager.catalog
    span = _Span(order.sensor_id, to_seconds(order.start), to_seconds(order.end), with_misses=False)
    row = row_named(catalog, order.track_id)
    if catalog.tracks["status"][row] == MERGED:
        raise InputError(
            f"track {order.track_id} was merged into {catalog.identities[row].merged_into}. Name that one."
        )
    if not _rests_on(catalog, row, span):
        raise InputError(
            f"track {order.track_id} holds no such observation. `skyledger explain` lists those that it does. "
            "To be rid of older ones, load its entry with --force."
        )
    cause = cause_of(catalog, order.reason or "observations were detached by command")
    return labelled(_taken_back(manager, sensors, np.array([row]), span, cause), "detachment")


def withdraw_span(manager: TrackManager, sensors: Sensors, order: Withdrawal) -> list[Event]:
    catalog, name = manager.catalog, order.sensor_id
    if name not in catalog.sensors or not catalog.sensors[name].version:
        raise InputError(f"no frame of sensor {name} has been taken. Check its name against /api/sensors.")
    span = _Span(name, to_seconds(order.start), to_seconds(order.end), with_misses=True)
    cause = cause_of(catalog, order.reason or f"frames of {name} were withdrawn")._replace(sensor_id=name)
    withdrawals = catalog.table(Withdrawals)
    withdrawals.put(name, [*(withdrawals.use(name) or ()), (span.start_s, span.end_s)])
    _unlearn(catalog, name, span)
    rows = np.array([row for row in catalog.rows().tolist() if _rests_on(catalog, row, span)], np.int64)
    return labelled(_taken_back(manager, sensors, rows, span, cause), "withdrawal")


def _unlearn(catalog: Catalog, sensor_id: str, span: _Span) -> None:
    """What is kept beside the tracks. Sums cannot be unpicked, so the sensor's start again."""
    pool, images, record = catalog.table(Pool), catalog.table(ImageRecordTable), catalog.touch_sensor(sensor_id)
    pool.remove_arcs([arc.id for arc in pool.arcs.values() if span.has(arc.sensor_id, arc.time_s)])
    for key, image in list(images.items.items()):
        theirs = isinstance(image.content, StarField) and image.content.sensor_id == sensor_id
        if (theirs or isinstance(image.content, Particles)) and span.has(sensor_id, image.time_s):
            images.put(key, None)
    forget_doubtful_passes(catalog, lambda frame: span.has(frame.sensor_id, to_seconds(frame.time)))
    watches = catalog.table(WatchTable)
    for parent_id, watch in list(watches.items.items()):
        watches.put(parent_id, watch.without_tracklets(lambda one: span.has(one.sensor_id, one.time_s)))
    if span.start_s <= record.last_frame_s < span.end_s + _LEARNED_FOR_S:
        last_s = span.start_s if span.has(sensor_id, record.last_frame_s) else record.last_frame_s
        catalog.sensors[sensor_id] = SensorRecord(version=record.version, last_frame_s=last_s)
        catalog.table(CalibrationTable).forget(sensor_id)


def _rests_on(catalog: Catalog, row: int, span: _Span) -> bool:
    log = catalog.logs[row]
    return (
        bool(span.takes(catalog.history.take(row)).any())
        or bool(log and span.covers(unpacked(log)[1]).any())
        or any(span.has(*arc) for arc in catalog.identities[row].first_arcs)
    )


def _taken_back(manager: TrackManager, sensors: Sensors, rows: Index, span: _Span, cause: Cause) -> list[Event]:
    catalog, before = manager.catalog, manager.catalog.tracks[rows]
    to_refit = np.array([row for row in rows.tolist() if _stripped(manager, row, span)], np.int64)
    catalog.touch(rows)
    events = refit_tracks(manager, sensors, to_seconds(cause.time), cause, to_refit)
    for row in to_refit[catalog.orbits["problem"][to_refit] == NOT_FITTED].tolist():
        start_afresh(catalog, row)
    for row, old in zip(rows.tolist(), before, strict=True):
        track = catalog.tracks[row]
        lost_sightings = track["detections"] < old["detections"] and track["status"] <= VALIDATED
        if lost_sightings or track["status"] != old["status"] or not span.with_misses:
            events += corrected_events(catalog, row, int(old["status"]), cause)
    return events


class _Evidence(NamedTuple):
    """What a track has been told, divided by a span."""

    looks: Records  # in the order that they were taken in
    gone: Mask
    prior: Records | None  # of its log,
    kept_rows: Records
    first_arcs: tuple[tuple[str, float], ...]  # those that stay
    lost: int  # detections
    seen_s: list[float]  # the times of those that stay
    in_prior: bool  # some that go are summed up in the prior
    emptied: bool  # its orbit rests on nothing else


def _evidence_of(catalog: Catalog, row: int, span: _Span) -> _Evidence:
    track, arcs, count = catalog.tracks[row], catalog.identities[row].first_arcs, catalog.tracks["history_count"][row]
    looks = history_in_order(catalog, row)
    gone, seen = span.takes(looks), looks["probability"] > 0
    prior, logged = unpacked(catalog.logs[row]) if catalog.logs[row] else (None, looks[:0])
    kept_rows, prior_s = logged[~span.covers(logged)], math.inf if prior is None else float(prior["time_s"][0])
    first_arcs = tuple(arc for arc in arcs if not span.has(*arc))
    seen_s = [*looks["time_s"][seen & ~gone].tolist(), *kept_rows["time_s"].tolist()]

    # Of looks that have left the history, only the times of the track's start and of its log's prior are known.
    oldest_s = looks["time_s"].min() if count > HISTORY_LENGTH else -math.inf
    began_in_it = span.start_s - _SLACK_S <= track["first_seen_s"] <= span.end_s + _SLACK_S
    unfounded = first_arcs != arcs or (not arcs and began_in_it and track["entry_epoch_s"] == -math.inf)
    forgotten_go = span.start_s - _SLACK_S <= min(prior_s, oldest_s - 1.0)
    prior_goes = forgotten_go and prior_s <= min(span.end_s + _SLACK_S, oldest_s - 1.0)
    older_stay = count > HISTORY_LENGTH and not (
        began_in_it or (prior_goes and prior is not None and not prior["passes"][0])
    )

    rows_lost = len(np.unique(logged["time_s"][span.covers(logged)]))
    lost = (
        max(rows_lost + prior_goes * bool(rows_lost), int(np.count_nonzero(gone & seen))) + len(arcs) - len(first_arcs)
    )
    in_prior = unfounded or forgotten_go or bool((looks["time_s"][gone & seen] <= prior_s + _SLACK_S).any())
    emptied = bool(lost) and not (seen_s or older_stay or (first_arcs and not unfounded))
    return _Evidence(looks, gone, prior, kept_rows, first_arcs, int(lost), seen_s, in_prior, emptied)


def _stripped(manager: TrackManager, row: int, span: _Span) -> bool:
    """Take the span out of a track's history and log. Returns whether the log is to be refitted."""
    catalog, track = manager.catalog, manager.catalog.tracks[row]
    left = _evidence_of(catalog, row, span)
    log_odds, status, kept_looks = _retested(manager, track, left)
    catalog.identities[row] = replace(catalog.identities[row], first_arcs=left.first_arcs)
    passes, history = catalog.pass_logs.take(rows := np.array([row])), np.zeros((1, HISTORY_LENGTH), kept_looks.dtype)
    passes[span.covers(passes)], history[0, : len(kept_looks)] = 0, kept_looks
    catalog.pass_logs.put(rows, passes)
    catalog.history.put(rows, history)
    track["history_count"], track["log_miss_probability"] = len(kept_looks), 0.0
    track["misses"] = max(track["misses"] - np.count_nonzero(left.looks["probability"][left.gone] == 0), 0)

    phantom = left.emptied and track["entry_epoch_s"] == -math.inf
    if left.emptied:
        forget_detections(catalog, row)
    elif left.lost:
        track["detections"] = max(track["detections"] - left.lost, 1)
        track["last_seen_s"] = max([*left.seen_s, *(time_s for _, time_s in left.first_arcs)], default=span.start_s)
    if track["status"] != MERGED and not track["deleted_by_command"]:
        track["log_odds"], track["status"] = (manager.test.lower, DELETED) if phantom else (log_odds, status)
    track["deleted_by_command"] |= phantom
    if not left.lost:
        return False
    nothing_to_fit = left.emptied or (left.in_prior and not len(left.kept_rows))
    if left.prior is None or nothing_to_fit or not manager.is_active(np.array([row]))[0]:
        start_afresh(catalog, row)
        return False
    catalog.logs[row] = (_doubted(left.prior) if left.in_prior else left.prior).tobytes() + left.kept_rows.tobytes()
    return True


def _doubted(prior: Records) -> Records:
    """A log's prior that holds wrong observations is kept only as a rough orbit."""
    wider = prior.copy()
    wider["covariance"][0, :DRAG, :DRAG] += doubt_of(prior["mean"][0, :DRAG])
    for force in (DRAG, RADIATION):
        wider["covariance"][0, force, force] += max(prior["mean"][0, force], TYPICAL_AREA_M2_KG) ** 2
    return wider


def _retested(manager: TrackManager, track: Records, left: _Evidence) -> tuple[float, int, Records]:
    """The log odds and the status from the looks that stay, and those looks as they would have been recorded."""
    test, recorded, kept = manager.test, left.looks["log_odds"].astype(float), left.looks[~left.gone]
    log_odds, status, seen = float(track["log_odds"]), int(track["status"]), left.looks["probability"] > 0
    if not left.gone.any() or abs(recorded[-1] - log_odds) > _ROUNDING:  # an entry or a command has set them since
        return (test.prior, TENTATIVE, kept) if left.emptied and status == VALIDATED else (log_odds, status, kept)
    whole = track["history_count"] <= HISTORY_LENGTH
    evidence = np.diff(recorded, prepend=test.prior if whole else recorded[0])
    evidence[seen & (recorded > test.ceiling - _ROUNDING)] = test.ceiling  # the cap hid how much
    odds, held = np.array([test.prior if whole or left.emptied else recorded[0]]), bool(track["possible_duplicate"])
    statuses = test.status_after(
        odds, np.array([TENTATIVE if whole or left.emptied or status != VALIDATED else status]), held
    )
    each = np.array([round(track["detections"] / max(seen.sum(), 1)) if whole else 1])
    for k, step in enumerate(evidence[~left.gone]):
        odds = test.updated(odds, test.limited(np.array([step * (1 + _ROUNDING)]), each, statuses))
        kept["log_odds"][k], statuses = odds[0], test.status_after(odds, statuses, held)
    return float(odds[0]), int(statuses[0]), kept
