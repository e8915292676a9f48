"""The measurement update: a square-root unscented filter, iterated about its own posterior.

The unknown is u, with state = mean + root u, so the prior is N(0, I). Each pass linearises the measurements over sigma
points of the last posterior (Garcia-Fernandez et al. 2015) and rotates them into a square-root information matrix.
That stays accurate when a prior of a thousand kilometres meets a range good to metres.
"""

import math
from typing import NamedTuple

import numpy as np

from ..astro.elements import LONGITUDE, MEAN_MOTION, Six, position_velocity
from ..kernels.arrays import Array, Index, Mask
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import absorb_row, cholesky_in_place, invert_upper, log_diagonal
from ..kernels.threads import columns_in_parts
from ..kernels.vectors import Vec, plus
from ..sensors.measurement import (
    AZ,
    DOPPLER_OFFSET_SIGMAS,
    EL,
    QUANTITIES,
    RA,
    RANGE_RATE,
    Measurements,
    Site,
    difference,
    gravity_km_s2,
    measure,
    moved_site,
    site_at,
)

_SIGMA_POINT_SCALE = math.sqrt(6.0)  # the unscented transform with alpha 1, beta 2, kappa 0
_CONSIDER_PARAMETERS = 5  # unknowns common to a tracklet: the site's position, its clock, and a Doppler offset
_MAX_PASSES = 10
_DIVERGED_CHI2 = 1000.0
# The spread of all orbits, in elements; the mean motion's is relative.
_ANY_ORBIT_SIGMA = np.array([0.3, 0.15, 0.15, 0.3, 0.3, 1.5])


class PairBatch(NamedTuple):
    """Pairs of a Gaussian and a tracklet, to be fitted. The last three are a ragged batch of their observations."""

    component: Index
    cartesian: Mask
    start: Array  # u
    start_sigma_rad: Array  # how well the mean longitude of `start` is known
    noise_scale: Array  # on the variance of each observation
    offsets: Index
    observation: Index
    nominal: Array  # the osculating elements of `start` when each was made


class PairFits(NamedTuple):
    """The posterior of u is N(correction, covariance_root covariance_root^T)."""

    correction: Array
    covariance_root: Array
    log_likelihood: Array
    chi2: Array  # chi-square, less what no orbit at all could fit
    log_any_orbit: Array  # the density of a tracklet's later observations, given its first, for an unknown object
    chi2_any_orbit: Array  # chi-square that no orbit could fit


class _Work(NamedTuple):
    quantities: Index
    residual: Array  # measured minus predicted, and its derivatives: by u, by the shared unknowns, by time
    jacobian: Array
    noise: Array
    second_order: Array
    row: Array
    spare_row: Array
    steps: Array
    linearisation: Array  # the square-root information about which to linearise
    information: Array
    any_orbit: Array


def fit_pairs(batch: PairBatch, roots: Array, observed: Measurements, time_s: float) -> PairFits:
    def fits_of(part: slice) -> PairFits:
        by_pair = (column[part] for column in batch[:5])
        some = PairBatch._make([*by_pair, batch.offsets[part.start :], batch.observation, batch.nominal])
        return _fit_pairs(some, roots, observed, time_s)

    return columns_in_parts(fits_of, len(batch.component), 6.0)


@kernel
def _fit_pairs(batch: PairBatch, roots: Array, observed: Measurements, time_s: float) -> PairFits:
    count = len(batch.component)
    fits = PairFits(
        batch.start.copy(), np.zeros((count, 6, 6)), np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    )
    size = 6 + _CONSIDER_PARAMETERS
    work = _Work(
        np.zeros(QUANTITIES, np.int64),
        np.zeros(QUANTITIES),
        np.zeros((QUANTITIES, size + 1)),
        np.zeros((QUANTITIES, QUANTITIES)),
        np.zeros((QUANTITIES, 7)),
        np.zeros(size + 1),
        np.zeros(size + 1),
        np.zeros((7, 6)),
        np.zeros((6, 7)),
        np.zeros((size, size + 1)),
        np.zeros((size, size + 1)),
    )
    for pair in range(count):
        _fit(batch, pair, roots[batch.component[pair]], observed, time_s, work, fits)
    return fits


@inner
def _fit(
    batch: PairBatch, pair: int, root: Array, observed: Measurements, time_s: float, work: _Work, fits: PairFits
) -> None:
    doppler = _is_doppler(observed.value[batch.observation[batch.offsets[pair]]])
    shared = _CONSIDER_PARAMETERS if observed.site_sigma_km > 0 or observed.clock_sigma_s > 0 or doppler else 0
    correction, covariance_root, linearisation = fits.correction[pair], fits.covariance_root[pair], work.linearisation
    _reset(linearisation, 6)
    for j in range(6):
        work.row[j] = root[LONGITUDE, j] / batch.start_sigma_rad[pair]
    absorb_row(linearisation, work.row, 6)
    invert_upper(linearisation, covariance_root)

    for attempt in range(_MAX_PASSES):
        for i in range(6):
            work.steps[6, i] = 0.0
            for j in range(6):
                work.steps[6, i] += root[i, j] * (correction[j] - batch.start[pair, j])
                work.steps[j, i] = 0.0
                for k in range(min(i, j) + 1):
                    work.steps[j, i] += _SIGMA_POINT_SCALE * root[i, k] * covariance_root[k, j]
        curvature = _absorb_tracklet(batch, pair, root, observed, time_s, shared, work, fits)

        # The shared unknowns come first, so the rest of the triangle is u's own information.
        for j in range(6):
            work.row[j] = correction[j]
        for i in range(6):
            for j in range(7):
                work.spare_row[j] = linearisation[i, j]
                linearisation[i, j] = work.information[shared + i, shared + j]
            for j in range(6):
                work.steps[i, j] = work.spare_row[j]
        invert_upper(linearisation, covariance_root)
        for i in range(6):
            correction[i] = 0.0
            for j in range(i, 6):
                correction[i] += covariance_root[i, j] * linearisation[j, 6]
        step_chi2 = 0.0
        for i in range(6):
            moved = 0.0
            for j in range(i, 6):
                moved += work.steps[i, j] * (correction[j] - work.row[j])
            step_chi2 += moved * moved
        # Done once the measurements are straight over a region that holds the answer, or it has stopped moving.
        if (curvature < 0.02 and step_chi2 < 25) or (attempt > 0 and step_chi2 < 0.1):
            break
        if not fits.chi2[pair] < _DIVERGED_CHI2 and attempt > 0:
            break


@inner
def _absorb_tracklet(
    batch: PairBatch,
    pair: int,
    root: Array,
    observed: Measurements,
    time_s: float,
    shared: int,
    work: _Work,
    fits: PairFits,
) -> float:
    """One pass over a pair's observations. Returns their worst curvature, as a share of their noise."""
    first, end = batch.offsets[pair], batch.offsets[pair + 1]
    size, correction, row = shared + 6, fits.correction[pair], work.row
    _reset(work.information, size)
    if end - first > 1:
        _any_orbit_prior(batch.nominal[first], batch.cartesian[pair], root, correction, shared, work)
    log_noise = chi_square = chi2_any_orbit = log_first = curvature = 0.0
    for member in range(first, end):
        count, own_curvature = _linearise(batch, pair, member, observed, time_s, shared, work)
        curvature = max(curvature, own_curvature)
        log_noise -= cholesky_in_place(work.noise, count) + 0.5 * count * math.log(math.tau)
        for k in range(count):
            # From the sigma points' axes back to u, then whitened against the quantities before.
            for j in range(5, -1, -1):
                value = 0.0
                for i in range(j + 1):
                    value += work.jacobian[k, shared + i] * work.linearisation[i, j]
                work.jacobian[k, shared + j] = value
                work.residual[k] += value * correction[j]
            work.jacobian[k, size] = work.residual[k]
            for j in range(size + 1):
                for before in range(k):
                    work.jacobian[k, j] -= work.noise[k, before] * work.jacobian[before, j]
                work.jacobian[k, j] /= work.noise[k, k]
                row[j] = work.spare_row[j] = work.jacobian[k, j]
            chi_square += absorb_row(work.information, row, size)
            if end - first > 1:
                chi2_any_orbit += absorb_row(work.any_orbit, work.spare_row, size)
        if end - first > 1:
            log_any_orbit = log_noise - log_diagonal(work.any_orbit, size) - 0.5 * chi2_any_orbit
            log_first = log_any_orbit if member == first else log_first
            fits.log_any_orbit[pair] = log_any_orbit - log_first
    fits.log_likelihood[pair] = log_noise - log_diagonal(work.information, size) - 0.5 * chi_square
    fits.chi2[pair], fits.chi2_any_orbit[pair] = chi_square - chi2_any_orbit, chi2_any_orbit
    return curvature


@inner
def _is_doppler(value: Array) -> bool:
    alone = True
    for quantity in range(QUANTITIES):
        alone &= math.isnan(value[quantity]) != (quantity == RANGE_RATE)
    return alone


@inner
def _reset(triangle: Array, size: int) -> None:
    for i in range(size):
        for j in range(size + 1):
            triangle[i, j] = 1.0 if i == j else 0.0


@inner
def _any_orbit_prior(nominal: Array, cartesian: bool, root: Array, correction: Array, shared: int, work: _Work) -> None:
    """The information on u if the object could be on any orbit at all, centred on the present fit."""
    size, row = shared + 6, work.row
    _reset(work.any_orbit, size)
    for i in range(6):
        work.any_orbit[shared + i, shared + i] = 0.0
    for i in range(6):
        sigma = (
            1e3 * root[i, i] if cartesian else _ANY_ORBIT_SIGMA[i] * (nominal[MEAN_MOTION] if i == MEAN_MOTION else 1.0)
        )
        for j in range(size + 1):
            row[j] = 0.0
        for j in range(6):
            row[shared + j] = root[i, j] / sigma
            row[size] += row[shared + j] * correction[j]
        absorb_row(work.any_orbit, row, size)


@inner
def _state(nominal: Array, steps: Array, axis: int, sign: float, cartesian: bool, elapsed_s: float) -> tuple[Vec, Vec]:
    """A sigma point as position and velocity: the nominal, plus the correction so far, plus a step along an axis."""
    d: Six = (
        steps[6, 0] + sign * steps[axis, 0],
        steps[6, 1] + sign * steps[axis, 1],
        steps[6, 2] + sign * steps[axis, 2],
        steps[6, 3] + sign * steps[axis, 3],
        steps[6, 4] + sign * steps[axis, 4],
        steps[6, 5] + sign * steps[axis, 5],
    )
    x = nominal[0] + d[0], nominal[1] + d[1], nominal[2] + d[2], nominal[3] + d[3], nominal[4] + d[4], nominal[5] + d[5]
    if cartesian:
        return plus((x[0], x[1], x[2]), (d[3], d[4], d[5]), elapsed_s), (x[3], x[4], x[5])
    return position_velocity((x[0], x[1], x[2], x[3], x[4], x[5] + d[MEAN_MOTION] * elapsed_s))


@inner
def _linearise(
    batch: PairBatch, pair: int, member: int, observed: Measurements, time_s: float, shared: int, work: _Work
) -> tuple[int, float]:
    """Fill `work` with one observation's residual, Jacobian and noise. Returns its size, and curvature over noise."""
    nominal, cartesian, index = batch.nominal[member], batch.cartesian[pair], batch.observation[member]
    quantities, count = work.quantities, 0
    for quantity in range(QUANTITIES):
        if not math.isnan(observed.value[index, quantity]):
            quantities[count] = quantity
            count += 1
    on_sky = not math.isnan(observed.value[index, RA])
    on_horizon = not (math.isnan(observed.value[index, AZ]) and math.isnan(observed.value[index, EL]))
    site: Site = site_at(observed.sites[observed.site[index]], observed.two_way[index])
    elapsed_s = observed.time_s[index] - time_s

    position, velocity = _state(nominal, work.steps, 0, 0.0, cartesian, elapsed_s)
    centre = measure(position, velocity, site, on_sky, on_horizon)
    for k in range(count):
        work.second_order[k, 6] = 0.0
    for axis in range(6):
        r, v = _state(nominal, work.steps, axis, 1.0, cartesian, elapsed_s)
        ahead = measure(r, v, site, on_sky, on_horizon)
        r, v = _state(nominal, work.steps, axis, -1.0, cartesian, elapsed_s)
        behind = measure(r, v, site, on_sky, on_horizon)
        for k in range(count):
            quantity = quantities[k]
            up, down = (
                difference(ahead[quantity], centre[quantity], quantity),
                difference(behind[quantity], centre[quantity], quantity),
            )
            work.jacobian[k, shared + axis] = (up - down) / (2 * _SIGMA_POINT_SCALE)
            work.second_order[k, axis] = (up + down) / (2 * _SIGMA_POINT_SCALE)
            work.second_order[k, 6] += (up + down) / (2 * _SIGMA_POINT_SCALE**2)

    curvature = 0.0
    for k in range(count):
        quantity = quantities[k]
        work.residual[k] = (
            difference(observed.value[index, quantity], centre[quantity], quantity) - work.second_order[k, 6]
        )
        for other in range(k + 1):
            work.noise[k, other] = 0.0
            for axis in range(7):
                work.noise[k, other] += work.second_order[k, axis] * work.second_order[other, axis]
        variance = batch.noise_scale[pair] * observed.sigma[index, quantity] ** 2
        curvature = max(curvature, work.noise[k, k] / variance)
        work.noise[k, k] += variance

    if shared or observed.time_sigma_s[index] > 0:
        tick_s = 1e-3
        r, v = plus(position, velocity, tick_s), plus(velocity, gravity_km_s2(position), 0.0 if cartesian else tick_s)
        later = measure(r, v, moved_site(site, (0.0, 0.0, 0.0), tick_s), on_sky, on_horizon)
        for k in range(count):
            work.second_order[k, 0] = difference(later[quantities[k]], centre[quantities[k]], quantities[k]) / tick_s
            for other in range(k + 1):
                work.noise[k, other] += (
                    observed.time_sigma_s[index] ** 2 * work.second_order[k, 0] * work.second_order[other, 0]
                )
            if shared:
                work.jacobian[k, 3] = observed.clock_sigma_s * work.second_order[k, 0]
    for k in range(count if shared else 0):
        work.jacobian[k, 4] = (
            DOPPLER_OFFSET_SIGMAS * observed.sigma[index, RANGE_RATE] * _is_doppler(observed.value[index])
        )
    for axis in range(shared - 2):
        step = observed.site_sigma_km
        offset = (step * (axis == 0), step * (axis == 1), step * (axis == 2))
        aside = measure(position, velocity, moved_site(site, offset, 0.0), on_sky, on_horizon)
        for k in range(count):
            work.jacobian[k, axis] = difference(aside[quantities[k]], centre[quantities[k]], quantities[k])
    return count, curvature
