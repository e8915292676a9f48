"""UTC from the atomic scales, and arithmetic across leap seconds.

A datetime has no second 60, so a time inside a leap second is held as second 59 with `fold` set.
"""

from datetime import date, datetime, timedelta
from functools import lru_cache

import erfa

from ..errors import InputError

UTC_NAMES = "UTC", "UT", "GMT"
BEHIND_TAI_S = {"TAI": 0.0, "IAT": 0.0, "TT": -32.184, "TDT": -32.184, "TDB": -32.184}  # TDB is within 2 ms of TT
BEHIND_TAI_S |= {"GPS": 19.0, "GAL": 19.0, "QZS": 19.0, "IRN": 19.0, "BDT": 33.0}
_SECOND = timedelta(seconds=1)


def check_scale(system: str) -> str:
    if system not in UTC_NAMES and system not in BEHIND_TAI_S:
        raise InputError(f"the time system {system:.20} is not one that we use. Give UTC, TAI, GPS, TT or TDB.")
    return system


def to_utc(time: datetime, system: str) -> datetime:
    return time if check_scale(system) in UTC_NAMES else _from_tai(time + timedelta(seconds=BEHIND_TAI_S[system]))


def later(time: datetime, seconds: float) -> datetime:
    return _from_tai(_to_tai(time) + timedelta(seconds=seconds)) if seconds else time


def seconds_between(start: datetime, end: datetime) -> float:
    return (_to_tai(end) - _to_tai(start)).total_seconds()


def _to_tai(utc: datetime) -> datetime:
    return utc + _tai_minus_utc(utc.date()) + utc.fold * _SECOND


def _from_tai(tai: datetime) -> datetime:
    guess = tai - _tai_minus_utc(tai.date())
    utc = tai - _tai_minus_utc(guess.date())
    return guess.replace(fold=1) if _to_tai(utc) - tai == _SECOND else utc


@lru_cache(maxsize=4096)
def _tai_minus_utc(day: date) -> timedelta:
    return timedelta(seconds=float(erfa.ufunc.dat(day.year, day.month, day.day, 0.0)[0]))
