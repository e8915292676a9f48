"""What a sensor would measure of an object, in radians, km and seconds."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...schemas import Frame, Sensor
from ..astro import earth
from ..astro.constants import EARTH_RATE_RAD_S, LIGHT_KM_S, MU_KM3_S2
from ..astro.timescales import to_seconds
from ..dynamics.atmosphere import range_delay_km, refraction_rad, surface_refractivity
from ..dynamics.forces import force_model
from ..dynamics.trajectories import integrate
from ..kernels.arrays import Array, Index, Mask, Records
from ..kernels.compilation import inner, kernel
from ..kernels.vectors import Vec, cross, dot, minus, norm, plus, times, vec, wrap

RA, DEC, RA_RATE, DEC_RATE, AZ, EL, RANGE, RANGE_RATE, POSITION, VELOCITY = 0, 1, 2, 3, 4, 5, 6, 7, 8, 11
QUANTITIES = 14
# Where each vector starts in a row of `observer_table`.
OBSERVER_KM, OBSERVER_KM_S, EAST, NORTH, UP, ABERRATION, REFRACTIVITY = 0, 3, 6, 9, 12, 15, 18
# A curve of range rates alone is a transmitter's Doppler shift. Its frequency is off on each pass, by so many sigmas.
DOPPLER_OFFSET_SIGMAS = 2.0
_LOWEST_ORBIT_KM = 6450.0


class Site(NamedTuple):
    """A sensor at one instant, in GCRF."""

    position_km: Vec
    velocity_km_s: Vec
    east: Vec
    north: Vec
    up: Vec
    aberration: Vec  # the Earth's velocity over c, if angles are measured against the stars
    refractivity: float
    two_way: bool  # it sent the signal too


class Measurements(NamedTuple):
    """A batch of observations with biases removed. NaN marks a quantity that was not measured."""

    value: Array
    sigma: Array
    time_s: Array
    time_sigma_s: Array  # independent from one observation to the next
    site: Index  # into `sites`
    sites: Array
    site_sigma_km: float  # these two are common to a tracklet
    clock_sigma_s: float
    two_way: Mask
    bias: Array  # the rest say what was reported: the biases that were removed, and the sigmas before calibration
    clock_bias_s: float
    stated_sigma: Array


def observer_table(sensor: Sensor, frame: Frame, time_s: Array) -> Array:
    """One row per time, which `site_at` reads."""
    if frame.observer is None:
        return _site_rows(sensor, time_s, None)
    state = np.array([*frame.observer.position_km, *frame.observer.velocity_km_s])
    start_s = np.full(len(time_s), to_seconds(frame.time) - sensor.bias.time_s)
    states = integrate(force_model(2, False), np.tile(state, (len(time_s), 1)), start_s, time_s)
    # An observer on the ground or in the air, given as a state, is not in free fall.
    grounded = np.isnan(states[:, 0]) | (math.hypot(*state[:3]) < _LOWEST_ORBIT_KM)
    states[grounded] = state + np.outer((time_s - start_s)[grounded], [*state[3:], 0, 0, 0])
    return _site_rows(sensor, time_s, states)


def observer_rows(sensors: Mapping[int, Sensor], which: Index, time_s: Array, log: Records | None = None) -> Array:
    """The same for several sensors: at their sites, or where the rows of a `log` say that they were."""
    table = np.empty((len(which), REFRACTIVITY + 1))
    for number in np.unique(which).tolist():
        sensor, at_site = sensors[number], which == number
        if log is not None and (roving := at_site & (log["roving"] | (sensor.latitude_deg is None) > 0)).any():
            table[roving] = _site_rows(sensor, time_s[roving], log["observer"][roving].astype(float))
            at_site &= ~roving
        if at_site.any():
            table[at_site] = _site_rows(sensor, time_s[at_site], None)
    return table


def _site_rows(sensor: Sensor, time_s: Array, states: Array | None) -> Array:
    table = np.zeros((len(time_s), REFRACTIVITY + 1))
    if states is not None:
        up = states[:, :3] / np.linalg.norm(states[:, :3], axis=1, keepdims=True)
        east = np.cross([1e-9, 0.0, 1.0], up)
        east /= np.linalg.norm(east, axis=1, keepdims=True)
        table[:, :ABERRATION] = np.hstack([states, east, np.cross(up, east), up])
    else:
        assert sensor.latitude_deg is not None and sensor.longitude_deg is not None and sensor.height_m is not None
        fixed = _site_vectors_itrf(sensor.latitude_deg, sensor.longitude_deg, sensor.height_m)
        table[:, :ABERRATION] = (fixed @ earth.itrf_to_gcrf(time_s).transpose(0, 2, 1)).reshape(-1, ABERRATION)
        if sensor.refraction:
            table[:, REFRACTIVITY] = surface_refractivity(sensor.height_m, radio=sensor.kind == "radar")
    if sensor.angles == "astrometric":
        start = earth.EARTH_VELOCITY_KM_S
        table[:, ABERRATION:REFRACTIVITY] = earth.slow_terms(time_s)[:, start : start + 3] / LIGHT_KM_S
    return table


@lru_cache(maxsize=4096)
def _site_vectors_itrf(latitude_deg: float, longitude_deg: float, height_m: float) -> Array:
    position_km, *axes = earth.site_axes_itrf(latitude_deg, longitude_deg, height_m)
    return np.array([position_km, np.cross([0.0, 0.0, EARTH_RATE_RAD_S], position_km), *axes])


@inner
def site_at(row: Array, two_way: bool = False) -> Site:
    return Site(
        vec(row, OBSERVER_KM),
        vec(row, OBSERVER_KM_S),
        vec(row, EAST),
        vec(row, NORTH),
        vec(row, UP),
        vec(row, ABERRATION),
        row[REFRACTIVITY],
        two_way,
    )


@inner
def gravity_km_s2(position_km: Vec) -> Vec:
    return times(position_km, -MU_KM3_S2 / max(norm(position_km), 6000.0) ** 3)


@inner
def moved_site(site: Site, offset_km: Vec, elapsed_s: float) -> Site:
    """A site displaced a little, and a moment later."""
    turn = (0.0, 0.0, EARTH_RATE_RAD_S * elapsed_s)
    return Site(
        plus(plus(site.position_km, offset_km, 1.0), site.velocity_km_s, elapsed_s),
        site.velocity_km_s,
        plus(site.east, cross(turn, site.east), 1.0),
        plus(site.north, cross(turn, site.north), 1.0),
        plus(site.up, cross(turn, site.up), 1.0),
        site.aberration,
        site.refractivity,
        site.two_way,
    )


@inner
def measure(position_km: Vec, velocity_km_s: Vec, site: Site, on_sky: bool, on_horizon: bool) -> tuple[float, ...]:
    """All QUANTITIES for an object with this state when the signal arrives. Angles are worked out only if asked for."""
    line = minus(position_km, site.position_km)
    light_s = norm(line) / (LIGHT_KM_S + dot(line, velocity_km_s) / max(norm(line), 1e-9))
    line = plus(line, velocity_km_s, -light_s)
    velocity_then = plus(velocity_km_s, gravity_km_s2(position_km), -light_s)
    range_km = max(norm(line), 1e-9)
    direction = times(line, 1 / range_km)
    # The light time itself changes, so the object's motion is seen at a slightly different pace.
    range_rate = dot(direction, minus(velocity_then, site.velocity_km_s))
    range_rate /= 1 + dot(direction, velocity_then) / LIGHT_KM_S
    line_rate = minus(times(velocity_then, 1 - range_rate / LIGHT_KM_S), site.velocity_km_s)

    ra = dec = ra_rate = dec_rate = az = el = 0.0
    if on_sky:
        # Annual aberration shifts the stars but not an object that travels with the Earth.
        x, y, z = minus(direction, site.aberration)
        level = math.sqrt(x * x + y * y)
        ra, dec = math.atan2(y, x), math.atan2(z, level)
        turning = times(plus(line_rate, direction, -range_rate), 1 / range_km)
        ra_rate = (x * turning[1] - y * turning[0]) / level**2
        dec_rate = turning[2] * level - z * (x * turning[0] + y * turning[1]) / level
    if site.two_way:  # half of both legs. The signal left the site where it was two light times ago.
        turning_km_s2 = cross((0.0, 0.0, EARTH_RATE_RAD_S), site.velocity_km_s)
        range_km += dot(line, site.velocity_km_s) / LIGHT_KM_S
        range_rate += (dot(line_rate, site.velocity_km_s) + dot(line, turning_km_s2)) / LIGHT_KM_S
    if on_horizon or site.refractivity > 0:
        east, north = dot(direction, site.east), dot(direction, site.north)
        az, el = math.atan2(east, north), math.atan2(dot(direction, site.up), math.sqrt(east * east + north * north))
        if site.refractivity > 0:
            range_km += range_delay_km(el, site.refractivity)
            el += refraction_rad(el, site.refractivity)
    return (ra, dec, ra_rate, dec_rate, az, el, range_km, range_rate, *position_km, *velocity_km_s)


@inner
def difference(a: float, b: float, quantity: int) -> float:
    return wrap(a - b) if quantity in (RA, AZ) else a - b


@kernel
def measure_each(states: Array, site_rows: Array, two_way: Mask) -> Array:
    """What sensors would measure of some objects, each from its own place."""
    values = np.empty((len(states), QUANTITIES))
    for i in range(len(states)):
        measured = measure(vec(states[i], 0), vec(states[i], 3), site_at(site_rows[i], two_way[i]), True, True)
        for k in range(QUANTITIES):
            values[i, k] = measured[k]
    return values


def measure_all(states: Array, site_row: Array) -> Array:
    return measure_each(states, np.tile(site_row, (len(states), 1)), np.zeros(len(states), bool))
