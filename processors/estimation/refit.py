"""The first step of a refit: the arc, made linear about the filter's own path."""

import math
from typing import NamedTuple

import numpy as np

from ..astro.constants import EARTH_RADIUS_KM
from ..astro.elements import (
    DRAG,
    LONGITUDE,
    MEAN_MOTION,
    STATE_SIZE,
    Six,
    ahead,
    blend,
    position_velocity,
    semi_major_axis_km,
)
from ..dynamics.density_scale import DensityScale
from ..dynamics.element_errors import add_geometry, add_motion_step
from ..dynamics.numerical_model import step
from ..dynamics.secular import drift_per_mean_motion, drifted
from ..dynamics.short_period import short_period_terms
from ..kernels.arrays import Array, Index, Records
from ..kernels.compilation import inner, kernel
from ..kernels.vectors import wrap
from ..sensors.calibration import CLOCK
from ..sensors.measurement import (
    AZ,
    DEC,
    DOPPLER_OFFSET_SIGMAS,
    EL,
    RA,
    RA_RATE,
    RANGE_RATE,
    Site,
    difference,
    measure,
    moved_site,
    site_at,
)
from .observation_log import PER_ROW
from .smoother import LinearArc

_STEP = 1e-7  # of each element, for partial derivatives
_ROWS_OF_A_BIAS = 16  # about so many in a log share one
# The gravity field's detail, which the reference has wrong for a place far along the orbit, as after a burn.
_DISPLACED_KM, _DISPLACED_AXIS_KM, _DISPLACED_RAD = 0.3, 0.05, 0.3


class CalibratedLog(NamedTuple):
    """A log's rows in time order, and by row: its true time, its sensor there, and that sensor's number."""

    rows: Records
    time_s: Array
    sites: Array
    sensor: Index
    reference: Array  # the mean elements of the track's reference orbit


class SensorErrors(NamedTuple):
    """By sensor."""

    bias: Array  # by parameter: stated and learned together
    noise_scale: Array  # by quantity
    site_sigma_km: Array
    clock_sigma_s: Array
    steps: Array  # by parameter: a time, and how far off the bias may have been before it


@kernel
def linearised(
    orbits: Records,
    start_s: float,
    start: Array,
    forces: Array,
    log: CalibratedLog,
    errors: SensorErrors,
    density: DensityScale,
    noise_scale: float,
) -> tuple[LinearArc, Array]:
    """Of one orbit, with a last step to its epoch. Also returns each measurement's rate, for a clock's error."""
    orbit, steps = orbits[0], len(log.rows) + 1
    matrices, rows = np.zeros((2, steps, STATE_SIZE, STATE_SIZE)), np.zeros((3, steps, PER_ROW))
    offset, partials = np.zeros((steps, STATE_SIZE)), np.zeros((steps, PER_ROW, 6))
    arc, state = LinearArc(matrices[0], offset, matrices[1], partials, rows[0], rows[1]), np.empty(STATE_SIZE)
    for i in range(STATE_SIZE):
        state[i] = start[i] if i < DRAG else forces[i - DRAG]
    for k in range(steps):
        end_s = log.time_s[k] if k + 1 < steps else orbit["epoch_s"]
        mean = step(orbit, start_s, end_s, density, noise_scale, state, offset[k], arc.transition[k], arc.noise[k])
        for i in range(STATE_SIZE):
            for j in range(STATE_SIZE):
                offset[k, i] -= arc.transition[k, i, j] * state[j]
        n, gap_s, start_s = mean[MEAN_MOTION], end_s - start_s, end_s
        displaced = min(abs(state[LONGITUDE]) / _DISPLACED_RAD, 1.0) * min(abs(gap_s) * n, 1.0) / EARTH_RADIUS_KM
        add_geometry(
            arc.noise[k], mean, displaced * _DISPLACED_KM, displaced * _DISPLACED_KM, displaced * _DISPLACED_KM
        )
        add_motion_step(arc.noise[k], drift_per_mean_motion(mean), 1.5 * n * displaced * _DISPLACED_AXIS_KM, gap_s)
        if k + 1 < steps:
            stored = log.rows[k]["elements"]
            stored_mean: Six = (
                1.0 * stored[0],
                1.0 * stored[1],
                1.0 * stored[2],
                1.0 * stored[3],
                1.0 * stored[4],
                1.0 * stored[5],
            )
            mean = drifted(stored_mean, end_s - log.rows[k]["time_s"])
            for i in range(6):
                state[i] = mean[i] - log.reference[k, i] if i != LONGITUDE else wrap(mean[i] - log.reference[k, i])
            _observe(log, k, errors, blend(mean, 1.0, short_period_terms(mean), 1.0), state, arc, rows[2, k])
    return arc, rows[2]


@inner
def _measured(elements: Six, site: Site, on_sky: bool, on_horizon: bool) -> tuple[float, ...]:
    position, velocity = position_velocity(elements)
    return measure(position, velocity, site, on_sky, on_horizon)


@inner
def per_bias(row: Records, slot: int) -> float:
    """Biases in right ascension are arcs on the sky."""
    quantity = row["quantity"][slot]
    return 1 / max(math.cos(row["value"][DEC]), 1e-6) if quantity in (RA, RA_RATE) else 1.0


@inner
def _observe(
    log: CalibratedLog, k: int, errors: SensorErrors, elements: Six, state: Array, arc: LinearArc, rate: Array
) -> None:
    row, sensor = log.rows[k], log.sensor[k]
    site, quantities = site_at(log.sites[k], row["two_way"] > 0), row["quantity"]
    on_sky, on_horizon = quantities[0] < AZ, quantities[0] <= EL
    centre = _measured(elements, site, on_sky, on_horizon)
    for j in range(7):
        size = _STEP * (elements[MEAN_MOTION] if j == MEAN_MOTION else 1.0)
        moved = blend(
            elements,
            1.0,
            (1.0 * (j == 0), 1.0 * (j == 1), 1.0 * (j == 2), 1.0 * (j == 3), 1.0 * (j == 4), 1.0 * (j == 5)),
            size,
        )
        if j < 6:
            other = _measured(moved, site, on_sky, on_horizon)
        else:
            size /= elements[MEAN_MOTION]
            other = _measured(ahead(elements, _STEP), moved_site(site, (0.0, 0.0, 0.0), size), on_sky, on_horizon)
        for slot in range(PER_ROW):
            if quantities[slot] >= 0:
                slope = difference(other[quantities[slot]], centre[quantities[slot]], quantities[slot]) / size
                if j < 6:
                    arc.partials[k, slot, j] = slope
                else:
                    rate[slot] = slope

    for slot in range(PER_ROW):
        quantity = quantities[slot]
        if quantity >= 0:
            value = row["value"][slot] - errors.bias[sensor, quantity] * per_bias(row, slot)
            arc.measured[k, slot] = difference(value, centre[quantity], quantity)
            for j in range(6):
                arc.measured[k, slot] += arc.partials[k, slot, j] * state[j]
            arc.variance[k, slot] = (row["sigma"][slot] * errors.noise_scale[sensor, quantity]) ** 2
            arc.variance[k, slot] += (row["time_sigma_s"] * rate[slot]) ** 2
            # What a tracklet's rows share is taken as so much noise that their mean has it.
            by_place = 0.0
            for j in range(1, 6):
                by_place += (arc.partials[k, slot, j] / semi_major_axis_km(elements[MEAN_MOTION])) ** 2 / 4
            shared = (errors.clock_sigma_s[sensor] * rate[slot]) ** 2 + errors.site_sigma_km[sensor] ** 2 * by_place
            shared += (DOPPLER_OFFSET_SIGMAS * row["sigma"][slot]) ** 2 * (quantities[0] == RANGE_RATE)
            arc.variance[k, slot] += row["tracklet_size"] * shared
            for own, slope in ((np.int64(quantity), per_bias(row, slot)), (CLOCK, rate[slot])):
                if log.time_s[k] < errors.steps[sensor, own, 0]:
                    arc.variance[k, slot] += _ROWS_OF_A_BIAS * (errors.steps[sensor, own, 1] * slope) ** 2
