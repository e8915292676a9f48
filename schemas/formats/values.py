"""Times, numbers and angles as files spell them."""

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from ..errors import InputError
from ..fields import FIRST_YEAR, as_utc
from .time_scales import UTC_NAMES, later, to_utc

MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
DATE_ORDERS = "dmy", "mdy", "ymd"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ANY_ORDER = r"(?P<numbers>\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d?))"
_DATES = [
    r"(?P<year>\d{4})[-/. ](?P<month>\d\d?)[-/. ](?P<day>\d\d?)",
    r"(?P<year>\d{4})[-/:](?P<day_of_year>\d{3})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
    r"(?P<day>\d\d?)[ /-]?(?P<name>[a-z]{3,9})\.?[ /-]?(?P<year>\d{4})",
    r"(?P<day>\d\d?)-(?P<name>[a-z]{3})-(?P<year>\d\d)",  # as spreadsheets show dates
    r"(?P<year>\d{4})[ /-](?P<name>[a-z]{3,9})[ /-](?P<day>\d\d?)",
    r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    _ANY_ORDER,
]
_CLOCK = (
    r"(?:t|,? |[_:]|(?<=\d{8}))(?P<hour>\d\d?)[: ]?(?P<minute>\d\d)[: ]?(?P<second>\d\d(?:[.,]\d*)?) ?(?P<half>[ap]m)?"
    r" ?(?:z|ut|utcg?|gmt|(?P<scale>tai|gps|tt|tdb))? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>0?\d|1[0-4]):?(?P<zone_minutes>[0-5]\d)?)?"
)
_TIMES = [re.compile(f"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{date}{_CLOCK}", re.ASCII) for date in _DATES]
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_TYPED_FORMS = {0x2212: "-"} | {0xFEE0 + ord(sign): sign for sign in "+-.0123456789"}  # a minus sign, and full width
_PART = r"([0-5]?\d(?:\.\d*)?|60(?:\.0*)?)"  # 60 itself comes of rounding
_SEXAGESIMAL = re.compile(
    rf"([+-]?) ?(\d{{1,3}})(?: ?[:hd°º] ?| ){_PART}(?:(?: ?[:m'\u2032\u2019] ?| ){_PART})?"
    r" ?(?:[ms'\u2032\u2019\"″”]|'')?"
)


def parse_time(text: str, system: str = "UTC", orders: Collection[str] = DATE_ORDERS) -> datetime:
    """In UTC. A date that could be read in two of the `orders` is refused."""
    plain = " ".join(text[:100].lower().replace("\u2212", "-").split())
    found = next(filter(None, (pattern.fullmatch(plain) for pattern in _TIMES)), None)
    if found is None:
        raise InputError(f"'{text:.40}' is not a time to the second. Write it as 2022-01-22T04:05:06.789.")
    parts = found.groupdict()
    system = (parts["scale"] or system).upper()
    try:
        hour, second = int(parts["hour"]), float(parts["second"].replace(",", "."))
        if second >= 61 or (parts["half"] and hour > 12):
            raise ValueError(text)
        time = _day(parts, orders, text).replace(
            hour=hour % 12 + 12 * (parts["half"] == "pm") if parts["half"] else hour, minute=int(parts["minute"])
        )
        zone = timedelta(hours=int(parts["zone_hours"] or 0), minutes=int(parts["zone_minutes"] or 0))
        time += zone if parts["sign"] == "-" else -zone
        if second >= 60 and system in UTC_NAMES:  # a leap second, or else a clock that was rounded up
            return later(as_utc(time + timedelta(seconds=59)), second - 59)
        return to_utc(as_utc(time + timedelta(seconds=second)), system)
    except InputError:
        raise
    except (ValueError, OverflowError):
        raise InputError(f"'{text:.40}' is not a possible time from 1957 to 2099. Correct it.") from None


def date_orders(cells: Iterable[str]) -> set[str]:
    """The orders of day, month and year that fit every date of a column; all of them, if none does."""
    orders = set(DATE_ORDERS)
    for numbers in {found[0] for cell in cells if (found := re.match(_ANY_ORDER + r"(?!\d)", cell))}:
        orders &= _readings(numbers).keys() or orders
    return orders or set(DATE_ORDERS)


def _day(parts: dict[str, str], orders: Collection[str], text: str) -> datetime:
    if "numbers" in parts:
        readings = _readings(parts["numbers"])
        days = {day for order, day in readings.items() if order in orders} or set(readings.values())
        if len(days) > 1:
            raise InputError(f"'{text:.40}' could be day first or month first. Write it as 2022-01-22T04:05:06.789.")
        (day,) = days
        return day
    year = _year(parts["year"])
    if "day_of_year" in parts:
        day = datetime(year, 1, 1, tzinfo=UTC) + timedelta(int(parts["day_of_year"]) - 1)
        if day.year != year:
            raise ValueError(text)
        return day
    month = _MONTHS.index(parts["name"][:3]) + 1 if "name" in parts else int(parts["month"])
    return datetime(year, month, int(parts["day"]), tzinfo=UTC)


def _readings(numbers: str) -> dict[str, datetime]:
    readings = {}
    for order in DATE_ORDERS:
        part = dict(zip(order, re.split(r"\D", numbers), strict=True))
        if len(part["y"]) > 1 and len(part["d"]) < 3:
            with suppress(ValueError):
                readings[order] = datetime(_year(part["y"]), int(part["m"]), int(part["d"]), tzinfo=UTC)
    return readings


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= FIRST_YEAR % 100 else 2000)


def time_from_julian_date(text: str, system: str = "UTC") -> datetime:
    """Modified or not. The whole days are kept apart, since one float would lose microseconds."""
    days, _, fraction = text.strip().partition(".")
    if not (re.fullmatch(r"\d{5}|\d{7}", days) and re.fullmatch(r"\d*", fraction)):
        raise InputError(f"'{text:.40}' is not a Julian date. Correct it.")
    modified = int(days) - 2400000.5 * (len(days) == 7)
    try:
        time = as_utc(MJD_ZERO + timedelta(modified) + timedelta(float("0." + fraction + "0")))
    except (ValueError, OverflowError):
        raise InputError(f"the Julian date '{text:.40}' is not from 1957 to 2099. Correct it.") from None
    return to_utc(time, system)


def parse_number(text: str, name: str) -> float:
    plain = (text if text.isascii() else text.translate(_TYPED_FORMS)).strip()
    if not _NUMBER.fullmatch(plain) or math.isinf(value := float(plain.lower().replace("d", "e"))):
        raise InputError(
            f"{name} is '{text:.40}', which is not a number. Write it as 1234.5, with no unit or separator."
        )
    return value


def parse_sexagesimal(text: str, name: str) -> float:
    """Whole units, minutes and perhaps seconds, parted by colons, spaces, letters or marks."""
    found = _SEXAGESIMAL.fullmatch(" ".join(text.lower().replace("\u2212", "-").replace(",", ".").split()))
    if not found:
        raise InputError(f"{name} is '{text.strip():.40}', which is not an angle as 12 34 56.7. Correct it.")
    return (-1 if found[1] == "-" else 1) * (int(found[2]) + float(found[3]) / 60 + float(found[4] or 0) / 3600)


def international_designator(text: str) -> str:
    """As 1998-067A, from that or a TLE's 98067A. Empty for anything else."""
    found = re.fullmatch(r"((?:\d\d)?\d\d)[- ]?(\d{3}) ?([A-Z]{1,3})", text.strip().upper(), re.ASCII)
    return f"{_year(found[1])}-{found[2]}{found[3]}" if found else ""
