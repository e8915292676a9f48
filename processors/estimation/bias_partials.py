"""What a refitted arc says of its sensors' biases and noise, and what those biases would do to its orbit."""

from typing import NamedTuple

import numpy as np

from ..astro.elements import DRAG, STATE_SIZE
from ..kernels.arrays import Array, Index
from ..kernels.compilation import kernel
from ..kernels.linalg import multiply
from ..sensors.calibration import CLOCK, COUNT, NOISE_DOF, NOISE_SQUARES, PARAMETERS, STATED_SIGMA
from .observation_log import PER_ROW
from .refit import CalibratedLog, per_bias
from .robust_fit import RobustFit
from .smoother import LinearArc, empty_solution, run_filter

# The arc's prior was made with older biases, so it is widened by these, and the arc speaks for itself.
_FORGOTTEN = np.array([1e-8, 1e-3, 1e-3, 1e-3, 1e-3, 3e-3])


class BiasEvidence(NamedTuple):
    """By parameter: a sensor's number times PARAMETERS, plus its own."""

    parameters: Index
    information: Array  # the normal equations, with the orbit eliminated
    weighted: Array
    noise: Array
    absorbed: Array  # [state, parameter]: the error in the last state, for each unit of bias that is left


@kernel
def bias_evidence(
    arc: LinearArc, mean: Array, covariance: Array, rates: Array, fit: RobustFit, log: CalibratedLog, learned: Array
) -> BiasEvidence:
    """The filter is run on each bias's own effect too (de Jong 1991). Only rows that no refit has seen count."""
    solution, wide = empty_solution(len(arc.offset)), covariance.copy()
    for i in range(DRAG):
        wide[i, i] += _FORGOTTEN[i] ** 2
    run_filter(arc, mean, wide, fit.noise_scale, fit.jump_noise, fit.wild, solution)

    column, parameters, size = np.full(learned.size, -1), np.empty(learned.size, np.int64), 0
    for k in range(len(log.rows)):
        for slot in range(PER_ROW + 1):
            own = log.rows[k]["quantity"][slot] if slot < PER_ROW else CLOCK
            if own >= 0 and column[log.sensor[k] * PARAMETERS + own] < 0:
                parameters[size] = log.sensor[k] * PARAMETERS + own
                column[parameters[size]], size = size, size + 1
    information, weighted, noise = np.zeros((size, size)), np.zeros(size), np.zeros((size, 4))
    absorbed, moved, effect = np.zeros((STATE_SIZE, size)), np.zeros((STATE_SIZE, size)), np.empty(size)
    for k in range(len(arc.offset)):
        multiply(arc.transition[k], absorbed, moved)
        absorbed, moved = moved, absorbed
        for slot in range(PER_ROW):
            variance = solution.innovation_variance[k, slot]
            if not variance:
                continue
            row = log.rows[k]
            own, clock = (
                column[log.sensor[k] * PARAMETERS + row["quantity"][slot]],
                column[log.sensor[k] * PARAMETERS + CLOCK],
            )
            innovation = solution.innovation[k, slot]  # as it would be with no bias removed
            for c in range(size):
                # A clock that is ahead dates an observation late, and so reports the past.
                effect[c] = per_bias(row, slot) * (c == own) - rates[k, slot] * (c == clock)
                for j in range(6):
                    effect[c] -= arc.partials[k, slot, j] * absorbed[j, c]
                for j in range(STATE_SIZE):
                    absorbed[j, c] += solution.gain[k, slot, j] * effect[c]
                innovation += effect[c] * learned[parameters[c] // PARAMETERS, parameters[c] % PARAMETERS]
            if row["refitted"]:
                continue
            for c in range(size):
                weighted[c] += effect[c] * innovation / variance
                for d in range(size):
                    information[c, d] += effect[c] * effect[d] / variance
            noise[own, NOISE_SQUARES] += (fit.solution.score[k, slot] * arc.variance[k, slot] / row["sigma"][slot]) ** 2
            noise[own, NOISE_DOF] += fit.solution.information[k, slot] * arc.variance[k, slot]
            noise[own, STATED_SIGMA] += row["sigma"][slot] / per_bias(row, slot)
            noise[own, COUNT] += 1
            noise[clock, COUNT] += slot == 0
    return BiasEvidence(parameters[:size].copy(), information, weighted, noise, absorbed)
