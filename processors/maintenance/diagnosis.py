"""Whether a sensor fits the catalog, and if not, which blunder would make it fit.

Each blunder has a sequential test against the sensor as it is described. One that sees only unknown objects fits no
better with any of them, and goes on starting tracks.
"""

import zlib

import msgspec
import numpy as np
from msgspec.structs import replace

from ...schemas import Frame, Sensor
from ..association.gater import BestMatches, Gater
from ..catalog.tables import Catalog
from ..kernels.arrays import Index
from ..sensors.blunders import Blunder, blunders, implausible
from ..sensors.calibration import Calibration
from ..sensors.coverage import field_of_view
from ..sensors.records import Diagnosis, SensorRecord, Trial
from ..sensors.scans import scans_of

_SAMPLE = 8  # tracklets of a frame
_PROBATION_PASSES = 32  # for which the blunders that would still half fit are tried
_FITS_NATS, _MOST_NATS = 1.0, 6.0  # of one pass
_PROVEN_NATS, _REFUTED_NATS = 15.0, -9.0
_UNKNOWN_SHARE = 0.2
_FIRST_FAILURES, _PASSES_TO_TRUST, _FAILURES_TO_SUSPECT = 3, 3, 3
_LEAST_DELAY_S = 0.5


def diagnose(gater: Gater, sensor: Sensor, frame: Frame, record: SensorRecord, calibration: Calibration) -> None:
    """Set or clear the record's `problem`. A sensor is tried while it is new, and whenever its frames stop fitting."""
    if (description := zlib.crc32(msgspec.json.encode(sensor))) != record.diagnosis.description:
        record.diagnosis, record.problem = Diagnosis(description), None
        record.clock_offset_s, record.first_look_delays = 0.0, []
    state = record.diagnosis
    if not (state.passes < _PROBATION_PASSES or state.failures or record.problem) or not holds_real_object(
        sensor, frame
    ):
        return
    frame = _sampled(frame)
    as_is = _matches(gater, sensor, frame, calibration)
    fitted = int(np.count_nonzero(as_is.log_ratio > _FITS_NATS))
    misfit = 4 * fitted < len(as_is.log_ratio)
    wholly = misfit and not record.problem and _search_is_due(state, len(frame.observations))
    state.misfits += misfit
    record.problem, leading, matched = None, _PROVEN_NATS, np.unique(as_is.row[as_is.row >= 0])
    for blunder in blunders(sensor, frame):
        trial = state.trials.get(blunder.name, Trial())
        subtle = not blunder.clock_s and state.passes < _PROBATION_PASSES and trial.log_odds > _REFUTED_NATS
        suspected = (wholly and _possible(blunder)) or trial.log_odds > _MOST_NATS / 2
        if suspected or subtle:
            # A mistake that still half fits needs trying only against the tracks that it half fits.
            found = _matches(gater, blunder.sensor, blunder.frame, calibration, None if suspected else matched)
            trial = _tried(gater.catalog, Trial() if wholly and trial.log_odds < 0 else trial, as_is, found)
            state.trials[blunder.name] = trial
        if trial.log_odds > leading and 2 * trial.fitted > trial.passes:
            record.problem, leading = _advice(frame.sensor_id, blunder, trial), trial.log_odds
    state.passes, state.fitted = state.passes + len(as_is.log_ratio), state.fitted + fitted
    if record.problem:
        state.failures = 0


def _search_is_due(state: Diagnosis, observations: int) -> bool:
    """A sensor that has fitted must fail a few times in a row, and one that never does is tried ever more seldom."""
    failures = state.failures - _FAILURES_TO_SUSPECT if state.fitted >= _PASSES_TO_TRUST else state.misfits
    # A lone observation often fits too weakly to show that all is well.
    return failures >= 0 and (observations > 1 if failures < _FIRST_FAILURES else failures.bit_count() == 1)


def note_fit(record: SensorRecord, sensor: Sensor, frame: Frame, associated: int) -> None:
    """After a frame has been tracked."""
    if holds_real_object(sensor, frame):
        misfit = 4 * associated < len(frame.observations) - sensor.false_alarms_per_frame * (frame.coverage is not None)
        record.diagnosis.failures = (record.diagnosis.failures + 1) * misfit


def holds_real_object(sensor: Sensor, frame: Frame) -> bool:
    """Whether it surely holds a real object."""
    alarms = sensor.false_alarms_per_frame
    return len(frame.observations) > (0 if frame.coverage is None else alarms + 4 * alarms**0.5 + 2)


def _sampled(frame: Frame) -> Frame:
    tags = list(dict.fromkeys(one.tag or one.id for one in frame.observations))
    kept = set(tags[:: len(tags) // _SAMPLE + 1])
    return replace(frame, observations=[one for one in frame.observations if (one.tag or one.id) in kept])


def _matches(
    gater: Gater, sensor: Sensor, frame: Frame, calibration: Calibration, rows: Index | None = None
) -> BestMatches:
    """With some tracks, or with the whole catalog."""
    field, found = field_of_view(sensor, frame), []
    for scan in scans_of(replace(frame, coverage=None), sensor, calibration):
        gated = gater.gated(scan, field, frame.observer is None) if rows is None else gater.gated_with(scan, rows)
        found.append(gater.best_matches(gated, field))
    return BestMatches(*map(np.concatenate, zip(*found, strict=True)))


def _possible(blunder: Blunder) -> bool:
    """Most hours would put a telescope's sightings in daylight or under its horizon, and need no search."""
    scans = scans_of(blunder.frame, blunder.sensor) if blunder.frame.observer is None else ()
    ruled_out = sum(len(members) for scan in scans for members, _ in implausible(blunder.sensor, scan))
    return 2 * ruled_out <= len(blunder.frame.observations)


def _tried(catalog: Catalog, trial: Trial, as_is: BestMatches, found: BestMatches) -> Trial:
    unknown = np.log(_UNKNOWN_SHARE)
    gains = np.logaddexp(found.log_ratio, unknown) - np.logaddexp(as_is.log_ratio, unknown)
    columns = gains, found.log_ratio, found.row, found.delay_s
    for gain, log_ratio, row, delay_s in zip(*(column.tolist() for column in columns), strict=True):
        key = int(catalog.tracks["key"][row]) if row >= 0 else 0
        # One unknown object may shadow one track on every pass, so a track counts once.
        repeated = gain > 0 and key in trial.tracks
        trial.log_odds += 0.0 if repeated else min(max(gain, -_MOST_NATS), _MOST_NATS)
        trial.passes += 1
        if log_ratio > _FITS_NATS:
            trial.fitted, trial.tracks = trial.fitted + 1, [*trial.tracks, key][-_SAMPLE:]
            trial.delays_s = [*trial.delays_s, delay_s][-_SAMPLE:]
    trial.log_odds = min(trial.log_odds, 2 * _PROVEN_NATS + trial.fitted / trial.passes)
    return trial


def _advice(sensor_id: str, blunder: Blunder, trial: Trial) -> str:
    delay_s = float(np.median(trial.delays_s))
    fix = blunder.fix.format(round(blunder.sensor.bias.time_s + delay_s * (abs(delay_s) > _LEAST_DELAY_S), 1))
    return (
        f"sensor {sensor_id} does not fit the catalog, so it starts no tracks and moves no orbits. "
        f"With {blunder.name}, {trial.fitted} of {trial.passes} passes fit. {fix}"
    )
