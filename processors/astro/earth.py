"""The frames GCRF, ITRF and TEME, and the Sun and Moon.

Everything but the Earth's spin changes slowly, so it is computed once an hour and interpolated.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import erfa
import numpy as np

from ..kernels.arrays import Array
from ..kernels.compilation import inlined, inner
from ..kernels.vectors import Vec
from .constants import AU_KM, DAY_S, HOUR_S
from .timescales import J2000_JD, TT_MINUS_TAI_S, earth_orientation

# Where each quantity starts in a row of slow terms. Matrices are stored by rows.
CIRS_TO_GCRF, TEME_TO_GCRF, ITRF_TO_TIRS, SUN_KM, MOON_KM, EARTH_VELOCITY_KM_S, UT1_MINUS_TAI_S = (
    0, 9, 18, 27, 30, 33, 36,
)  # fmt: skip


def slow_terms(time_s: Array) -> Array:
    hours = np.floor(time_s / HOUR_S)
    fraction = (time_s / HOUR_S - hours)[:, None]
    if len(hours) == 1 or (len(hours) and hours.min() == hours.max()):
        before, after = _hour_terms(int(hours[0])), _hour_terms(int(hours[0]) + 1)
    else:
        distinct, which = np.unique(hours, return_inverse=True)
        before, after = (hourly_terms(distinct + step)[which] for step in (0, 1))
    return before + fraction * (after - before)


def hourly_terms(hours: Array) -> Array:
    return np.array([_hour_terms(int(hour)) for hour in hours]).reshape(-1, UT1_MINUS_TAI_S + 1)


class HourlyTerms(NamedTuple):
    """The slow terms over a span of time, for kernels."""

    first_hour: int
    rows: Array


def hourly_terms_between(start_s: float, end_s: float) -> HourlyTerms:
    return _days_of_terms(math.floor(start_s / DAY_S), math.floor(end_s / DAY_S))


@lru_cache(maxsize=64)
def _days_of_terms(first_day: int, last_day: int) -> HourlyTerms:
    return HourlyTerms(24 * first_day, hourly_terms(np.arange(24.0 * first_day, 24 * last_day + 26)))


@inlined
def term_at(hourly: HourlyTerms, column: int, time_s: float) -> float:
    hour = math.floor(time_s / HOUR_S)
    before, after = hourly.rows[hour - hourly.first_hour, column], hourly.rows[hour - hourly.first_hour + 1, column]
    return before + (time_s / HOUR_S - hour) * (after - before)


def teme_to_gcrf(time_s: Array) -> Array:
    """Rotation matrices; one for all if the times are equal."""
    if len(time_s) and time_s.min() == time_s.max():
        time_s = time_s[:1]
    return _matrices(slow_terms(time_s), TEME_TO_GCRF)


def itrf_to_gcrf(time_s: Array) -> Array:
    terms = slow_terms(time_s)
    angle_rad = erfa.ufunc.era00(J2000_JD, (time_s + terms[:, UT1_MINUS_TAI_S]) / DAY_S)
    return _matrices(terms, CIRS_TO_GCRF) @ erfa.ufunc.rz(-angle_rad, _matrices(terms, ITRF_TO_TIRS))


@inner
def rotation_angle_rad(ut1_s: float) -> float:
    """The Earth rotation angle (IERS Conventions 2010, Eq. 5.15)."""
    days = ut1_s / DAY_S
    return math.tau * (0.7790572732640 + 0.00273781191135448 * days + days % 1.0)


@inner
def rough_sun_direction(time_s: float) -> Vec:
    """To half a degree, for averages and partial derivatives (the Astronomical Almanac's short formula)."""
    anomaly = math.radians(357.528 + 0.9856003 * time_s / DAY_S)
    longitude = anomaly + math.radians(282.93 + 1.915 * math.sin(anomaly))
    return math.cos(longitude), 0.91748 * math.sin(longitude), 0.39778 * math.sin(longitude)


def site_axes_itrf(latitude_deg: float, longitude_deg: float, height_m: float) -> Array:
    """Rows: position in km, then the unit vectors east, north and up."""
    latitude, longitude = math.radians(latitude_deg), math.radians(longitude_deg)
    up = erfa.s2c(longitude, latitude)
    east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
    return np.array([erfa.gd2gc(erfa.WGS84, longitude, latitude, height_m) / 1000, east, np.cross(up, east), up])


def _matrices(terms: Array, start: int) -> Array:
    return terms[:, start : start + 9].reshape(-1, 3, 3)


@lru_cache(maxsize=32_768)
def _hour_terms(hour: int) -> Array:
    time_s = hour * HOUR_S
    ut1_minus_tai_s, pole_x_rad, pole_y_rad = earth_orientation(time_s)
    tt = J2000_JD, (time_s + TT_MINUS_TAI_S) / DAY_S
    ut1 = J2000_JD, (time_s + ut1_minus_tai_s) / DAY_S
    gcrf_to_cirs = erfa.c2i06a(*tt)
    # TEME turns into the Earth-fixed frame by the 1982 sidereal time (Vallado et al. 2006, appendix C).
    gcrf_to_teme = erfa.rz(erfa.era00(*ut1) - erfa.gmst82(*ut1), gcrf_to_cirs)
    tirs_to_itrf = erfa.pom00(pole_x_rad, pole_y_rad, erfa.sp00(*tt))
    from_sun, from_barycentre, _ = erfa.ufunc.epv00(*tt)
    return np.concatenate(
        [
            gcrf_to_cirs.T.ravel(),
            gcrf_to_teme.T.ravel(),
            tirs_to_itrf.T.ravel(),
            -from_sun["p"] * AU_KM,
            erfa.moon98(*tt)["p"] * AU_KM,
            from_barycentre["v"] * AU_KM / DAY_S,
            [ut1_minus_tai_s],
        ]
    )
