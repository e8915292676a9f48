"""The density of the upper air: NRLMSISE-00, tabulated for each day by height and by place about the Sun.

The tables hold the day-night bulge and the seasons, for the Sun's usual activity at that point of its cycle.
What the weather adds to that is a scale factor, which `density_scale` applies.
"""

import math
from functools import lru_cache

import numpy as np

from ..astro.constants import DAY_S, EARTH_RADIUS_KM, EARTH_RATE_RAD_S
from ..astro.earth import rough_sun_direction
from ..astro.elements import EX, EY, MEAN_MOTION, P, Q, Six, semi_major_axis_km, six
from ..kernels.arrays import Array, Index
from ..kernels.compilation import inlined, inner, kernel
from ..kernels.vectors import Vec, dot, norm
from .short_period import true_state

REENTRY_HEIGHT_KM = 90.0
_LOWEST_KM, _LEVELS = 80.0, 50  # level j is j^2 km above the lowest
TOP_KM = _LOWEST_KM + (_LEVELS - 1) ** 2
_FLATTENING = 1 / 298.257
USUAL_AP = 10.0
_SOLAR_MINIMUM_YEAR, _SOLAR_CYCLE_YEARS = 2019.7, 11.0
_TERMS = 9  # the spherical harmonics up to degree two
_AVERAGING_POINTS = 12


def usual_solar_flux(day: int) -> float:
    """F10.7 in a mean solar cycle. Days count from J2000."""
    return 70 + 100 * math.sin(math.pi * (2000 + day / 365.25 - _SOLAR_MINIMUM_YEAR) / _SOLAR_CYCLE_YEARS) ** 2


def log_densities(day: int, heights_km: Array, flux: float, mean_flux: float, ap: float) -> tuple[Array, Array]:
    """By height and place, of kg/m^3; and each place's direction, with x towards noon and z north."""
    import pymsis  # slow to import, and high orbits never need it

    sines, hours = np.polynomial.legendre.leggauss(4)[0], np.arange(0, 24, 3.0)
    height_km, sine, hour, utc_h = (
        one.ravel() for one in np.meshgrid(heights_km, sines, hours, [0, 12], indexing="ij")
    )
    times = np.datetime64("2000-01-01T12") + (24 * day - utc_h).astype("timedelta64[h]")
    longitude_deg, each = 15 * (hour + utc_h - 12) % 360, np.ones(len(hour))
    indices = flux * each, mean_flux * each, np.full((len(hour), 7), ap)  # given, so that it downloads none
    density = pymsis.calculate(times, longitude_deg, np.degrees(np.arcsin(sine)), height_km, *indices, version=0)[:, 0]
    level, from_noon_rad = np.sqrt(1 - sine**2), (hour - 12) * math.pi / 12
    places = np.column_stack([level * np.cos(from_noon_rad), level * np.sin(from_noon_rad), sine])
    return np.log(density.astype(float)).reshape(len(heights_km), -1), places[: len(places) // len(heights_km)]


@lru_cache(maxsize=1024)
def _table(day: int) -> Array:
    flux = usual_solar_flux(day)
    logs, places = log_densities(day, _LOWEST_KM + np.arange(_LEVELS) ** 2.0, flux, flux, USUAL_AP)
    return np.linalg.lstsq(np.array([_basis(*place) for place in places]), logs.T)[0].T


def density_tables(time_s: Array) -> tuple[Array, Index]:
    """The tables [table, level, term] for some times, and which is each one's."""
    each = (time_s / DAY_S).round()
    days = tuple(sorted(set(each.tolist())))
    return _tables(days), np.searchsorted(days, each)


@lru_cache(maxsize=16)
def _tables(days: tuple[float, ...]) -> Array:
    return np.array([_table(int(day)) for day in days]).reshape(-1, _LEVELS, _TERMS)


@inlined
def _basis(x: float, y: float, z: float) -> tuple[float, ...]:
    return 1.0, x, y, z, x * y, x * z, y * z, x * x - y * y, z * z - 1 / 3


@inlined
def height_km_of(position_km: Vec) -> float:
    radius_km = norm(position_km)
    return radius_km - EARTH_RADIUS_KM * (1 - _FLATTENING * (position_km[2] / radius_km) ** 2)


@inlined
def density_kg_m3(tables: Array, table: int, position_km: Vec, to_sun: Vec) -> float:
    """NaN where an object has re-entered."""
    height_km = height_km_of(position_km)
    if not REENTRY_HEIGHT_KM < height_km < TOP_KM:
        return 0.0 if height_km >= TOP_KM else math.nan
    level = int(math.sqrt(height_km - _LOWEST_KM))
    share = (height_km - _LOWEST_KM - level * level) / (2 * level + 1)
    (x, y, z), per_km = position_km, 1 / norm(position_km)
    turn = per_km / math.sqrt(to_sun[0] ** 2 + to_sun[1] ** 2)
    basis = _basis((x * to_sun[0] + y * to_sun[1]) * turn, (y * to_sun[0] - x * to_sun[1]) * turn, z * per_km)
    below = above = 0.0
    for k in range(_TERMS):
        below += basis[k] * tables[np.uint64(table), np.uint64(level), k]
        above += basis[k] * tables[np.uint64(table), np.uint64(level + 1), k]
    return math.exp(below + share * (above - below))


@inlined
def drag_per_density(position_km: Vec, velocity_km_s: Vec) -> Vec:
    """In km/s^2, on 1 m^2/kg in air of 1 kg/m^3 that turns with the Earth."""
    x = velocity_km_s[0] + EARTH_RATE_RAD_S * position_km[1]
    y = velocity_km_s[1] - EARTH_RATE_RAD_S * position_km[0]
    scale = -500 * norm((x, y, velocity_km_s[2]))
    return scale * x, scale * y, scale * velocity_km_s[2]


@inner
def mean_decay_per_drag(tables: Array, table: int, mean: Six, time_s: float) -> float:
    """The rate of mean motion, in rad/s^2, that drag gives 1 m^2/kg, averaged round an orbit. NaN if it re-enters."""
    n, e, to_sun = mean[MEAN_MOTION], math.hypot(mean[EX], mean[EY]), rough_sun_direction(time_s)
    axis_km, perigee_rad = semi_major_axis_km(n), math.atan2(mean[EY], mean[EX])
    # An eccentric orbit meets air only within some scale heights of its perigee.
    depth_km = max(1.5 * (axis_km * (1 - e) - EARTH_RADIUS_KM), 100.0)
    half_rad, total = math.acos(max(1 - depth_km / (axis_km * e + 1e-9), -1.0)), 0.0
    for k in range(_AVERAGING_POINTS):
        anomaly = half_rad * ((2 * k + 1) / _AVERAGING_POINTS - 1)
        longitude = perigee_rad + anomaly - e * math.sin(anomaly)
        position, velocity = true_state((n, mean[EX], mean[EY], mean[P], mean[Q], longitude))
        power = dot(drag_per_density(position, velocity), velocity) * density_kg_m3(tables, table, position, to_sun)
        total += power * (1 - e * math.cos(anomaly))
    return -3 / (n * axis_km**2) * total * half_rad / (math.pi * _AVERAGING_POINTS)


def decay_per_drag(mean: Array, time_s: Array) -> Array:
    """For each row of mean elements."""
    return _decay_per_drag(*density_tables(time_s), mean, np.ascontiguousarray(time_s))


@kernel
def _decay_per_drag(tables: Array, which: Index, mean: Array, time_s: Array) -> Array:
    rates = np.empty(len(mean))
    for i in range(len(mean)):
        rates[i] = mean_decay_per_drag(tables, which[i], six(mean[i]), time_s[i])
    return rates
