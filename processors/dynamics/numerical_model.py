"""The motion of tracks that are observed: an integrated reference orbit, and linear corrections about it."""

import math

import numpy as np

from ...schemas.settings import OrbitSettings
from ..astro.constants import SOLAR_PRESSURE_N_M2
from ..astro.earth import rough_sun_direction
from ..astro.elements import (
    DRAG,
    EX,
    EY,
    LONGITUDE,
    MEAN_MOTION,
    RADIATION,
    STATE_SIZE,
    THRUST,
    P,
    Q,
    Six,
    blend,
    elements_of,
    plane_axes,
    position_velocity,
    semi_major_axis_km,
    six,
)
from ..kernels.arrays import Array, Index, Record, Records, contiguous
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import multiply
from ..kernels.vectors import dot, minus, norm, plus, times, vec
from .density_scale import UNSCALED, DensityScale, scale_at, scale_integrals
from .forces import force_model
from .maneuvers import rates_per_thrust
from .orbits import ORBIT, Model, Propagated
from .process_noise import add_numerical_noise
from .secular import decay_per_mean_motion, drift_per_mean_motion, drifted, fill_transition, oblateness
from .short_period import mean_elements, short_period_terms
from .thermosphere import density_tables, mean_decay_per_drag
from .trajectories import Trajectories

_CURVED_RAD = 1e-6  # of J2's second-order effect on the longitude, under which it is left out
_ROUGH_DEGREE = 8  # the rest of the field moves a low orbit's axis by some 5 m, a third of what a good TLE errs by


class NumericalModel:
    """The state's forces are drag and radiation in m^2/kg, each with its coefficient, and thrust in km/s^2."""

    name, cartesian = "numerical", False

    def __init__(self, settings: OrbitSettings) -> None:
        self.trajectories = Trajectories(force_model(settings.gravity_degree, settings.sun_and_moon))
        self.rough_trajectories = Trajectories(
            force_model(min(settings.gravity_degree, _ROUGH_DEGREE), settings.sun_and_moon)
        )
        self.noise_scale = float(settings.process_noise_scale)
        self.density = UNSCALED

    def orbits_through(self, osculating: Array, forces: Array, epoch_s: Array) -> Records:
        """References that start with these elements. Their drag is scaled by the density at that time."""
        orbits = np.zeros(len(osculating), ORBIT)
        osculating, forces, epoch_s = contiguous(osculating, forces, epoch_s)
        _fill_references(orbits, osculating, forces, epoch_s, self.density, *density_tables(epoch_s))
        return orbits

    def advance(self, orbits: Records, mean: Array, root: Array, time_s: Array) -> Propagated:
        moved, propagated_root, second_order, noise = _advance(
            orbits, mean, root, time_s, self.density, self.noise_scale
        )
        return Propagated(moved, propagated_root, second_order if len(second_order) else None, noise)

    def elements(self, orbits: Records, states: Array, state_s: Array, time_s: Array) -> Array:
        return _corrected(self.reference_states(orbits, time_s), states, time_s - state_s)

    def reference_states(self, orbits: Records, time_s: Array) -> Array:
        return self.trajectories.states(orbits["reference"], orbits["reference_epoch_s"], time_s)


@kernel
def _fill_references(
    orbits: Records, osculating: Array, forces: Array, epoch_s: Array, density: DensityScale, air: Array, table: Index
) -> None:
    for i in range(len(orbits)):
        orbit, mean = orbits[i], mean_elements(six(osculating[i]))
        (position, velocity), reference = position_velocity(six(osculating[i])), orbit["reference"]
        orbit["model"], orbit["epoch_s"], orbit["reference_epoch_s"] = Model.NUMERICAL.value, epoch_s[i], epoch_s[i]
        for k in range(3):
            reference[k], reference[3 + k], reference[DRAG + k] = position[k], velocity[k], forces[i, k]
        for k in range(6):
            orbit["reference_elements"][k] = mean[k]
        reference[DRAG] = max(reference[DRAG], 0.0) * scale_at(density, mean, epoch_s[i])
        per_drag = mean_decay_per_drag(air, table[i], mean, epoch_s[i])
        orbit["decay_per_drag"] = per_drag = 0.0 if math.isnan(per_drag) else per_drag
        orbit["reference_decay_rad_s2"] = per_drag * reference[DRAG] - 3 / norm(position) * reference[THRUST]


@kernel
def _corrected(reference: Array, states: Array, elapsed_s: Array) -> Array:
    """The correction goes through J2's short-period terms, which depend on it."""
    elements = np.empty((len(states), 6))
    for c in range(len(states)):
        osculating, correction = elements_of(vec(reference[c], 0), vec(reference[c], 3)), six(states[c])
        if correction != (0.0, 0.0, 0.0, 0.0, 0.0, 0.0):
            correction = blend(
                correction, 1.0, drift_per_mean_motion(osculating), correction[MEAN_MOTION] * elapsed_s[c]
            )
            mean = blend(osculating, 1.0, short_period_terms(osculating), -1.0)
            terms = blend(short_period_terms(blend(mean, 1.0, correction, 1.0)), 1.0, short_period_terms(mean), -1.0)
            correction = blend(correction, 1.0, terms, 1.0)
        for k in range(6):
            elements[c, k] = osculating[k] + correction[k]
    return elements


@inner
def step(
    orbit: Record,
    start_s: float,
    end_s: float,
    density: DensityScale,
    noise_scale: float,
    state: Array,
    moved: Array,
    transition: Array,
    noise: Array,
) -> Six:
    """Fill the last three for one state, and add to `noise`. Returns the reference's mean elements at the start."""
    start, gap_s = drifted(six(orbit["reference_elements"]), start_s - orbit["reference_epoch_s"]), end_s - start_s
    end = fill_transition(start, gap_s, transition)
    # The secular drift of the correction is taken whole, since a fragment's is large.
    correction = blend(drifted(blend(start, 1.0, six(state), 1.0), gap_s), 1.0, end, -1.0)

    drift, per_drag = drift_per_mean_motion(end), blend(decay_per_mean_motion(end), orbit["decay_per_drag"], end, 0.0)
    once, twice = scale_integrals(density, end, start_s, end_s)
    by_drag = blend(per_drag, once, drift, per_drag[MEAN_MOTION] * twice)
    by_steady_drag = blend(per_drag, gap_s, drift, per_drag[MEAN_MOTION] * gap_s**2 / 2)
    per_thrust = rates_per_thrust(end)
    by_thrust = blend(per_thrust, gap_s, drift, per_thrust[MEAN_MOTION] * gap_s**2 / 2)
    per_radiation, by_radiation = _radiation_partials(start, end, (start_s + end_s) / 2, gap_s)
    reference = orbit["reference"]
    for i in range(6):
        transition[i, DRAG], transition[i, RADIATION], transition[i, THRUST] = by_drag[i], by_radiation[i], by_thrust[i]
        moved[i] = correction[i] + by_drag[i] * state[DRAG] - by_steady_drag[i] * reference[DRAG]
        moved[i] += by_radiation[i] * (state[RADIATION] - reference[RADIATION])
        moved[i] += by_thrust[i] * (state[THRUST] - reference[THRUST])
    for i in range(DRAG, STATE_SIZE):
        moved[i] = state[i]
    scaled = blend(per_drag, once / gap_s if gap_s else 1.0, per_drag, 0.0)
    add_numerical_noise(noise, end, state, scaled, per_radiation, gap_s, noise_scale)
    return start


@inner
def _radiation_partials(start: Six, end: Six, time_s: float, gap_s: float) -> tuple[Six, Six]:
    """The elements' mean rates for 1 m^2/kg, and their change over a gap: a steady push, with no shadow.

    The work that it does changes the mean motion within each revolution, and so the longitude for good.
    """
    n, axis_km = start[MEAN_MOTION], semi_major_axis_km(start[MEAN_MOTION])
    push, (f, g, _) = times(rough_sun_direction(time_s), -1e-3 * SOLAR_PRESSURE_N_M2), plane_axes(end[P], end[Q])
    turning = 1.5 * math.sqrt(max(1 - end[EX] ** 2 - end[EY] ** 2, 0.0)) / (n * axis_km)
    rates = 0.0, turning * dot(push, g), -turning * dot(push, f), 0.0, 0.0, 0.0
    (before_km, before_km_s), (after_km, after_km_s) = position_velocity(start), position_velocity(end)
    mean_km = times(plus(times(f, end[EX]), g, end[EY]), -1.5 * axis_km)
    swept = dot(push, plus(times(mean_km, gap_s), minus(after_km_s, before_km_s), -1 / n**2))  # the position's integral
    per_work = -1 / (n * axis_km**2)
    faster = 3 * per_work * dot(push, minus(after_km, before_km))
    ahead_rad = per_work * (5 * swept - 3 * dot(push, before_km) * gap_s)
    return rates, (faster, rates[EX] * gap_s, rates[EY] * gap_s, 0.0, 0.0, ahead_rad)


@kernel
def _advance(
    orbits: Records, mean: Array, root: Array, time_s: Array, density: DensityScale, scale: float
) -> tuple[Array, Array, Array, Array]:
    moved, propagated_root, noise = np.empty(mean.shape), np.empty(root.shape), np.zeros(root.shape)
    transition = np.empty((STATE_SIZE, STATE_SIZE))
    second_order: Array = np.empty((0, STATE_SIZE, STATE_SIZE))
    for c in range(len(mean)):
        orbit = orbits[c]
        own_scale, gap_s = scale * math.exp(orbit["log_noise_scale"]), time_s[c] - orbit["epoch_s"]
        start = step(orbit, orbit["epoch_s"], time_s[c], density, own_scale, mean[c], moved[c], transition, noise[c])
        multiply(transition, root[c], propagated_root[c])
        variance = (root[c, MEAN_MOTION, MEAN_MOTION] / start[MEAN_MOTION]) ** 2
        for i in range(EX, LONGITUDE):
            for j in range(i + 1):
                variance += root[c, i, j] ** 2
        if oblateness(start) * start[MEAN_MOTION] * abs(gap_s) * variance > _CURVED_RAD:
            if not len(second_order):
                second_order = np.zeros(root.shape)
            _add_curvature(blend(start, 1.0, six(mean[c]), 1.0), root[c], gap_s, moved[c], second_order[c])
    return moved, propagated_root, second_order, noise


@inner
def _add_curvature(mean: Six, root: Array, gap_s: float, moved: Array, second_order: Array) -> None:
    """By the unscented transform of the secular drift, with alpha 1, beta 2 and kappa 0."""
    centre, reach = drifted(mean, gap_s), math.sqrt(STATE_SIZE)
    for j in range(6):
        column = six(root[:, j])
        ahead, behind = (
            drifted(blend(mean, 1.0, column, reach), gap_s),
            drifted(blend(mean, 1.0, column, -reach), gap_s),
        )
        for i in range(6):
            second_order[i, j] = (ahead[i] + behind[i] - 2 * centre[i]) / (2 * reach**2)
            moved[i] += second_order[i, j]
