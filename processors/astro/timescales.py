"""Time scales. Inside the tracker a time is TAI seconds since J2000, which resolves a millimetre of orbit."""

import bisect
import logging
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import astropy_iers_data
import numpy as np

from ..kernels.arrays import Array
from .constants import DAY_S

J2000_JD = 2451545.0
TT_MINUS_TAI_S = 32.184
_J2000_MJD = 51544.5
_J2000 = datetime(2000, 1, 1, 12, tzinfo=UTC)

_log = logging.getLogger(__name__)


def to_seconds(time: datetime) -> float:
    utc_s = (time - _J2000).total_seconds()
    return utc_s + _leap_seconds_at(utc_s)


def to_datetime(time_s: float) -> datetime:
    return _J2000 + timedelta(seconds=utc_seconds(time_s))


def utc_seconds(time_s: float) -> float:
    """Seconds since J2000 on a calendar whose days all last 86,400 s."""
    return time_s - _leap_seconds_at(time_s - _leap_seconds_at(time_s))


def leap_seconds(time_s: Array) -> Array:
    """TAI - UTC."""
    starts_s, totals_s = _leap_second_arrays()
    return totals_s[np.searchsorted(starts_s[1:], time_s, side="right")]


def earth_orientation(time_s: float) -> tuple[float, float, float]:
    """UT1 - TAI in seconds and the pole's x and y in radians. Outside the table its ends are held."""
    table = _orientation_table()
    if time_s > table[0, -1]:
        _warn_table_ended()
    ut1_minus_tai_s, x_rad, y_rad = (float(np.interp(time_s, table[0], column)) for column in table[1:])
    return ut1_minus_tai_s, x_rad, y_rad


def _leap_seconds_at(utc_s: float) -> float:
    starts_s, totals_s = _leap_second_table()
    return totals_s[max(bisect.bisect_right(starts_s, utc_s) - 1, 0)]


@cache
def _leap_second_table() -> tuple[list[float], list[float]]:
    mjd, totals_s = np.loadtxt(astropy_iers_data.IERS_LEAP_SECOND_FILE, usecols=(0, 4), unpack=True)
    return ((mjd - _J2000_MJD) * DAY_S).tolist(), totals_s.tolist()


@cache
def _leap_second_arrays() -> tuple[Array, Array]:
    """With each start in TAI."""
    starts_s, totals_s = np.array(_leap_second_table())
    return starts_s + totals_s, totals_s


@cache
def _orientation_table() -> Array:
    """Bulletin A, with UT1 against TAI so that it can be interpolated across a leap second."""
    rows = []
    for line in Path(astropy_iers_data.IERS_A_FILE).read_text(encoding="ascii").splitlines():
        if line[58:68].strip():
            utc_s = (float(line[7:15]) - _J2000_MJD) * DAY_S
            leap_s = _leap_seconds_at(utc_s)
            rows.append((utc_s + leap_s, float(line[58:68]) - leap_s, float(line[18:27]), float(line[37:46])))
    table = np.array(rows).T.copy()
    table[2:] = np.radians(table[2:] / 3600)
    return table


@cache
def _warn_table_ended() -> None:
    _log.warning(
        "The Earth-orientation table ends on %s, so later positions may be off by some hundred metres. "
        "Run `pip install -U astropy-iers-data`.",
        to_datetime(_orientation_table()[0, -1]).date(),
    )
