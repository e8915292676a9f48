"""Element sets that follow given paths, by Levenberg and Marquardt's method."""

import math

import numpy as np

from ..astro.earth import teme_to_gcrf
from ..astro.elements import MEAN_MOTION, P, Q, from_classical, to_cartesian, to_classical
from ..kernels.arrays import Array, Index
from .element_sets import BSTAR, SET_SIZE, decay_per_bstar, fit_sets, sgp4_teme

_STEPS = np.array([1e-11, 1e-7, 1e-7, 1e-7, 1e-7, 1e-7, 1e-6])  # for slopes: the six elements, and B*
_BSTAR_PER_KM = 1e-3  # so that it stays near the track's own where there is no air to measure it by
_ROUNDS = 12
_EPOCH_WEIGHT = 100.0  # so that a set gives back the published position, which its covariance is about
# Near the equator, SGP4's terms for the Sun and Moon depend on the node, and the fit has several minima.
_EQUATORIAL, _OTHER_TILTS, _OTHER_NODES = 0.005, (1e-4, 4e-4), 6


def fitted_sets(path: Array, epoch_s: Array, elapsed_s: Array, decay_rad_s2: Array) -> tuple[Array, Array]:
    """The sets, and each one's error in km by time.

    `path` is osculating elements [orbit, time], the first at the epoch. A set is NaN if SGP4 refuses every trial.
    """
    positions_km = to_cartesian(path.reshape(-1, 6))[:, None, :3] @ teme_to_gcrf((epoch_s[:, None] + elapsed_s).ravel())
    positions_km = positions_km.reshape(*elapsed_s.shape, 3)
    sets = fit_sets(path[:, 0].copy(), epoch_s, np.zeros(len(path)))
    per_bstar = decay_per_bstar(sets)
    bstar = np.nan_to_num(decay_rad_s2 * per_bstar / (per_bstar**2 + 1e-28)).clip(-1, 1)
    guess = np.column_stack([np.where(np.isnan(sets[:, :1]), path[:, 0], from_classical(sets[:, :BSTAR])), bstar])
    best, errors = _descended(guess, positions_km, epoch_s, elapsed_s)

    flat = np.flatnonzero((np.hypot(guess[:, P], guess[:, Q]) < _EQUATORIAL) & (guess[:, MEAN_MOTION] < 4.7e-4))
    for tilt in _OTHER_TILTS if len(flat) else ():
        for node in np.arange(_OTHER_NODES) * math.tau / _OTHER_NODES:
            other = best[flat]
            other[:, P], other[:, Q] = tilt * math.sin(node), tilt * math.cos(node)
            found, own = _descended(other, positions_km[flat], epoch_s[flat], elapsed_s[flat])
            better = _cost(own) < _cost(errors[flat])
            best[flat[better]], errors[flat[better]] = found[better], own[better]
    errors_km = np.linalg.norm(errors[:, :-1].reshape(positions_km.shape), axis=2)
    errors_km[:, 0] /= _EPOCH_WEIGHT
    return np.where(np.isfinite(_cost(errors))[:, None], _as_sets(best), math.nan), errors_km


def _as_sets(guess: Array) -> Array:
    return np.column_stack([to_classical(guess[:, :BSTAR]), guess[:, BSTAR]])


def _cost(errors: Array) -> Array:
    return np.nan_to_num((errors**2).sum(axis=1), nan=math.inf, posinf=math.inf)


def _descended(start: Array, positions_km: Array, epoch_s: Array, elapsed_s: Array) -> tuple[Array, Array]:
    def errors_of(guess: Array, which: Index) -> Array:
        times = elapsed_s.shape[1]
        sets, set_epoch_s = np.repeat(_as_sets(guess), times, axis=0), np.repeat(epoch_s[which], times)
        found = sgp4_teme(sets, set_epoch_s, set_epoch_s + elapsed_s[which].ravel())[:, :3].reshape(-1, times, 3)
        apart_km = np.where(np.isnan(positions_km[which]), 0.0, found - positions_km[which]).reshape(len(guess), -1)
        apart_km[:, :3] *= _EPOCH_WEIGHT
        return np.column_stack([apart_km, (guess[:, BSTAR] - start[which, BSTAR]) / _BSTAR_PER_KM])

    best, active, damping = start.copy(), np.arange(len(start)), np.full(len(start), 1e-8)
    errors = errors_of(best, active)
    for _ in range(_ROUNDS):
        if not len(active := active[np.isfinite(errors[active]).all(axis=1)]):
            break
        moved = errors_of((best[active, None] + np.diag(_STEPS)).reshape(-1, SET_SIZE), np.repeat(active, SET_SIZE))
        slopes = np.nan_to_num(moved.reshape(len(active), SET_SIZE, -1) - errors[active, None])
        normal = slopes @ slopes.transpose(0, 2, 1)
        normal += (damping[active, None, None] * normal + 1e-30) * np.eye(SET_SIZE)
        trial = best[active] - _STEPS * np.linalg.solve(normal, slopes @ errors[active, :, None])[:, :, 0]
        own, before = errors_of(trial, active), _cost(errors[active])
        better = _cost(own) < before
        best[active[better]], errors[active[better]] = trial[better], own[better]
        damping[active] *= np.where(better, 0.1, 300.0)
        active = active[np.abs(_cost(own) - before) > 0.01 * before + 1e-6]
    return best, errors
