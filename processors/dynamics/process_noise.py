"""How wrong an orbit is when it enters the catalog, and how much more wrong it gets with time.

Errors are stated in km and turned into elements here. Each is a column c, which adds c c^T to a covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from ..astro.constants import DAY_S, SOLAR_PRESSURE_N_M2
from ..astro.elements import DRAG, EX, EY, LONGITUDE, MOTION, STATE_SIZE, P, Q, Six, semi_major_axis_km, six
from ..kernels.arrays import Array
from ..kernels.compilation import inner, kernel
from .atmosphere import decay_per_area_to_mass
from .secular import decay_per_mean_motion, drift_per_mean_motion

_LEO_KM = 7000.0
_TYPICAL_DRAG_M2_KG = 0.01


class ModelError(NamedTuple):
    """What a motion model leaves out, in LEO; it grows in proportion to the semi-major axis."""

    periodic_km: float  # bounded, and new after a quarter of an orbit
    periodic_axis_km: float
    wander_km: float  # a random walk of shape and plane, per square root of a day
    wander_axis_km: float
    drag_share: float  # a random walk of the decay rate, per square root of a day
    tide_share: float  # of the Sun's and Moon's steady pull; this and the next matter in high orbits
    radiation_m2_kg: float


SGP4_ERROR = ModelError(0.15, 0.015, 0.06, 0.01, 0.3, 0.1, 0.03)
NUMERICAL_ERROR = ModelError(0.03, 0.003, 0.02, 0.003, 0.3, 0.0, 0.015)
_TIDE_PER_S2 = 6e-14  # over the mean motion, the rate at which the Sun and Moon turn an orbit's plane

# A station-keeping burn or a change of thrust: how often, and how large along the track and across it.
BURN_INTERVAL_S = 30 * DAY_S
_BURN_SHARE, _BURN_CROSS_SHARE = 4e-5, 1.5e-4  # of the speed: 0.3 and 1.1 m/s in LEO

SIBLING_PHASE_RAD = math.sqrt(math.tau)  # as dense at its middle as a uniform phase
_SIBLING_KM = 4.0

# A TLE's error is heavy-tailed, so its prior is a mixture: quiet, perturbed, maneuvering, and thrusting for days.
# Columns: share; errors in km of shape and plane, along the track, and of the axis, all scaled like a ModelError;
# error of the decay rate as a share of itself, and as the along-track km that it makes in a day.
TLE_PRIOR = np.array(
    [
        [0.75, 0.25, 0.6, 0.005, 0.4, 0.03],
        [0.17, 0.6, 2.0, 0.05, 1.2, 0.5],
        [0.06, 1.5, 5.0, 0.4, 3.0, 6.0],
        [0.02, 4.0, 20.0, 2.0, 6.0, 60.0],
    ]
)


@inner
def _add_column(covariance: Array, column: Six, drag: float) -> None:
    for i in range(6):
        for j in range(6):
            covariance[i, j] += column[i] * column[j]
        covariance[i, DRAG] += column[i] * drag
        covariance[DRAG, i] += column[i] * drag
    covariance[DRAG, DRAG] += drag * drag


@inner
def _blend(first: Six, a: float, second: Six, b: float) -> Six:
    return (
        first[0] * a + second[0] * b,
        first[1] * a + second[1] * b,
        first[2] * a + second[2] * b,
        first[3] * a + second[3] * b,
        first[4] * a + second[4] * b,
        first[5] * a + second[5] * b,
    )


@inner
def _add_geometry(covariance: Array, elements: Six, shape_rad: float, tilt_rad: float, along_rad: float) -> None:
    _, ex, ey, p, q, _ = elements
    covariance[EX, EX] += shape_rad**2
    covariance[EY, EY] += shape_rad**2
    covariance[LONGITUDE, LONGITUDE] += along_rad**2
    # Tilting the plane also turns the axes from which the longitude and the perigee are counted.
    step = tilt_rad * (1 + p * p + q * q) / 2
    _add_column(covariance, (0.0, -ey * q * tilt_rad, ex * q * tilt_rad, step, 0.0, q * tilt_rad), 0.0)
    _add_column(covariance, (0.0, ey * p * tilt_rad, -ex * p * tilt_rad, 0.0, step, -p * tilt_rad), 0.0)


@inner
def _add_motion_walk(covariance: Array, drift: Six, sigma_rad_s: float, elapsed_s: float) -> None:
    """A change of mean motion that came at any time in the gap."""
    _add_column(
        covariance,
        _blend((1.0, 0.0, 0.0, 0.0, 0.0, 0.0), sigma_rad_s, drift, sigma_rad_s * elapsed_s / 2),
        0.0,
    )
    _add_column(covariance, _blend(drift, sigma_rad_s * elapsed_s / math.sqrt(12), drift, 0.0), 0.0)


@inner
def _decay_scale(elements: Six, decay_rad_s2: float) -> float:
    """The size of an object's drag; a stated value near zero may be a poor fit."""
    return math.hypot(decay_rad_s2, 0.3 * _TYPICAL_DRAG_M2_KG * decay_per_area_to_mass(elements))


@inner
def _tide_rad(elements: Six, elapsed_s: float) -> float:
    return _TIDE_PER_S2 / elements[MOTION] * (1 + 5 * (elements[EX] ** 2 + elements[EY] ** 2)) * elapsed_s


@kernel
def process_noise(
    elements: Array, decay_rad_s2: Array, drag_unit: Array, elapsed_s: Array, error: ModelError, scale: float
) -> Array:
    """The covariance that a gap adds, forwards or backwards. `drag_unit` is the decay per unit of the drag state."""
    noise = np.zeros((len(elements), STATE_SIZE, STATE_SIZE))
    for i in range(len(elements)):
        orbit, gap_s, covariance = six(elements[i]), elapsed_s[i], noise[i]
        n = orbit[MOTION]
        drift, decay = drift_per_mean_motion(orbit), decay_per_mean_motion(orbit)
        walk = scale * math.sqrt(abs(gap_s) / DAY_S)
        fresh = scale * math.sqrt(-math.expm1(-abs(gap_s) * n / (math.pi / 4)))

        periodic_rad = fresh * error.periodic_km / _LEO_KM
        tide_rad = scale * error.tide_share * _tide_rad(orbit, gap_s)
        tilt_rad = math.sqrt(periodic_rad**2 + (walk * error.wander_km / _LEO_KM) ** 2 + tide_rad**2)
        push_km_s = 1e-3 * SOLAR_PRESSURE_N_M2 * error.radiation_m2_kg * gap_s
        shape_rad = math.hypot(tilt_rad, scale * 1.5 * push_km_s / (n * semi_major_axis_km(n)))
        _add_geometry(covariance, orbit, shape_rad, tilt_rad, 2 * periodic_rad)
        # The periodic error was in the estimate when the gap began, so it has acted all along.
        at_start = 1.5 * n * fresh * error.periodic_axis_km / _LEO_KM
        _add_column(covariance, _blend((1.0, 0.0, 0.0, 0.0, 0.0, 0.0), at_start, drift, at_start * gap_s), 0.0)
        _add_motion_walk(covariance, drift, 1.5 * n * walk * error.wander_axis_km / _LEO_KM, gap_s)

        jerk = walk * error.drag_share * _decay_scale(orbit, decay_rad_s2[i])
        in_state = jerk / drag_unit[i] if drag_unit[i] > 0 else 0.0
        once, twice = jerk * gap_s, jerk * gap_s**2
        _add_column(covariance, _blend(decay, once / 2, drift, twice / 6), in_state)
        _add_column(covariance, _blend(decay, once / math.sqrt(12), drift, twice / math.sqrt(48)), 0.0)
        _add_column(covariance, _blend(decay, 0.0, drift, twice / math.sqrt(720)), 0.0)
    return noise


@kernel
def burn_noise(elements: Array, elapsed_s: Array) -> Array:
    """The covariance that one small burn at an unknown time in the gap adds."""
    noise = np.zeros((len(elements), STATE_SIZE, STATE_SIZE))
    for i in range(len(elements)):
        orbit = six(elements[i])
        # Keeping station means undoing what the tides did.
        tilt_rad = 0.7 * math.hypot(_BURN_CROSS_SHARE, _tide_rad(orbit, elapsed_s[i]))
        _add_geometry(noise[i], orbit, 1.6 * _BURN_SHARE, tilt_rad, 2 * _BURN_SHARE)
        _add_motion_walk(noise[i], drift_per_mean_motion(orbit), 3 * orbit[MOTION] * _BURN_SHARE, elapsed_s[i])
    return noise


@kernel
def impulse_noise(elements: Array, earliest_s: Array, latest_s: Array, sigma_km_s: float) -> Array:
    """The same for an impulse of some size in any direction, made between two times ago.

    By Gauss's equations for a circular orbit. The shorter the time, the better the place of the burn is known,
    and with it which way the perigee and the plane have turned.
    """
    noise = np.zeros((len(elements), STATE_SIZE, STATE_SIZE))
    for i in range(len(elements)):
        orbit, span_s = six(elements[i]), earliest_s[i] - latest_s[i]
        n, ago_s, drift = orbit[MOTION], latest_s[i] + span_s / 2, drift_per_mean_motion(orbit)
        share, blur = sigma_km_s / (n * semi_major_axis_km(n)), min(0.1 + n * span_s / 4, 1.0)
        _add_geometry(noise[i], orbit, 1.6 * share * blur, 0.7 * share * blur, 2 * share * blur)
        _add_column(noise[i], _blend(drift, 3 * n * share * span_s / math.sqrt(12), drift, 0.0), 0.0)

        sure, place = share * math.sqrt(1 - blur**2), orbit[LONGITUDE] - n * ago_s
        cos, sin, tilt = sure * math.cos(place), sure * math.sin(place), (1 + orbit[P] ** 2 + orbit[Q] ** 2) / 2
        _add_column(
            noise[i], _blend((-3 * n * share, 2 * cos, 2 * sin, 0.0, 0.0, 0.0), 1.0, drift, -3 * n * share * ago_s), 0.0
        )
        _add_column(noise[i], (0.0, sin, -cos, 0.0, 0.0, -2 * sure), 0.0)
        _add_column(noise[i], (0.0, 0.0, 0.0, tilt * sin, tilt * cos, orbit[Q] * sin - orbit[P] * cos), 0.0)
    return noise


@kernel
def tle_covariances(elements: Array, decay_rad_s2: Array) -> Array:
    """The covariance of each of TLE_PRIOR's components, for each element set at its epoch."""
    prior = np.zeros((len(elements), len(TLE_PRIOR), STATE_SIZE, STATE_SIZE))
    for i in range(len(elements)):
        orbit = six(elements[i])
        decay = _decay_scale(orbit, decay_rad_s2[i])
        for c in range(len(TLE_PRIOR)):
            row, covariance = TLE_PRIOR[c], prior[i, c]
            _add_geometry(covariance, orbit, row[1] / _LEO_KM, row[1] / _LEO_KM, row[2] / _LEO_KM)
            covariance[MOTION, MOTION] = (1.5 * orbit[MOTION] * row[3] / _LEO_KM) ** 2
            thrust = 2 * row[5] / (semi_major_axis_km(orbit[MOTION]) * DAY_S**2)
            covariance[DRAG, DRAG] = (row[4] * decay) ** 2 + thrust**2
    return prior


@kernel
def sibling_noise(elements: Array) -> Array:
    """How the objects that share an origin with this one lie about it: nearly the same orbit, at any phase."""
    noise = np.zeros((len(elements), STATE_SIZE, STATE_SIZE))
    for i in range(len(elements)):
        _add_geometry(noise[i], six(elements[i]), _SIBLING_KM / _LEO_KM, _SIBLING_KM / _LEO_KM, SIBLING_PHASE_RAD)
        noise[i, MOTION, MOTION] = (1.5 * elements[i, MOTION] * _SIBLING_KM / _LEO_KM) ** 2
    return noise


@inner
def position_sigmas(elements: Six, root: Array) -> tuple[float, float]:
    """One-sigma errors of a Gaussian: of the mean longitude in radians, and at most in km at a given longitude."""
    n, ex, ey, p, q, _ = elements
    motion = shape = tilt = along = 0.0
    for j in range(6):
        motion += root[MOTION, j] ** 2
        shape += root[EX, j] ** 2 + root[EY, j] ** 2
        tilt += root[P, j] ** 2 + root[Q, j] ** 2
        along += root[LONGITUDE, j] ** 2
    e = min(math.sqrt(ex * ex + ey * ey), 0.99)
    relative = 2 * shape / (1 - e) + (1 + e) ** 2 * (4 * tilt / (1 + p * p + q * q) + motion / (1.5 * n) ** 2)
    return math.sqrt(along), semi_major_axis_km(n) * math.sqrt(relative)
