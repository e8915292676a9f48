"""What each motion model leaves out, as the covariance that a gap adds, forwards or backwards.

It composes: two half steps add what one whole step does. Each term is a random walk, or grows with the reference's age.
"""

import math

from ..astro.constants import DAY_S, EARTH_RADIUS_KM, SOLAR_PRESSURE_N_M2
from ..astro.elements import DRAG, EX, EY, MEAN_MOTION, RADIATION, THRUST, Six, semi_major_axis_km
from ..kernels.arrays import Array
from ..kernels.compilation import inner
from .element_errors import LEO_KM, add_force_step, add_geometry, add_motion_step, tide_rad
from .maneuvers import rates_per_thrust
from .priors import decay_scale
from .secular import decay_per_mean_motion, drift_per_mean_motion

# Random walks, per square root of a day: in km for the shape and plane and for the axis, and as shares of a force.
_SGP4_SHAPE_KM, _SGP4_AXIS_KM, _SGP4_DECAY_SHARE = 0.06, 0.01, 0.3
_DECAY_MEMORY_S = 5 * DAY_S  # the air's density does not wander for ever
_SGP4_TIDE_SHARE, _SGP4_RADIATION_M2_KG = 0.1, 0.03  # steady forces that SGP4 has wrong, which matter in high orbits

# The gravity beyond the model's degree, at the surface. It fades with height down to a floor, for tides and the like.
_GRAVITY_SHAPE_KM, _GRAVITY_FADING, _FLOOR_SHAPE_KM, _AXIS_PER_SHAPE = 0.045, 16, 0.002, 0.03
_DRAG_SHARE, _RADIATION_SHARE, _THRUST_SHARE = 0.1, 0.05, 0.1
_DENSITY_SHARE = 0.1  # of a day's decay, from changes of density that last some hours
_LEAST_AREA_M2_KG = 0.003


@inner
def add_sgp4_noise(covariance: Array, mean: Six, decay_rad_s2: float, age_s: float, gap_s: float, scale: float) -> None:
    """`age_s` is the element set's, when the gap begins."""
    n, drift, walk = mean[MEAN_MOTION], drift_per_mean_motion(mean), scale * math.sqrt(abs(gap_s) / DAY_S)
    steady_s = scale * math.sqrt(abs(gap_s) * (abs(age_s) + abs(age_s + gap_s)))
    tilt_rad = math.hypot(walk * _SGP4_SHAPE_KM / LEO_KM, _SGP4_TIDE_SHARE * tide_rad(mean, steady_s))
    push_km_s = 1e-3 * SOLAR_PRESSURE_N_M2 * _SGP4_RADIATION_M2_KG * steady_s
    add_geometry(covariance, mean, math.hypot(tilt_rad, 1.5 * push_km_s / (n * semi_major_axis_km(n))), tilt_rad, 0.0)
    add_motion_step(covariance, drift, 1.5 * n * walk * _SGP4_AXIS_KM / LEO_KM, gap_s)
    near_s, far_s = abs(age_s), abs(age_s) + abs(gap_s)
    days = _DECAY_MEMORY_S / DAY_S * (math.exp(-near_s / _DECAY_MEMORY_S) - math.exp(-far_s / _DECAY_MEMORY_S))
    sigma = scale * math.sqrt(days) * _SGP4_DECAY_SHARE * decay_scale(mean, decay_rad_s2)
    add_force_step(covariance, DRAG, sigma, decay_per_mean_motion(mean), drift, gap_s)


@inner
def add_numerical_noise(
    covariance: Array, mean: Six, state: Array, per_drag: Six, per_radiation: Six, gap_s: float, scale: float
) -> None:
    """`per_drag` and `per_radiation` are the elements' mean rates for 1 m^2/kg."""
    n, drift, walk = mean[MEAN_MOTION], drift_per_mean_motion(mean), scale * math.sqrt(abs(gap_s) / DAY_S)
    perigee_km = max(semi_major_axis_km(n) * (1 - math.hypot(mean[EX], mean[EY])), EARTH_RADIUS_KM)
    gravity_km = _GRAVITY_SHAPE_KM * (EARTH_RADIUS_KM / perigee_km) ** _GRAVITY_FADING
    shape_rad = walk * math.hypot(gravity_km, _FLOOR_SHAPE_KM) / LEO_KM
    drag_m2_kg, radiation_m2_kg = max(state[DRAG], _LEAST_AREA_M2_KG), max(state[RADIATION], _LEAST_AREA_M2_KG)
    air_rad_s = walk * _DENSITY_SHARE * drag_m2_kg * per_drag[MEAN_MOTION] * DAY_S

    # Air that is denser on one side of an orbit changes its shape about as much as its size.
    add_geometry(covariance, mean, math.hypot(shape_rad, air_rad_s / (2 * n)), shape_rad, 3 * shape_rad)
    add_motion_step(covariance, drift, math.hypot(1.5 * n * _AXIS_PER_SHAPE * shape_rad, air_rad_s), gap_s)
    add_force_step(covariance, DRAG, walk * _DRAG_SHARE * drag_m2_kg, per_drag, drift, gap_s)
    add_force_step(covariance, RADIATION, walk * _RADIATION_SHARE * radiation_m2_kg, per_radiation, drift, gap_s)
    if state[THRUST]:
        add_force_step(covariance, THRUST, walk * _THRUST_SHARE * state[THRUST], rates_per_thrust(mean), drift, gap_s)
