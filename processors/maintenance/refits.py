"""Refitting the tracks that are due, from their logs. It drops wild observations, dates maneuvers, takes the sensors'
newest calibrations, and adds to them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas import Event, Sensor
from ...schemas.sensors import Sensors
from ..astro.constants import DAY_S
from ..astro.elements import DRAG, EX, LONGITUDE, MEAN_MOTION, THRUST, from_cartesian, semi_major_axis_km
from ..astro.timescales import to_datetime
from ..catalog.calibration_table import CalibrationTable
from ..catalog.events import Cause, next_event
from ..catalog.tables import AMBIGUOUS, MANEUVERED_SINCE_ENTRY
from ..dynamics.maneuvers import COASTED, LEAST_THRUST_KM_S2, THRUST_CHANGE, least_impulse_km_s
from ..dynamics.orbits import NO_PROBLEM, NOT_FITTED, Model
from ..dynamics.short_period import mean_of
from ..estimation.bias_partials import BiasEvidence, bias_evidence
from ..estimation.mixtures import single_gaussians
from ..estimation.observation_log import LOGGED, PRIOR, ROWS_KEPT, unpacked
from ..estimation.reference import COASTING_THRUST_KM_S2, renew_references
from ..estimation.refit import CalibratedLog, SensorErrors, linearised
from ..estimation.robust_fit import RobustFit, robust_fit
from ..kernels.arrays import Array, Index, Record, copy_of, offsets_of, owners_of, rows_of
from ..kernels.linalg import roots_of
from ..kernels.vectors import wrapped
from ..sensors.calibration import CLOCK, PARAMETERS, Calibrations, CalibrationSums
from ..sensors.measurement import observer_rows
from ..sensors.quantities import stated_bias
from ..sensors.records import sensor_code
from .track_manager import TrackManager

FIRST_REFIT_ROWS, REFIT_ROWS, ROWS_AFTER_A_SURPRISE = 8, 16, 3
_MOST_IN_A_ROUND = 30_000  # the most overdue tracks, so that one commit can hold them
_SURE_LOG_ODDS = 7.0
PASS_GAP_S = 1200.0
_PASSES_BEFORE = 2  # a maneuver, for it not to be an error of the track's first orbit
_SETTLED_WEIGHT = 0.9  # of the filter's heaviest Gaussian, for the refit to take the mixture's place
_LEAST_REPORTED_KM_S = 4e-4  # smaller burns only keep station
_MODEL_ERROR_KM = 1.0  # a smaller change of shape or plane alone is more often a force that the model lacks
_LEAST_DRIFT_KM = 10.0  # along the track, by a thrust: terms that last half a day can mimic less
_ABSENT = Sensor("radar")  # stands for one that has left the sensors file
_ONE_MANEUVER_S = DAY_S  # changes within this of a reported one are part of it


class Maneuver(NamedTuple):
    step: int
    time_s: float
    delta_v_km_s: float | None
    thrust_km_s2: float | None


def refit_tracks(
    manager: TrackManager, sensors: Sensors, time_s: float, cause: Cause, forced: Index | None = None
) -> list[Event]:
    """Those that are due; or else the `forced` ones, whose filters are not to be trusted."""
    catalog, model = manager.catalog, manager.motion.numerical
    rows = np.flatnonzero(catalog.tracks["rows_to_refit"] < 0) if forced is None else forced
    rows = catalog.in_order(rows[manager.is_active(rows) & (catalog.orbits["model"][rows] == Model.NUMERICAL)])
    if forced is None:
        rows = rows[np.sort(np.argsort(catalog.tracks["rows_to_refit"][rows], kind="stable")[:_MOST_IN_A_ROUND])]
    if not len(rows):
        return []
    known = catalog.table(CalibrationTable).solved(sensors)
    names = [*known.sums.sensor_ids, *sorted(sensors.keys() - known.sums.sensor_ids)]
    listed = [sensors.get(name, _ABSENT) for name in names]
    stated = np.array(list(map(stated_bias, listed)))
    learned = stated + [known.of(name).bias for name in names]
    steps = np.zeros((*stated.shape, 2))
    for parameter, step in known.sums.steps.items():
        steps[divmod(parameter, PARAMETERS)] = step
    errors = SensorErrors(
        stated + [known.of(name, catalog.sensors.get(name)).bias for name in names],
        np.array([known.of(name).applied_noise_scale for name in names]),
        np.array([one.site_sigma_m / 1000 for one in listed]),
        np.array([one.time_sigma_s for one in listed], float),
        steps,
    )

    orbits, mixtures = catalog.orbits.take(rows), catalog.mixtures(rows)
    first, events, jumped = mixtures.offsets[:-1], list[Event](), list[int]()
    adopted, sums, absorbed = list[tuple[int, Array, Array]](), list[CalibrationSums](), dict[int, BiasEvidence]()
    for track, (prior, start, log) in enumerate(_arcs(manager, rows, sensors, names, errors)):
        row, orbit, forces = int(rows[track]), orbits[track : track + 1], mixtures.mean[first[track], DRAG:]
        arc, rates = linearised(orbit, prior["time_s"], start, forces, log, errors, model.density, model.noise_scale)
        times_s = np.concatenate(([prior["time_s"]], log.time_s, orbit["epoch_s"]))
        gap_s, elements = times_s[1:] - times_s[:-1], np.concatenate((log.reference, orbit["reference_elements"]))
        scale = math.exp(orbit["log_noise_scale"][0])
        fit = robust_fit(arc, start, covariance := prior["covariance"].copy(), elements, gap_s, scale)
        if not (fit.settled and np.isfinite(fit.solution.mean[-1]).all() and 4 * fit.wild.sum() < len(gap_s)):
            orbit["problem"], catalog.logs[row], catalog.tracks["rows_to_refit"][row] = NOT_FITTED, b"", 0
            continue
        if forced is None and _undecided(fit, gap_s):
            catalog.tracks["rows_to_refit"][row] = ROWS_AFTER_A_SURPRISE - 1
            continue

        jumped += [row] * bool(fit.wild.any() or (fit.kind != COASTED).any())
        orbit["problem"], orbit["log_noise_scale"] = NO_PROBLEM, math.log(fit.noise_scale)
        if forced is not None or mixtures.weight[first[track]] > _SETTLED_WEIGHT:
            adopted.append((track, *_coasting_unless_thrusting(fit.solution.mean[-1], fit.solution.covariance[-1])))
        absorbed[track] = evidence = bias_evidence(arc, start, covariance, rates, fit, log, learned)
        found = list(_maneuvers(fit, log, gap_s, orbit[0], prior["passes"]))
        if not found and len(evidence.parameters) and np.isfinite(evidence.weighted).all():
            sums.append(CalibrationSums(time_s, names, *evidence[:4]))
        events += [event for one in found if (event := _reported(manager, row, one, cause))]
        kept = max([len(log.rows) - ROWS_KEPT, *(one.step + 1 for one in found)])
        catalog.logs[row], catalog.tracks["rows_to_refit"][row] = _trimmed(prior, log, gap_s, fit, kept), REFIT_ROWS - 1

    if sums:
        catalog.table(CalibrationTable).add(sums, sensors)
    known = catalog.table(CalibrationTable).solved(sensors)
    if absorbed:
        orbits["bias_sigma"][list(absorbed)] = _bias_sigmas(list(absorbed.values()), known, stated.size)
    if adopted:
        tracks, mean, covariance = map(np.array, zip(*adopted, strict=True))
        refitted, own = single_gaussians(mean, roots_of(covariance)), orbits[tracks]
        renew_references(manager.motion, own, refitted)
        orbits[tracks] = own
        catalog.set_mixtures(rows[tracks], refitted)
    catalog.orbits.put(rows, orbits)
    catalog.touch(rows, moved=False)
    catalog.invalidate_caches(np.array(jumped, np.int64))
    return events


def _undecided(fit: RobustFit, gap_s: Array) -> bool:
    """Only another pass can tell a burn from a thrust, or either from a wild observation."""
    last_pass = np.flatnonzero(gap_s[:-1] > PASS_GAP_S).max(initial=len(gap_s))
    return bool((fit.kind[last_pass:] != COASTED).any() or fit.wild[-2:].any())


def _bias_sigmas(evidence: list[BiasEvidence], known: Calibrations, parameters: int) -> Array:
    """By track: what the calibration's own error does to the shape, the plane and the longitude."""
    column = np.full(parameters, -1)  # the last takes those that have not been measured
    column[known.sums.parameters] = np.arange(len(known.covariance))
    absorbed = np.zeros((len(evidence), DRAG - EX, len(known.covariance) + 1))
    for track, one in enumerate(evidence):
        absorbed[track][:, column[one.parameters]] = one.absorbed[EX:DRAG]
    absorbed = absorbed[:, :, :-1]
    return np.nan_to_num(np.sqrt(np.abs((absorbed @ known.covariance * absorbed).sum(axis=2))))


def _arcs(
    manager: TrackManager, rows: Index, sensors: Sensors, names: list[str], errors: SensorErrors
) -> Iterator[tuple[Record, Array, CalibratedLog]]:
    """Each track's prior, that prior's mean as a correction to its reference orbit, and its calibrated log.

    Rows of a sensor that has left the sensors file, and those from before the prior, are left out.
    """
    priors, logs = zip(*(unpacked(manager.catalog.logs[row]) for row in rows.tolist()), strict=True)
    prior, logged = np.frombuffer(b"".join(priors), PRIOR), np.frombuffer(b"".join(logs), LOGGED)
    owner, sensor = owners_of(offsets_of(np.array(list(map(len, logs))))), np.full(len(logged), -1)
    for number, name in enumerate(names):
        sensor[logged["sensor"] == sensor_code(name)] = number if name in sensors else -1
    time_s = logged["time_s"] - errors.bias[sensor, CLOCK]
    order = np.lexsort((time_s, owner))
    order = order[(sensor[order] >= 0) & (time_s[order] >= prior["time_s"][owner[order]])]
    logged, time_s, sensor, owner = logged.take(order), time_s[order], sensor[order], owner[order]

    sites = observer_rows({k: sensors[name] for k, name in enumerate(names) if name in sensors}, sensor, time_s, logged)
    orbits = manager.catalog.orbits.take(np.concatenate([rows, rows[owner]]))
    states = manager.motion.numerical.reference_states(orbits, np.concatenate([prior["time_s"], time_s]))
    reference, start = mean_of(from_cartesian(states)), prior["mean"].copy()
    start[:, :DRAG] -= reference[: len(rows)]
    start[:, LONGITUDE] = wrapped(start[:, LONGITUDE])
    log, ends = (
        CalibratedLog(logged, time_s, sites, sensor, reference[len(rows) :]),
        np.searchsorted(owner, range(len(rows) + 1)),
    )
    for track in range(len(rows)):
        yield prior[track], start[track], rows_of(log, slice(ends[track], ends[track + 1]))


def _maneuvers(fit: RobustFit, log: CalibratedLog, gap_s: Array, orbit: Record, passes: int) -> Iterator[Maneuver]:
    """Those that are sure, and larger than anything that drag could do."""
    for step in np.flatnonzero(fit.log_odds[:-1] > _SURE_LOG_ODDS).tolist():
        if passes + np.count_nonzero(gap_s[:step] > PASS_GAP_S) < _PASSES_BEFORE:
            continue
        jump, before = fit.jump[step], log.reference[step : step + 1]
        axis_km = semi_major_axis_km(before[0, MEAN_MOTION])
        drag_km_s2 = abs(orbit["decay_per_drag"] * orbit["reference"][DRAG]) * axis_km / 3
        if fit.kind[step] == THRUST_CHANGE:
            ago_s = -jump[MEAN_MOTION] * axis_km / (3 * jump[THRUST] or 1.0)
            thrust_km_s2 = float(fit.solution.mean[-1, THRUST])
            time_s = log.time_s[step] - np.clip(ago_s, 0, gap_s[step])
            size_km_s2 = min(abs(jump[THRUST]), abs(thrust_km_s2))
            drift_km = 1.5 * size_km_s2 * (log.time_s[-1] - time_s) ** 2
            if size_km_s2 > max(LEAST_THRUST_KM_S2, drag_km_s2) and drift_km > _LEAST_DRIFT_KM:
                yield Maneuver(step, time_s, None, thrust_km_s2)
        else:
            ago_s, delta_v_km_s = (
                jump[LONGITUDE] / jump[MEAN_MOTION] if jump[MEAN_MOTION] else gap_s[step] / 2,
                least_impulse_km_s(before + jump[:DRAG], before)[0],
            )
            in_track_km_s = abs(jump[MEAN_MOTION]) * axis_km / 3
            beyond_model = (
                in_track_km_s > _LEAST_REPORTED_KM_S or delta_v_km_s > _MODEL_ERROR_KM * before[0, MEAN_MOTION]
            )
            if beyond_model and delta_v_km_s > max(_LEAST_REPORTED_KM_S, drag_km_s2 * gap_s[step]):
                yield Maneuver(step, log.time_s[step] - np.clip(ago_s, 0, gap_s[step]), delta_v_km_s, None)


def _reported(manager: TrackManager, row: int, maneuver: Maneuver, cause: Cause) -> Event | None:
    track = manager.catalog.tracks[row]
    if track["ambiguity_state"] != AMBIGUOUS:  # or else the jump may be to a neighbour, and the entry can still tell
        track["ambiguity_state"] = MANEUVERED_SINCE_ENTRY
    if track["maneuvered_s"] and maneuver.time_s < track["maneuvered_s"] + _ONE_MANEUVER_S:
        return None
    track["maneuvered_s"] = maneuver.time_s
    return replace(
        next_event(manager.catalog, row, "maneuvered", cause._replace(reason="a refit of its observations shows it")),
        maneuver_time=to_datetime(round(maneuver.time_s)),
        delta_v_m_s=maneuver.delta_v_km_s and round(1000 * float(maneuver.delta_v_km_s), 2),
        thrust_m_s2=maneuver.thrust_km_s2 and float(f"{1000 * maneuver.thrust_km_s2:.2g}"),
    )


def _coasting_unless_thrusting(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """A thrust that is surely small, and may be zero, has stopped. Left free, it would trade places with drag."""
    variance = covariance[THRUST, THRUST]
    if not (4 * COASTING_THRUST_KM_S2**2 < variance < LEAST_THRUST_KM_S2**2 and mean[THRUST] ** 2 < 4 * variance):
        return mean, covariance
    gain = covariance[THRUST] / (variance + COASTING_THRUST_KM_S2**2)
    return mean - gain * mean[THRUST], covariance - np.outer(gain, covariance[THRUST])


def _trimmed(prior: Record, log: CalibratedLog, gap_s: Array, fit: RobustFit, first_kept: int) -> bytes:
    """The rows before the first that is kept go into the prior."""
    start, rows = np.frombuffer(bytearray(prior.tobytes()), PRIOR), copy_of(log.rows[max(first_kept, 0) :])
    rows["refitted"] = 1
    if (last := first_kept - 1) >= 0:
        mean, covariance = _coasting_unless_thrusting(fit.solution.mean[last].copy(), fit.solution.covariance[last])
        mean[:DRAG] += log.reference[last]
        passes = np.count_nonzero(gap_s[:first_kept] > PASS_GAP_S)
        start[0] = log.time_s[last], prior["passes"] + passes, mean, covariance
    return start.tobytes() + rows.tobytes()
