"""What an object may have done in a gap besides coast: burned, or switched a thrust on or off."""

import math

import numpy as np

from ..astro.constants import DAY_S
from ..astro.elements import (
    EX,
    EY,
    LONGITUDE,
    MEAN_MOTION,
    STATE_SIZE,
    THRUST,
    P,
    Q,
    Six,
    blend,
    plane_axes,
    semi_major_axis_km,
    six,
)
from ..kernels.arrays import Array, Index
from ..kernels.compilation import inner, kernel
from ..kernels.vectors import Vec, minus, norm, times, vec
from .element_errors import add_column, add_force_step, add_geometry, add_motion_step, tide_rad
from .secular import drift_per_mean_motion

COASTED, SMALL_BURN, LARGE_BURN, THRUST_CHANGE = range(-1, 3)
# The mean time between maneuvers of each kind, over a whole catalog; and how long a spell of thrust lasts.
MANEUVER_INTERVAL_S = np.array([30.0, 150.0, 60.0]) * DAY_S
BURN_INTERVAL_S, SPELL_S = float(MANEUVER_INTERVAL_S[SMALL_BURN]), 2 * DAY_S
_BURN_SHARE, _BURN_CROSS_SHARE = 4e-5, 1.5e-4  # of the speed, along the track and across: 0.3 and 1.1 m/s in LEO
LARGE_BURN_KM_S = 0.003
THRUST_KM_S2, LEAST_THRUST_KM_S2 = 7e-8, 5e-9  # of electric propulsion


@inner
def maneuver_chances(elapsed_s: float, thrust_km_s2: float) -> Vec:
    """By kind."""
    thrusting = abs(thrust_km_s2) > LEAST_THRUST_KM_S2
    small, large, thrust = vec(MANEUVER_INTERVAL_S, 0)
    rates = 1 / small, 1 / large, 1 / (SPELL_S if thrusting else thrust)
    total = rates[0] + rates[1] + rates[2]
    return times(rates, -math.expm1(-abs(elapsed_s) * total) / total)


@inner
def rates_per_thrust(mean: Six) -> Six:
    """Of the elements, for 1 km/s^2 along the track, averaged round an orbit."""
    return -3 / semi_major_axis_km(mean[MEAN_MOTION]), 0.0, 0.0, 0.0, 0.0, 0.0


@kernel
def maneuver_noise(kind: Index, elements: Array, elapsed_s: Array) -> Array:
    noise = np.zeros((len(elements), STATE_SIZE, STATE_SIZE))
    for i in range(len(elements)):
        add_maneuver_noise(noise[i], kind[i], six(elements[i]), elapsed_s[i])
    return noise


@inner
def add_maneuver_noise(covariance: Array, kind: int, orbit: Six, elapsed_s: float) -> None:
    """What one maneuver, at an unknown time in the gap, adds."""
    n, drift = orbit[MEAN_MOTION], drift_per_mean_motion(orbit)
    if kind == THRUST_CHANGE:
        add_force_step(covariance, THRUST, THRUST_KM_S2, rates_per_thrust(orbit), drift, elapsed_s)
        share = THRUST_KM_S2 / (n * n * semi_major_axis_km(n))  # what part of a revolution leaves
        add_geometry(covariance, orbit, 2 * share, share, 2 * share)
        return
    # Keeping station means undoing what the tides did.
    share, across = _BURN_SHARE, math.hypot(_BURN_CROSS_SHARE, tide_rad(orbit, elapsed_s))
    if kind == LARGE_BURN:
        share = across = LARGE_BURN_KM_S / (n * semi_major_axis_km(n))
    add_geometry(covariance, orbit, 1.6 * share, 0.7 * across, 2 * share)
    add_motion_step(covariance, drift, 3 * n * share, elapsed_s)


@kernel
def impulse_noise(elements: Array, earliest_s: Array, latest_s: Array, sigma_km_s: float, across_km_s: float) -> Array:
    """The covariance added by an impulse of some sigma in the plane and across it, made between two times ago.

    By Gauss's equations for a circular orbit. The shorter the time, the better the place of the burn is known,
    and with it which way the perigee and the plane have turned.
    """
    noise = np.zeros((len(elements), STATE_SIZE, STATE_SIZE))
    for i in range(len(elements)):
        orbit, span_s = six(elements[i]), earliest_s[i] - latest_s[i]
        n, ago_s, drift = orbit[MEAN_MOTION], latest_s[i] + span_s / 2, drift_per_mean_motion(orbit)
        share, blur = sigma_km_s / (n * semi_major_axis_km(n)), min(0.1 + n * span_s / 4, 1.0)
        across = across_km_s / sigma_km_s
        add_geometry(noise[i], orbit, 1.6 * share * blur, 0.7 * share * across * blur, 2 * share * blur)
        add_column(noise[i], blend(drift, 3 * n * share * span_s / math.sqrt(12), drift, 0.0))

        sure, place = share * math.sqrt(1 - blur**2), orbit[LONGITUDE] - n * ago_s
        cos, sin, tilt = sure * math.cos(place), sure * math.sin(place), (1 + orbit[P] ** 2 + orbit[Q] ** 2) / 2
        add_column(
            noise[i], blend((-3 * n * share, 2 * cos, 2 * sin, 0.0, 0.0, 0.0), 1.0, drift, -3 * n * share * ago_s)
        )
        add_column(noise[i], (0.0, sin, -cos, 0.0, 0.0, -2 * sure))
        sin, cos = sin * across, cos * across
        add_column(noise[i], (0.0, 0.0, 0.0, tilt * sin, tilt * cos, orbit[Q] * sin - orbit[P] * cos))
    return noise


@kernel
def least_impulse_km_s(after: Array, before: Array) -> Array:
    """The least single impulse that makes the change of size, shape and plane, for a nearly circular orbit."""
    impulses = np.empty(len(after))
    for k in range(len(after)):
        n = before[k, MEAN_MOTION]
        along = (after[k, MEAN_MOTION] - n) / (3 * n)
        shape = (after[k, EX] - before[k, EX]) ** 2 + (after[k, EY] - before[k, EY]) ** 2
        turn = norm(minus(plane_axes(after[k, P], after[k, Q])[2], plane_axes(before[k, P], before[k, Q])[2]))
        impulses[k] = n * semi_major_axis_km(n) * math.sqrt(along**2 + max(shape - 4 * along**2, 0.0) + turn**2)
    return impulses
