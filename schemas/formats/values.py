"""Times, numbers and angles as files spell them."""

import math
import re
from datetime import UTC, datetime, timedelta

import erfa

from ..errors import InputError
from ..fields import as_utc

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATES = [
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})-(?P<day_of_year>\d{3})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
    r"(?P<day>\d\d?)[ -](?P<name>[a-z]{3,9})[ -](?P<year>\d{4})",
    r"(?P<year>\d{4})[ -](?P<name>[a-z]{3,9})[ -](?P<day>\d\d?)",
    r"(?P<name>[a-z]{3,9}) (?P<day>\d\d?),? (?P<year>\d{4})",
]
_CLOCK = (
    r"(?:t|,? +|_)(?P<hour>\d\d?):?(?P<minute>\d\d):?(?P<second>\d\d(?:[.,]\d*)?) *(?P<half>[ap]m)? *"
    r"(?:z|utc?|gmt)?(?:(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_TIMES = [re.compile(date + _CLOCK) for date in _DATES]
_BEHIND_TAI_S = {"TAI": 0.0, "GPS": 19.0, "TT": -32.184, "TDT": -32.184, "TDB": -32.184}  # TDB is within 2 ms of TT
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


def parse_time(text: str, system: str = "UTC") -> datetime:
    """In UTC. A date that could be read two ways is refused."""
    plain = text.strip().lower()
    found = next(filter(None, (pattern.fullmatch(plain) for pattern in _TIMES)), None)
    if found is None:
        cause = (
            "could be day first or month first"
            if re.match(r"\d\d?[/-]\d\d?[/-]\d\d", plain)
            else "is not a time to the second"
        )
        raise InputError(f"'{text:.40}' {cause}. Write it as 2022-01-22T04:05:06.789.")
    parts = found.groupdict()
    try:
        if "day_of_year" in parts:
            day = datetime(int(parts["year"]), 1, 1, tzinfo=UTC) + timedelta(int(parts["day_of_year"]) - 1)
        else:
            month = _MONTHS.index(parts["name"][:3]) + 1 if "name" in parts else int(parts["month"])
            day = datetime(int(parts["year"]), month, int(parts["day"]), tzinfo=UTC)
        hour, second = int(parts["hour"]), float(parts["second"].replace(",", "."))
        if second >= 61 or day.year != int(parts["year"]):
            raise ValueError(text)
        time = day.replace(
            hour=hour % 12 + 12 * (parts["half"] == "pm") if parts["half"] else hour, minute=int(parts["minute"])
        )
        zone = timedelta(hours=int(parts["zone_hours"] or 0), minutes=int(parts["zone_minutes"] or 0))
        return _from_system(
            as_utc(time + timedelta(seconds=second) + (zone if parts["sign"] == "-" else -zone)), system
        )
    except InputError:
        raise
    except (ValueError, OverflowError):
        raise InputError(f"'{text:.40}' is not a possible time from 1957 to 2099. Correct it.") from None


def time_from_julian_date(text: str) -> datetime:
    """Modified or not. The whole days are kept apart, since one float would lose microseconds."""
    days, _, fraction = text.strip().partition(".")
    if not (re.fullmatch(r"\d{5}|\d{7}", days) and re.fullmatch(r"\d*", fraction)):
        raise InputError(f"'{text:.40}' is not a Julian date. Correct it.")
    modified = int(days) - 2400000.5 * (len(days) == 7)
    try:
        return as_utc(
            datetime(1858, 11, 17, tzinfo=UTC) + timedelta(modified) + timedelta(float("0." + fraction + "0"))
        )
    except (ValueError, OverflowError):
        raise InputError(f"the Julian date '{text:.40}' is not from 1957 to 2099. Correct it.") from None


def parse_number(text: str, name: str) -> float:
    plain = text.strip().replace("\u2212", "-")
    if not _NUMBER.fullmatch(plain) or math.isinf(value := float(plain.lower().replace("d", "e"))):
        raise InputError(
            f"{name} is '{text:.40}', which is not a number. Write it as 1234.5, with no unit or separator."
        )
    return value


def parse_sexagesimal(text: str, name: str) -> float:
    """Whole units, minutes and perhaps seconds, with colons or spaces between."""
    found = re.fullmatch(
        r"([+-]?) *(\d+)[: ]+([0-5]?\d(?:\.\d*)?)(?:[: ]+([0-5]?\d(?:\.\d*)?))?", text.strip().replace("\u2212", "-")
    )
    if not found:
        raise InputError(f"{name} is '{text.strip():.40}', which is not an angle as 12 34 56.7. Correct it.")
    return (-1 if found[1] == "-" else 1) * (int(found[2]) + float(found[3]) / 60 + float(found[4] or 0) / 3600)


def international_designator(text: str) -> str:
    """As 1998-067A, from that or a TLE's 98067A. Empty for anything else."""
    found = re.fullmatch(r"(\d\d)?(\d\d)[- ]?(\d{3}) ?([A-Z]{1,3})", text.strip().upper(), re.ASCII)
    if not found:
        return ""
    return f"{found[1] or (19 if int(found[2]) >= 57 else 20)}{found[2]}-{found[3]}{found[4]}"


def _from_system(time: datetime, system: str) -> datetime:
    if system == "UTC":
        return time
    if system not in _BEHIND_TAI_S:
        raise InputError(f"the time system {system:.20} is not one that we use. Give UTC, TAI, GPS, TT or TDB.")
    tai = utc = time + timedelta(seconds=_BEHIND_TAI_S[system])
    for _ in range(2):
        utc = tai - timedelta(seconds=float(erfa.ufunc.dat(utc.year, utc.month, utc.day, 0.0)[0]))
    return utc
