"""The multiple-hypothesis filter's update (Rutten et al., Eqs. 5 to 7), for orbits that are still far from known.

Such a component is too wide for one linearisation. So it is iterated to convergence on all its arcs at once, and
weighted by its evidence there, which in the linear case is the paper's product of innovation likelihoods.
"""

import math
from typing import NamedTuple

import numpy as np

from ..astro.constants import DAY_S, EARTH_RADIUS_KM, EARTH_RATE_RAD_S, J2, LIGHT_KM_S
from ..astro.elements import (
    EX,
    EY,
    LONGITUDE,
    MEAN_MOTION,
    P,
    Q,
    Six,
    elements_of,
    position_velocity,
    semi_major_axis_km,
    six,
)
from ..dynamics.geostationary import RING_KM, log_ring_volume, off_ring
from ..dynamics.secular import drifted
from ..dynamics.short_period import true_state
from ..kernels.arrays import Array, Index
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import absorb_row, invert_upper, log_diagonal
from ..kernels.vectors import Vec, cross, dot, minus, norm, plus, times, vec, wrap
from ..sensors import sightlines as s

# A hypothesis is a row: mean elements at an epoch; its cell of the region, as range, range rate and their sigmas;
# the log of the cell's weight, and of its evidence so far; and sigmas for the gate.
# Near the geostationary ring a hypothesis may have, for its cell, sigmas of mean motion, eccentricity and plane.
EPOCH_S, CELL, LOG_PRIOR, LOG_EVIDENCE, IN_RING = 6, 7, 11, 12, 13
SIGMA_ALONG_RAD, SIGMA_MOTION_RAD_S, SIGMA_PLANE_RAD, SIGMA_RADIAL_KM, HYPOTHESIS_SIZE = range(14, 19)
_MOST_STEPS, _MOST_HALVINGS = 15, 6


class Refined(NamedTuple):
    hypotheses: Array
    chi_square: Array  # infinite where no orbit was found
    states: Array  # the position and velocity of the mean elements
    covariances: Array


class _Work(NamedTuple):
    sigma: Array  # by sightline and field: two angles, their rates, range, range rate
    shared: Array  # the model's error, which is common to an arc
    residual: Array
    trial: Array
    slopes: Array
    triangle: Array
    row: Array
    moved: Array
    root: Array


@kernel
def refined(hypotheses: Array, origin: Array, lines: Array, offsets: Index, gate: float) -> Refined:
    """`origin` is the sightline that the cells are on. `offsets` group `lines` into arcs."""
    count, size = len(hypotheses), 6 * len(lines) + 5
    result = Refined(hypotheses.copy(), np.empty(count), np.empty((count, 6)), np.zeros((count, 6, 6)))
    work = _Work(
        np.empty((len(lines), 6)),
        np.empty((len(lines), 6)),
        np.empty(size),
        np.empty(size),
        np.empty((6, size)),
        np.empty((6, 7)),
        np.empty(7),
        np.empty(6),
        np.empty((6, 6)),
    )
    for h in range(count):
        hypothesis, state = result.hypotheses[h], result.states[h]
        position, velocity = position_velocity(six(hypothesis))
        for k in range(3):
            state[k], state[3 + k] = position[k], velocity[k]
        log_scale = _set_noise(hypothesis, lines, offsets, work)
        result.chi_square[h] = _converge(hypothesis, state, origin, lines, offsets, gate, work)
        if result.chi_square[h] < math.inf:
            # Laplace's approximation, with the volume of position and velocity that a unit of the prior's space has.
            range_km = max(dot(minus(vec(state, 0), vec(origin, s.ORIGIN_KM)), vec(origin, s.DIRECTION)), 1.0)
            unit = 4 / 3 * (EARTH_RATE_RAD_S * RING_KM**2) ** 3 if hypothesis[IN_RING] else range_km**4
            log_volume = 3 * math.log(math.tau) - log_diagonal(work.triangle, 6) - math.log(unit)
            hypothesis[LOG_EVIDENCE] = hypothesis[LOG_PRIOR] + log_volume - log_scale - result.chi_square[h] / 2
            _describe(hypothesis, state, work, result.covariances[h])
    return result


@inner
def model_error_km(elements: Six, elapsed_s: float) -> float:
    """What the quick model leaves out: terms in e J2, the rest of the field, the Sun and Moon, and drag."""
    axis_km, days = semi_major_axis_km(elements[MEAN_MOTION]), abs(elapsed_s) / DAY_S
    perigee_km = axis_km * (1 - math.hypot(elements[EX], elements[EY])) - EARTH_RADIUS_KM
    drag_km = 30 * math.exp(min(400 - perigee_km, 200) / 120) * days**2
    periodic = 3e-5 + math.hypot(elements[EX], elements[EY]) * J2 * (EARTH_RADIUS_KM / axis_km) ** 2
    return axis_km * (periodic * min((elements[MEAN_MOTION] * elapsed_s) ** 2, 1.0) + 2e-5 * days) + drag_km


@inner
def _set_noise(hypothesis: Array, lines: Array, offsets: Index, work: _Work) -> float:
    """Returns the log of the normalising constant of the measurements and the cell."""
    elements, log_scale = six(hypothesis), math.log(math.tau * hypothesis[CELL + 2] * hypothesis[CELL + 3])
    if hypothesis[IN_RING]:
        log_scale = log_ring_volume(hypothesis[CELL:])
    for arc in range(len(offsets) - 1):
        elapsed_s = lines[offsets[arc], s.TIME_S] - hypothesis[EPOCH_S]
        error_km = model_error_km(elements, elapsed_s) if arc else 0.0
        position, _ = position_velocity(drifted(elements, elapsed_s))
        for i in range(offsets[arc], offsets[arc + 1]):
            line, sigma, shared = lines[i], work.sigma[i], work.shared[i]
            range_km = line[s.RANGE_KM]
            if math.isnan(range_km):
                range_km = max(norm(position) - norm(vec(line, s.ORIGIN_KM)), 300.0)
            sigma[0] = sigma[1] = math.hypot(line[s.SIGMA_RAD], line[s.SIGMA_KM] / range_km)
            sigma[2] = sigma[3] = line[s.SIGMA_RAD_S] + 0 * line[s.TURNING_RAD_S]
            sigma[4] = line[s.SIGMA_KM] + 0 * line[s.RANGE_KM]
            sigma[5] = line[s.SIGMA_KM_S] + 0 * line[s.RANGE_RATE_KM_S]
            shared[0] = shared[1] = error_km / range_km
            shared[2] = shared[3] = error_km / range_km * elements[MEAN_MOTION]
            shared[4], shared[5] = error_km, 2 * error_km * elements[MEAN_MOTION]
        for field in range(6):
            total = 0.0
            for i in range(offsets[arc], offsets[arc + 1]):
                if math.isnan(work.sigma[i, field]):
                    work.shared[i, field] = 0.0
                else:
                    work.shared[i, field] /= work.sigma[i, field]
                    total += work.shared[i, field] ** 2
                    log_scale += math.log(work.sigma[i, field]) + 0.5 * math.log(math.tau)
            log_scale += 0.5 * math.log1p(total)
    return log_scale


@inner
def sky_axes(direction: Vec) -> tuple[Vec, Vec]:
    east = cross((1e-9, 0.0, 1.0), direction)
    east = times(east, 1 / norm(east))
    return east, cross(direction, east)


@inner
def _fill_residuals(
    hypothesis: Array, state: Array, origin: Array, lines: Array, offsets: Index, work: _Work, out: Array
) -> float:
    """Predicted minus measured, whitened. Returns the sum of squares, which is NaN unless the state is an ellipse."""
    elements = elements_of(vec(state, 0), vec(state, 3))
    for i in range(len(lines)):
        line = lines[i]
        position, velocity = true_state(drifted(elements, line[s.TIME_S] - hypothesis[EPOCH_S]))
        apart, relative = minus(position, vec(line, s.ORIGIN_KM)), minus(velocity, vec(line, s.ORIGIN_KM_S))
        apart = plus(apart, velocity, -line[s.DELAYED] * norm(apart) / LIGHT_KM_S)
        range_km, direction = norm(apart), vec(line, s.DIRECTION)
        range_rate = dot(apart, relative) / range_km
        turning = minus(times(plus(relative, apart, -range_rate / range_km), 1 / range_km), vec(line, s.TURNING_RAD_S))
        east, north = sky_axes(direction)
        errors = (
            math.atan2(dot(apart, east), dot(apart, direction)),
            math.asin(max(min(dot(apart, north) / range_km, 1.0), -1.0)) + 0 * range_km,
            dot(turning, east),
            dot(turning, north),
            range_km - line[s.RANGE_KM],
            range_rate - line[s.RANGE_RATE_KM_S],
        )
        for field in range(6):
            out[6 * i + field] = 0.0 if math.isnan(work.sigma[i, field]) else errors[field] / work.sigma[i, field]

    for arc in range(1, len(offsets) - 1):
        for field in range(6):
            total = along = 0.0
            for i in range(offsets[arc], offsets[arc + 1]):
                total += work.shared[i, field] ** 2
                along += work.shared[i, field] * out[6 * i + field]
            absorbed = along / (1 + total + math.sqrt(1 + total))
            for i in range(offsets[arc], offsets[arc + 1]):
                out[6 * i + field] -= absorbed * work.shared[i, field]
    _fill_prior_residuals(hypothesis, state, elements, origin, out[6 * len(lines) :])
    total = 0.0
    for value in out:
        total += value * value
    return total


@inner
def _fill_prior_residuals(hypothesis: Array, state: Array, elements: Six, origin: Array, out: Array) -> None:
    if hypothesis[IN_RING]:
        out[0], out[1], out[2], out[3], out[4] = off_ring(elements, hypothesis[EPOCH_S], hypothesis[CELL:])
        return
    out[2] = out[3] = out[4] = 0.0
    for k in range(2):
        along = dot(minus(vec(state, 3 * k), vec(origin, s.ORIGIN_KM + 3 * k)), vec(origin, s.DIRECTION))
        out[k] = (along - hypothesis[CELL + k]) / hypothesis[CELL + 2 + k]


@inner
def _nudge(state: Array, axis: int, moved: Array) -> float:
    step = 1e-7 * norm(vec(state, 0 if axis < 3 else 3))
    for k in range(6):
        moved[k] = state[k] + step * (k == axis)
    return step


@inner
def _converge(
    hypothesis: Array, state: Array, origin: Array, lines: Array, offsets: Index, gate: float, work: _Work
) -> float:
    """Gauss-Newton, in place, halving a step until it helps. Returns the chi-square, if it passes the gate."""
    cost = _fill_residuals(hypothesis, state, origin, lines, offsets, work, work.residual)
    for attempt in range(_MOST_STEPS):
        for axis in range(6):
            step = _nudge(state, axis, work.moved)
            _fill_residuals(hypothesis, work.moved, origin, lines, offsets, work, work.slopes[axis])
            for k in range(len(work.residual)):
                work.slopes[axis, k] = (work.slopes[axis, k] - work.residual[k]) / step
            for k in range(7):
                work.triangle[axis, k] = 1e-9 * (k == axis)
        least = 0.0
        for k in range(len(work.residual)):
            for axis in range(6):
                work.row[axis] = work.slopes[axis, k]
            work.row[6] = -work.residual[k]
            least += absorb_row(work.triangle, work.row, 6)
        invert_upper(work.triangle, work.root)
        if not cost - least > 0.05 + 0.01 * least:
            return cost if cost < gate else math.inf
        if attempt > 0 and least > 3 * gate + 0.01 * cost:
            return math.inf

        share = 1.0
        for _ in range(_MOST_HALVINGS):
            for i in range(6):
                work.moved[i] = state[i]
                for j in range(i, 6):
                    work.moved[i] += share * work.root[i, j] * work.triangle[j, 6]
            trial = _fill_residuals(hypothesis, work.moved, origin, lines, offsets, work, work.trial)
            # A full step along a curved valley may climb its wall, and the next one comes down again.
            if trial < cost or (attempt < 3 and trial < math.inf):
                break
            share /= 3
        else:
            break
        cost = trial
        for i in range(6):
            state[i] = work.moved[i]
        for k in range(len(work.residual)):
            work.residual[k] = work.trial[k]
    return cost if cost < gate else math.inf


@inner
def _describe(hypothesis: Array, state: Array, work: _Work, covariance: Array) -> None:
    """Write a converged state's elements, sigmas and covariance."""
    elements = elements_of(vec(state, 0), vec(state, 3))
    along = motion = plane = shape = 0.0
    for j in range(6):
        for i in range(6):
            work.moved[i] = state[i] + 1e-3 * work.root[i, j]
            for k in range(6):
                covariance[i, k] += work.root[i, j] * work.root[k, j]
        other = elements_of(vec(work.moved, 0), vec(work.moved, 3))
        along += wrap(other[LONGITUDE] - elements[LONGITUDE]) ** 2
        motion += (other[MEAN_MOTION] - elements[MEAN_MOTION]) ** 2
        plane += (other[P] - elements[P]) ** 2 + (other[Q] - elements[Q]) ** 2
        shape += (other[EX] - elements[EX]) ** 2 + (other[EY] - elements[EY]) ** 2
    for k in range(6):
        hypothesis[k] = elements[k]
    n = elements[MEAN_MOTION]
    hypothesis[SIGMA_ALONG_RAD], hypothesis[SIGMA_MOTION_RAD_S] = (
        1e3 * math.sqrt(along + 4 * shape),
        1e3 * math.sqrt(motion),
    )
    hypothesis[SIGMA_PLANE_RAD] = 2e3 * math.sqrt(plane) / (1 + elements[P] ** 2 + elements[Q] ** 2)
    hypothesis[SIGMA_RADIAL_KM] = 1e3 * semi_major_axis_km(n) * math.sqrt(shape + motion / n**2)
