"""Least squares over an arc, with process noise: a Kalman filter and its adjoint (Bryson and Frazier).

One backward pass tests every observation for being wild and every gap for a maneuver (de Jong and Penzer 1998).
"""

import math
from typing import NamedTuple

import numpy as np

from ..astro.elements import STATE_SIZE
from ..kernels.arrays import Array, Mask
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import multiply
from .observation_log import PER_ROW


class LinearArc(NamedTuple):
    """By step, of which each ends at an observation: x = transition x + offset + noise, and y = partials x + error."""

    transition: Array
    offset: Array
    noise: Array
    partials: Array  # the rest is by step and quantity. These are by the six elements.
    measured: Array
    variance: Array  # 0 where there is no quantity


class Smoothed(NamedTuple):
    """By step."""

    mean: Array  # filtered
    covariance: Array
    gain: Array  # by quantity too, as are the next four
    innovation: Array
    innovation_variance: Array
    score: Array  # the log-likelihood's slope by a shift of that measurement, and its curvature
    information: Array
    adjoint: Array  # the same by a jump of the state within that step
    adjoint_information: Array
    work: Array


@kernel
def empty_solution(steps: int) -> Smoothed:
    vectors, matrices = np.zeros((2, steps, STATE_SIZE)), np.zeros((2, steps, STATE_SIZE, STATE_SIZE))
    rows, gain = np.zeros((4, steps, PER_ROW)), np.zeros((steps, PER_ROW, STATE_SIZE))
    work = np.zeros((3, STATE_SIZE, STATE_SIZE))
    return Smoothed(vectors[0], matrices[0], gain, rows[0], rows[1], rows[2], rows[3], vectors[1], matrices[1], work)


@inner
def _sandwich(matrix: Array, middle: Array, result: Array, work: Array) -> None:
    """matrix middle matrix^T, for a symmetric middle."""
    multiply(matrix, middle, work)
    for i in range(STATE_SIZE):
        for j in range(i):
            work[i, j], work[j, i] = work[j, i], work[i, j]
    multiply(matrix, work, result)


@inner
def run_filter(
    arc: LinearArc, mean: Array, covariance: Array, scale: float, jumps: Array, wild: Mask, to: Smoothed
) -> float:
    """Returns the log-likelihood. `scale` is on the process noise's sigma, and `jumps` is each step's further noise."""
    log_likelihood = 0.0
    for k in range(len(arc.offset)):
        x, p = to.mean[k], to.covariance[k]
        _sandwich(arc.transition[k], covariance, p, to.work[0])
        for i in range(STATE_SIZE):
            x[i] = arc.offset[k, i]
            for j in range(STATE_SIZE):
                x[i] += arc.transition[k, i, j] * mean[j]
            for j in range(i + 1):
                p[i, j] = p[j, i] = p[i, j] + scale**2 * arc.noise[k, i, j] + jumps[k, i, j]
        for row in range(PER_ROW):
            to.innovation_variance[k, row] = 0.0
            if wild[k] or not arc.variance[k, row]:
                continue
            gain, innovation, variance = to.gain[k, row], arc.measured[k, row], arc.variance[k, row]
            for i in range(STATE_SIZE):
                gain[i] = 0.0
                for j in range(6):
                    gain[i] += p[i, j] * arc.partials[k, row, j]
            for j in range(6):
                innovation -= arc.partials[k, row, j] * x[j]
                variance += arc.partials[k, row, j] * gain[j]
            for i in range(STATE_SIZE):
                for j in range(STATE_SIZE):
                    p[i, j] -= gain[i] * gain[j] / variance
            for i in range(STATE_SIZE):
                gain[i] /= variance
                x[i] += gain[i] * innovation
            to.innovation[k, row], to.innovation_variance[k, row] = innovation, variance
            log_likelihood -= (innovation**2 / variance + math.log(variance)) / 2
        mean, covariance = x, p
    return log_likelihood


@inner
def run_adjoint(arc: LinearArc, to: Smoothed) -> None:
    """After `run_filter`."""
    back, pulled = to.work[1], to.work[2, 0]
    for k in range(len(arc.offset) - 1, -1, -1):
        r, n = to.adjoint[k], to.adjoint_information[k]
        last = k + 1 == len(arc.offset)
        for i in range(STATE_SIZE):
            r[i] = 0.0
            for j in range(STATE_SIZE):
                back[i, j], n[i, j] = 0.0 if last else arc.transition[k + 1, j, i], 0.0
                r[i] += 0.0 if last else back[i, j] * to.adjoint[k + 1, j]
        if not last:
            _sandwich(back, to.adjoint_information[k + 1], n, to.work[0])
        for row in range(PER_ROW - 1, -1, -1):
            to.score[k, row] = to.information[k, row] = 0.0
            if not to.innovation_variance[k, row]:
                continue
            gain, partials = to.gain[k, row], arc.partials[k, row]
            information = 1 / to.innovation_variance[k, row]
            score = to.innovation[k, row] * information
            for i in range(STATE_SIZE):
                pulled[i] = 0.0
                for j in range(STATE_SIZE):
                    pulled[i] += n[i, j] * gain[j]
                score -= gain[i] * r[i]
                information += gain[i] * pulled[i]
            for i in range(6):
                r[i] += partials[i] * score
                for j in range(STATE_SIZE):
                    n[i, j] -= partials[i] * pulled[j]
                    n[j, i] -= partials[i] * pulled[j]
                for j in range(6):
                    n[i, j] += partials[i] * partials[j] * information
            to.score[k, row], to.information[k, row] = score, information
