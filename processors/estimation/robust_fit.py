"""The likeliest account of an arc: which observations are wild, where it maneuvered, and how rough its motion is."""

import math
from typing import NamedTuple

import numpy as np

from ..astro.constants import DAY_S
from ..astro.elements import DRAG, RADIATION, STATE_SIZE, THRUST
from ..dynamics.maneuvers import (
    COASTED,
    LEAST_THRUST_KM_S2,
    MANEUVER_INTERVAL_S,
    SPELL_S,
    THRUST_CHANGE,
    maneuver_noise,
)
from ..kernels.arrays import Array, Index, Mask
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import cholesky_in_place, multiply, roots_of
from .observation_log import PER_ROW
from .smoother import LinearArc, Smoothed, empty_solution, run_adjoint, run_filter

WILD_SHARE, WILD_SIGMAS = 0.01, 30.0
AREA_CHANGE = len(MANEUVER_INTERVAL_S)  # no maneuver: it has turned, or is far lighter than was thought
_KINDS = AREA_CHANGE + 1
_AREA_INTERVAL_S, _LIGHT_SHARE, _LIGHT_M2_KG = 60 * DAY_S, 0.02, 0.7
_SIGNIFICANT_SIGMAS = 3.0
_MOST_ROUNDS = 10
_SHORTEST_GAP_S = 300.0  # in which a maneuver is looked for
_ROUGHER, _ROUGHER_NATS, _ROUGHEST = 3.0, 3.0, 50.0  # a step up in process noise, and the odds against one
_SMOOTHEST, _SCALE_PRIOR_DOF = 0.5, 20.0


class RobustFit(NamedTuple):
    solution: Smoothed
    wild: Mask  # by step, as are the next four
    kind: Index  # of its maneuver
    log_odds: Array  # for that, over the next best account
    jump: Array  # in the state, by the end of the step: those of its members that are significant
    jump_noise: Array
    noise_scale: float
    settled: bool  # nothing more would improve it


@kernel
def robust_fit(
    arc: LinearArc, mean: Array, covariance: Array, elements: Array, gap_s: Array, scale: float
) -> RobustFit:
    """Take the best of all single changes, while one raises the posterior. `elements` are each step's."""
    steps = len(gap_s)
    solution, trial = empty_solution(steps), empty_solution(steps)
    wild, kind, log_odds = np.zeros(steps, np.bool_), np.full(steps, COASTED), np.zeros(steps)
    jumps, work, settled = np.zeros((steps, STATE_SIZE, STATE_SIZE)), np.empty((3, STATE_SIZE, STATE_SIZE)), False
    gaps = np.flatnonzero(gap_s > _SHORTEST_GAP_S)
    step_of, kind_of = np.repeat(gaps, _KINDS), np.arange(len(gaps) * _KINDS) % _KINDS
    noise = maneuver_noise(kind_of, elements[step_of], gap_s[step_of])
    for j in range(AREA_CHANGE, len(noise), _KINDS):
        transition = arc.transition[step_of[j]]
        for i in range(STATE_SIZE):
            for m in range(STATE_SIZE):
                noise[j, i, m] = mean[DRAG] ** 2 * transition[i, DRAG] * transition[m, DRAG]
                noise[j, i, m] += _LIGHT_M2_KG**2 * transition[i, RADIATION] * transition[m, RADIATION]
    roots, gains = roots_of(noise), np.empty(len(noise))
    for _ in range(_MOST_ROUNDS):
        log_likelihood = run_filter(arc, mean, covariance, scale, jumps, wild, solution)
        run_adjoint(arc, solution)
        wildest, if_wild = _wildest(arc, solution)
        best, if_maneuver = 0, -math.inf
        for j in range(len(step_of)):
            k = step_of[j]
            interval_s = _AREA_INTERVAL_S if kind_of[j] == AREA_CHANGE else MANEUVER_INTERVAL_S[kind_of[j]]
            if kind_of[j] == THRUST_CHANGE and abs(solution.mean[max(k - 1, 0), THRUST]) > LEAST_THRUST_KM_S2:
                interval_s = SPELL_S
            prior = min(gap_s[k] / interval_s + _LIGHT_SHARE * (j == AREA_CHANGE), 1.0)
            gains[j] = math.log(prior) + _log_bayes_factor(
                roots[j], solution.adjoint[k], solution.adjoint_information[k], work
            )
            if gains[j] > if_maneuver and kind[k] == COASTED:
                best, if_maneuver = j, gains[j]
        if not max(if_wild, if_maneuver) > 0:
            settled = math.isfinite(log_likelihood)
            break
        if_rougher, rougher = -math.inf, 1.0
        for times in range(1, 3):
            if scale * _ROUGHER**times < _ROUGHEST:
                gain = run_filter(arc, mean, covariance, scale * _ROUGHER**times, jumps, wild, trial) - log_likelihood
                if gain - times * _ROUGHER_NATS > if_rougher:
                    if_rougher, rougher = gain - times * _ROUGHER_NATS, _ROUGHER**times
        if if_rougher > max(if_wild, if_maneuver):
            scale *= rougher
        elif if_wild > if_maneuver:
            wild[wildest] = True
        else:
            k = step_of[best]
            kind[k], log_odds[k] = kind_of[best], if_maneuver - max(if_wild, if_rougher, 0.0)
            for j in range(len(step_of)):  # a thrust must beat the burns too
                if kind_of[j] == AREA_CHANGE or (kind_of[j] != kind[k] == THRUST_CHANGE):
                    log_odds[k] = min(log_odds[k], if_maneuver - gains[j])
            for i in range(STATE_SIZE):
                for j in range(STATE_SIZE):
                    jumps[k, i, j] = noise[best, i, j]

    jump = np.zeros((steps, STATE_SIZE))
    for k in gaps:
        multiply(jumps[k], solution.adjoint_information[k], work[0])
        for i in range(STATE_SIZE):
            variance = jumps[k, i, i]
            for j in range(STATE_SIZE):
                jump[k, i] += jumps[k, i, j] * solution.adjoint[k, j]
                variance -= work[0, i, j] * jumps[k, i, j]
            jump[k, i] *= jump[k, i] ** 2 > _SIGNIFICANT_SIGMAS**2 * variance
    return RobustFit(solution, wild, kind, log_odds, jump, jumps, _next_scale(arc, solution, scale), settled)


@inner
def _wildest(arc: LinearArc, solution: Smoothed) -> tuple[int, float]:
    """The step, and the log of the odds that its observation is wild."""
    wildest, best = 0, -math.inf
    for k in range(len(arc.offset)):
        log_odds = math.log(WILD_SHARE)
        for row in range(PER_ROW):
            variance = WILD_SIGMAS**2 * arc.variance[k, row]
            widening = 1 + variance * solution.information[k, row]
            log_odds += (variance * solution.score[k, row] ** 2 / widening - math.log(widening)) / 2
        if log_odds > best:
            wildest, best = k, log_odds
    return wildest, best


@inner
def _log_bayes_factor(root: Array, score: Array, information: Array, work: Array) -> float:
    """For a jump of the state whose covariance has this root."""
    transposed, half, whole = work[0], work[1], work[2]
    for i in range(STATE_SIZE):
        for j in range(STATE_SIZE):
            transposed[i, j] = root[j, i]
    multiply(transposed, information, half)
    multiply(half, root, whole)
    for i in range(STATE_SIZE):
        whole[i, i] += 1
    total = -cholesky_in_place(whole, STATE_SIZE)
    for i in range(STATE_SIZE):
        whitened = 0.0
        for j in range(STATE_SIZE):
            whitened += transposed[i, j] * score[j] - (whole[i, j] * half[0, j] if j < i else 0.0)
        half[0, i] = whitened / whole[i, i]
        total += half[0, i] ** 2 / 2
    return total


@inner
def _next_scale(arc: LinearArc, solution: Smoothed, scale: float) -> float:
    """A step towards the scale at which the smoothed process noise is as large as expected, held back towards one."""
    found = expected = 0.0
    for k in range(len(arc.offset)):
        for i in range(STATE_SIZE):
            for j in range(STATE_SIZE):
                found += scale**2 * arc.noise[k, i, j] * solution.adjoint[k, i] * solution.adjoint[k, j]
                expected += scale**2 * arc.noise[k, i, j] * solution.adjoint_information[k, i, j]
    ratio = (found + _SCALE_PRIOR_DOF * scale**-0.2) / (expected + _SCALE_PRIOR_DOF)
    return min(max(scale * math.sqrt(ratio), _SMOOTHEST), _ROUGHEST)
