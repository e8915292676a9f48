"""Numerical propagation by the eighth-order Runge-Kutta method of Dormand and Prince."""

import math
from functools import cache

import numpy as np

from ..arrays import Array
from ..compiled import inner, kernel
from .constants import EARTH_RADIUS_KM, HOUR_S, MU_KM3_S2
from .earth import hourly_terms
from .forces import LANES, Forces, fill_rates, gravity_workspace

_STEP_RAD = 0.12  # of a circular orbit at the bundle's lowest point: under a metre a day in LEO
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
        _integrate(forces, *_tableau(), terms, first_hour, lanes, start_s.copy(), end_s.copy())
    return np.ascontiguousarray(lanes[:, :6, :orbits].transpose(0, 2, 1))


@cache
def _tableau() -> tuple[Array, Array]:
    """The stages' weights, with the solution's as a last row, and the stages' times."""
    from scipy.integrate import DOP853  # slow to import, and most catalogs never need it

    return np.vstack([DOP853.A, DOP853.B]), np.array(DOP853.C)


@kernel
def _integrate(
    forces: Forces,
    weights: Array,
    fractions: Array,
    hourly: Array,
    first_hour: int,
    lanes: Array,
    start_s: Array,
    end_s: Array,
) -> None:
    stages = len(fractions)
    rates, trial, terms = np.zeros((stages, 6, LANES)), np.zeros((8, LANES)), np.zeros(hourly.shape[1])
    work = gravity_workspace(forces)
    step_rad = _STEP_RAD * min(1.0, 10 / len(forces.cosine))
    for bundle in range(len(lanes)):
        state, time_s = lanes[bundle], start_s[bundle]
        while time_s != end_s[bundle]:
            longest_s = min(step_rad * math.sqrt(_lowest_km(state) ** 3 / MU_KM3_S2), 2 * HOUR_S)
            left_s = end_s[bundle] - time_s
            step_s = left_s / math.ceil(abs(left_s) / longest_s)
            for stage in range(stages):
                _combine(state, rates, weights[stage], stage, step_s, trial)
                stage_s = time_s + fractions[stage] * step_s
                hours = stage_s / HOUR_S - first_hour
                row = min(max(int(hours), 0), len(hourly) - 2)
                for k in range(len(terms)):
                    terms[k] = hourly[row, k] + (hours - row) * (hourly[row + 1, k] - hourly[row, k])
                fill_rates(forces, terms, stage_s, trial, rates[stage], work)
            _combine(state, rates, weights[stages], stages, step_s, state)
            time_s = end_s[bundle] if abs(left_s) <= longest_s else time_s + step_s
        _lowest_km(state)


@kernel
def _combine(state: Array, rates: Array, weights: Array, stages: int, step_s: float, result: Array) -> None:
    start, flat, slopes = state.reshape(-1), result.reshape(-1), rates.reshape(len(rates), -1)
    for k in range(8 * LANES):
        flat[k] = start[k]
    for stage in range(stages):
        weight = weights[stage] * step_s
        if weight != 0.0:
            for k in range(6 * LANES):
                flat[k] += weight * slopes[stage, k]


@inner
def _lowest_km(state: Array) -> float:
    """The least radius in a bundle. Orbits that have re-entered are marked and left out."""
    lowest = math.inf
    for lane in range(LANES):
        radius = math.sqrt(state[0, lane] ** 2 + state[1, lane] ** 2 + state[2, lane] ** 2)
        if radius >= _REENTRY_KM:
            lowest = min(lowest, radius)
        else:
            for k in range(6):
                state[k, lane] = math.nan
    return lowest
