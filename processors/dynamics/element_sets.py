"""SGP4 in batches, and its inverse.

An element set is a row of seven: mean motion in rad/s, eccentricity, inclination, node, argument of perigee,
mean anomaly, and B*.
"""

import math

import numpy as np
from sgp4.api import WGS72, Satrec

from ..astro.constants import DAY_S
from ..astro.earth import teme_to_gcrf
from ..astro.elements import LONGITUDE, MEAN_MOTION, from_cartesian, from_classical, to_classical
from ..astro.timescales import leap_seconds
from ..kernels.arrays import Array, Mask
from ..kernels.threads import in_parts
from ..kernels.vectors import wrapped
from . import sgp4_near_earth as near_earth

MEAN_ANOMALY, BSTAR, SET_SIZE = 5, 6, 7
_J2000_SGP4_DAYS = 18263.5  # SGP4 counts days from 1949 December 31
_FARTHEST_KM = 2e6


def sgp4_teme(sets: Array, epoch_s: Array, time_s: Array) -> Array:
    """Position and velocity of each set at its own time; NaN where SGP4 fails or gives an absurd state."""
    found, deep = _near_earth(sets, (time_s - epoch_s) / 60)
    states = found[:, :6].copy()
    if deep.any():
        states[deep] = _deep_space(sets[deep], epoch_s[deep], time_s[deep])
    states[np.abs(states[:, 0]) > _FARTHEST_KM] = math.nan
    return states


def _near_earth(sets: Array, minutes: Array) -> tuple[Array, Mask]:
    sets = np.ascontiguousarray(sets)
    found, deep = zip(
        *in_parts(lambda part: near_earth.propagate(sets[part], minutes[part]), len(sets), 0.4), strict=True
    )
    return np.concatenate(found), np.concatenate(deep)


def _deep_space(sets: Array, epoch_s: Array, time_s: Array) -> Array:
    epochs_days = (epoch_s - leap_seconds(epoch_s)) / DAY_S + _J2000_SGP4_DAYS
    columns = (*sets.T.tolist(), epochs_days.tolist(), ((time_s - epoch_s) / 60).tolist())
    record = Satrec()
    start, propagate, failed = record.sgp4init, record.sgp4_tsince, (math.nan,) * 6
    flat: list[float] = []
    fresh = np.append(True, (sets[1:] != sets[:-1]).any(axis=1) | (np.diff(epoch_s) != 0)).tolist()
    for new, n, e, inclination, node, perigee, anomaly, bstar, epoch_days, minutes in zip(fresh, *columns, strict=True):
        if new:
            start(WGS72, "i", 0, epoch_days, bstar, 0.0, 0.0, e, perigee, inclination, anomaly, n * 60, node)
        error, position, velocity = propagate(minutes)
        flat += failed if error else position + velocity
    return np.fromiter(flat, np.float64, len(flat)).reshape(-1, 6)


def sgp4_gcrf(sets: Array, epoch_s: Array, time_s: Array) -> Array:
    teme = sgp4_teme(sets, epoch_s, time_s).reshape(-1, 2, 3)
    rotation = teme_to_gcrf(time_s)
    if len(rotation) == 1:
        return (teme.reshape(-1, 3) @ rotation[0].T).reshape(-1, 6)
    return (teme @ rotation.transpose(0, 2, 1)).reshape(-1, 6)


def fit_sets(elements: Array, epoch_s: Array, bstar: Array) -> Array:
    """The sets whose SGP4 state at epoch has these osculating GCRF elements, by fixed-point iteration.

    Near zero inclination SGP4 is not invertible, so the best set found is returned; it is NaN if there is none.
    """
    guess, best = elements.copy(), np.full((len(elements), 7), math.nan)
    best_error, active = np.full(len(elements), math.inf), np.arange(len(elements))
    for _ in range(12):
        sets = np.column_stack([to_classical(guess[active]), bstar[active]])
        miss = elements[active] - from_cartesian(sgp4_gcrf(sets, epoch_s[active], epoch_s[active]))
        miss[:, LONGITUDE] = wrapped(miss[:, LONGITUDE])
        error = np.abs(miss[:, 1:]).sum(axis=1) + np.abs(miss[:, MEAN_MOTION] / elements[active, MEAN_MOTION])
        better = error < best_error[active]
        best[active[better]], best_error[active[better]] = sets[better], error[better]
        guess[active] += miss
        active = active[better & (error > 1e-6)]
        if not len(active):
            break
    return best


def decay_at(sets: Array, age_s: Array) -> Array:
    """The rate of mean motion, in rad/s^2, that SGP4's drag gives each set some time after its epoch."""
    minutes = 10.0
    (before, deep), (after, _) = (_near_earth(sets, age_s / 60 + later) for later in (0.0, minutes))
    record, rates = Satrec(), np.where(deep, 0.0, (after - before)[:, 6] / (minutes * 3600))
    for i in np.flatnonzero(deep * sets[:, BSTAR]).tolist():
        n, e, inclination, node, perigee, anomaly, bstar = sets[i].tolist()
        # The same set with no drag takes out what resonance does to a high orbit.
        for sign, drag in ((1, bstar), (-1, 0.0)):
            record.sgp4init(WGS72, "i", 0, 0.0, drag, 0.0, 0.0, e, perigee, inclination, anomaly, n * 60, node)
            record.sgp4_tsince(age_s[i] / 60)
            motion = record.nm
            record.sgp4_tsince(age_s[i] / 60 + minutes)
            rates[i] += sign * (record.nm - motion) / (minutes * 3600)
    return np.nan_to_num(rates, posinf=0.0, neginf=0.0)


def decay_per_bstar(sets: Array) -> Array:
    probe = 1e-6
    return decay_at(np.column_stack([sets[:, :BSTAR], np.full(len(sets), probe)]), np.zeros(len(sets))) / probe


def equinoctial_of(sets: Array) -> Array:
    return from_classical(sets[:, :6])
