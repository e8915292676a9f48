"""Numerical propagation by the eighth-order Runge-Kutta method of Dormand and Prince."""

import math
from functools import cache

import numpy as np

from ..astro.constants import EARTH_RADIUS_KM, HOUR_S, MU_KM3_S2
from ..astro.earth import hourly_terms
from ..kernels.arrays import Array
from ..kernels.compilation import inlined, inner, kernel
from ..kernels.threads import in_parts
from .forces import LANES, Forces, fill_accelerations, gravity_workspace

_STEP_RAD = 0.12  # of a circular orbit at the bundle's lowest point: under a metre a day in LEO
_STAGES, _VECTOR = 12, 3 * LANES
_REENTRY_KM = EARTH_RADIUS_KM + 70


def integrate(forces: Forces, states: Array, start_s: Array, end_s: Array) -> Array:
    """Propagate `states[bundle, orbit]`: position, velocity, and the drag and radiation m^2/kg.

    The orbits of a bundle, at most LANES, share their steps. One that re-enters becomes NaN.
    """
    bundles, orbits, _ = states.shape
    lanes = np.empty((bundles, 8, LANES))
    lanes[:, :, :orbits] = states.transpose(0, 2, 1)
    lanes[:, :, orbits:] = lanes[:, :, :1]
    if bundles:
        first_hour = math.floor(min(start_s.min(), end_s.min()) / HOUR_S)
        last_hour = math.floor(max(start_s.max(), end_s.max()) / HOUR_S) + 1
        terms = hourly_terms(np.arange(first_hour, last_hour + 1.0))
        given, start_s, end_s = (forces, *_tableau(), terms, first_hour), start_s.copy(), end_s.copy()
        steps = 1 + np.abs(end_s - start_s).mean() / 100
        in_parts(lambda part: _integrate(*given, lanes[part], start_s[part], end_s[part]), bundles, 10 * steps)
    return np.ascontiguousarray(lanes[:, :6, :orbits].transpose(0, 2, 1))


@cache
def _tableau() -> tuple[Array, Array, Array]:
    """For each stage, and last the solution: the weights of the accelerations in velocity and position, and its time.

    In this form (Nystrom's) a stage's velocity need not be worked out unless there is drag.
    """
    from scipy.integrate import DOP853  # slow to import, and most catalogs never need it

    weights = np.vstack([DOP853.A, DOP853.B])
    return weights, weights @ DOP853.A, np.append(DOP853.C, 1.0)


@kernel
def _integrate(
    forces: Forces,
    once: Array,
    twice: Array,
    fractions: Array,
    hourly: Array,
    first_hour: int,
    lanes: Array,
    start_s: Array,
    end_s: Array,
) -> None:
    terms, work = np.zeros(hourly.shape[1]), gravity_workspace(forces)
    # Each is seen flat too, so that its sums vectorise.
    start, trial, pulls = np.zeros(8 * LANES), np.zeros(8 * LANES), np.zeros(_STAGES * _VECTOR)
    state, trial_state, stage_pulls = start.reshape(8, LANES), trial.reshape(8, LANES), pulls.reshape(_STAGES, 3, LANES)
    step_rad = _STEP_RAD * min(1.0, 10 / len(forces.cosine))
    for bundle in range(len(lanes)):
        time_s, surfaces = start_s[bundle], False
        for k in range(8 * LANES):
            start[k] = trial[k] = lanes[bundle, k // LANES, k % LANES]
            surfaces |= k >= 2 * _VECTOR and start[k] != 0
        pulls[:] = 0.0  # the last bundle's NaN would count, even at a weight of zero
        while time_s != end_s[bundle]:
            longest_s = min(step_rad * math.sqrt(_lowest_km(state) ** 3 / MU_KM3_S2), 2 * HOUR_S)
            left_s = end_s[bundle] - time_s
            step_s = left_s / math.ceil(abs(left_s) / longest_s)
            for stage in range(_STAGES + 1):
                stage_s = time_s + fractions[stage] * step_s
                for k in range(_VECTOR):
                    trial[k] = start[k] + (fractions[stage] * step_s) * start[_VECTOR + k]
                _add_pulls(pulls, twice, stage, step_s**2, trial, 0)
                if surfaces or stage == _STAGES:
                    for k in range(_VECTOR, 2 * _VECTOR):
                        trial[k] = start[k]
                    _add_pulls(pulls, once, stage, step_s, trial, _VECTOR)
                if stage == 0 or forces.sun_and_moon:  # nothing else in them moves much within a step
                    _interpolate(hourly, stage_s / HOUR_S - first_hour, terms)
                if stage < _STAGES:
                    fill_accelerations(forces, terms, stage_s, trial_state, surfaces, stage_pulls[stage], work)
            for k in range(2 * _VECTOR):
                start[k] = trial[k]
            time_s = end_s[bundle] if abs(left_s) <= longest_s else time_s + step_s
        _lowest_km(state)
        for k in range(2 * _VECTOR):
            lanes[bundle, k // LANES, k % LANES] = start[k]


@inlined
def _add_pulls(pulls: Array, weights: Array, stage: int, scale: float, to: Array, first: int) -> None:
    for k in range(_VECTOR):
        total = 0.0
        for earlier in range(_STAGES):
            total += weights[stage, earlier] * pulls[np.uint64(earlier * _VECTOR + k)]
        to[np.uint64(first + k)] += scale * total


@inner
def _interpolate(hourly: Array, hours: float, terms: Array) -> None:
    row = min(max(int(hours), 0), len(hourly) - 2)
    for k in range(len(terms)):
        terms[k] = hourly[row, k] + (hours - row) * (hourly[row + 1, k] - hourly[row, k])


@inner
def _lowest_km(state: Array) -> float:
    """The least radius in a bundle. Orbits that have re-entered are marked and left out."""
    lowest = math.inf
    for lane in range(LANES):
        squared = state[0, lane] ** 2 + state[1, lane] ** 2 + state[2, lane] ** 2
        if squared >= _REENTRY_KM**2:
            lowest = min(lowest, squared)
        else:
            for k in range(6):
                state[k, lane] = math.nan
    return math.sqrt(lowest)
