"""Each card of a FITS header that gives a time, in UTC (FITS 4.0, section 9, and observatories' dialects)."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ..errors import InputError
from ..fields import FIRST_YEAR, LAST_YEAR
from .time_scales import BEHIND_TAI_S, UTC_NAMES, to_utc
from .values import MJD_ZERO, parse_time

Header = Mapping[str, Any]
START, MIDDLE, END = 0.0, 0.5, 1.0  # the share of the exposure that has passed
# In the order in which they are trusted. A card may hold a date, a time of day, or both.
_CALENDAR = {"DATE-AVG": MIDDLE} | dict.fromkeys(("DATE-BEG", "DATE-OBS", "TIME-OBS", "TIME_OBS", "UT-STR"), START)
_CALENDAR |= dict.fromkeys(("UTSTART", "UTC-OBS", "TAIHMS", "UT", "UTC", "DATE_OBS", "UT-OBS", "TIME-BEG"), START)
_CALENDAR |= dict.fromkeys(("DATE-END", "DATE_END", "TIME-END", "UT-END", "UTEND", "UTSTOP"), END)
_CALENDAR |= dict.fromkeys(("DATE-MID", "MIDPOINT", "UTMIDDLE"), MIDDLE)
_DAYS = {"MJD-AVG": MIDDLE} | dict.fromkeys(("MJD-BEG", "MJD-OBS", "MJD-STR", "JDSTART"), START)
_DAYS |= {"JDMID": MIDDLE, "MJD": START, "JD": START, "JD-OBS": START, "JD-AVG": MIDDLE, "MJD-MID": MIDDLE}
_DAYS |= {"MJD-END": END, "JDEND": END, "EXPSTART": START, "EXPEND": END}
_ELAPSED = {"TSTART": START, "TSTOP": END}
STAMP_CARDS = *_CALENDAR, *_DAYS, *_ELAPSED
DATE_CARDS = "DATE-OBS", "DATE_OBS", "DATE-BEG"
_UNIT_S = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0, "d": 86400.0}
_JD_MINUS_MJD, _FINEST_JD_S = 2_400_000.5, 1e-4
_CLOCK = re.compile(r"(?:^|[T _])(\d\d?:\d\d:\d\d(?:[.,](\d*))?)(.*)")
_ZONE = re.compile(r":\d\d[.,\d]* ?(?:UTC|GMT)?([+-]\d\d):?(\d\d)?$")


class Stamp(NamedTuple):
    card: str
    share: float
    time: datetime
    step_s: float  # of its last digit


def stamps_in(header: Header) -> tuple[list[Stamp], list[str]]:
    """The most trusted first, and the names of the cards that cannot be read."""
    scale, stamps, unreadable = _scale(header), list[Stamp](), []
    for card in STAMP_CARDS:
        if text := _text(header, card):
            try:
                if card in _CALENDAR:
                    stamp = _calendar_stamp(header, card, scale, stamps)
                else:
                    stamp = _counted_stamp(header, card, scale)
                stamps += [stamp] if stamp else []
            except (ValueError, OverflowError):
                unreadable.append(f"{card} = '{text:.40}'")
    return stamps, unreadable


def plain_number(header: Header, card: str) -> float | None:
    found = re.fullmatch(
        r"([-+]?[\d.]+(?:e[-+]?\d\d?)?) ?(?:s|sec|seconds)?", _text(header, card).lower().replace(",", ".")
    )
    with suppress(ValueError):
        return float(found[1]) if found else None
    return None


def time_unit_s(header: Header) -> float:
    if (unit := _text(header, "TIMEUNIT").lower() or "s") not in _UNIT_S:
        raise InputError(f"its TIMEUNIT is {unit:.20}. Give durations in {', '.join(_UNIT_S)}.")
    return _UNIT_S[unit]


def zone_hours(header: Header) -> float | None:
    """How far the clock of its date is ahead of UTC, if the date says."""
    found = next(filter(None, (_ZONE.search(_text(header, card)) for card in DATE_CARDS)), None)
    return found and int(found[1]) + int(found[1][0] + (found[2] or "0")) / 60


def date_in(header: Header, card: str) -> str | None:
    """As 2022-01-22."""
    text = _text(header, card)
    if found := re.match(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        return "-".join(found.groups())
    if found := re.match(r"(\d\d?)[/.](\d\d?)[/.](\d{2,4})", text):  # the old standard's years count from 1900
        day, month, year = map(int, found.groups())
        year += 2000 if year < FIRST_YEAR - 1900 else 1900 if year < 1000 else 0
        return f"{year}-{month}-{day}" if month <= 12 else f"{year}-{day}-{month}"
    return None


def has_time_of_day(header: Header, card: str) -> bool:
    if card in _CALENDAR:
        return _CLOCK.search(_text(header, card)) is not None
    return (number := plain_number(header, card)) is not None and (card in _ELAPSED or number % 1 != 0)


def _text(header: Header, card: str) -> str:
    return str(header.get(card, "")).strip()


def _scale(header: Header) -> str:
    place = _text(header, "TREFPOS") or _text(header, "TIMEREF")
    if place[:3].upper() not in ("", "TOP", "LOC", "GEO"):
        raise InputError(f"its times are as at {place:.20} (TREFPOS), up to minutes from the telescope's. Give those.")
    scale = _text(header, "TIMESYS").upper().partition("(")[0].strip() or "UTC"  # a realization may follow in brackets
    if scale not in (*UTC_NAMES, "UT1", *BEHIND_TAI_S):
        raise InputError(f"its TIMESYS is {scale:.20}. Give times in UTC, TAI, TT or GPS.")
    return "UTC" if scale == "UT1" else scale


def _calendar_stamp(header: Header, card: str, scale: str, earlier: list[Stamp]) -> Stamp | None:
    text, date = _text(header, card), date_in(header, card)
    if not (clock := _CLOCK.search(text)):
        if date or card in ("UT", "UTC", "MIDPOINT"):  # a day alone; or a name that some give another meaning
            return None
        raise ValueError(text)
    scale = "UTC" if card.startswith("UT") else "TAI" if card.startswith("TAI") else scale
    share, step_s = _CALENDAR[card], 10.0 ** -len(clock[2] or "")
    if date or clock.start(1):
        return Stamp(card, share, parse_time(f"{date}T{clock[1]}{clock[3]}" if date else text, scale), step_s)
    own_date = date_in(header, "DATE-END") if share == END else None
    if not (date := own_date or next(filter(None, (date_in(header, name) for name in DATE_CARDS)), None)):
        return None
    time = parse_time(f"{date}T{text}", scale)
    if card.startswith("TIME") and not clock[3] and (zone := zone_hours(header)):
        time -= timedelta(hours=zone)
    if earlier and (days := round((earlier[0].time - time) / timedelta(1))):  # midnight lies between
        time += timedelta(days)
    return Stamp(card, share, time, step_s)


def _counted_stamp(header: Header, card: str, scale: str) -> Stamp | None:
    if (number := plain_number(header, card)) is None:
        raise ValueError(card)
    step = 10.0 ** -len(repr(number).partition(".")[2].rstrip("0"))
    if card in _ELAPSED:
        if (origin := _reference_time(header)) is None:
            return None
        unit_s, offset = time_unit_s(header), plain_number(header, "TIMEOFFS") or plain_number(header, "TIMEZERO") or 0
        time, step_s = origin + timedelta(seconds=(number + offset) * unit_s), step * unit_s
    elif (days := number - _JD_MINUS_MJD * (number > _JD_MINUS_MJD)) % 1:  # a whole day is only a date
        if card.startswith("JD") and number < _JD_MINUS_MJD:  # modified or reduced, 12 hours apart
            raise ValueError(card)
        time, step_s = MJD_ZERO + timedelta(days=days), max(step * 86400, _FINEST_JD_S)
    else:
        return None
    if not FIRST_YEAR <= time.year <= LAST_YEAR:
        raise ValueError(card)
    return Stamp(card, (_DAYS | _ELAPSED)[card], to_utc(time, scale), step_s)


def _reference_time(header: Header) -> datetime | None:
    for card, zero in (("MJDREF", 0.0), ("JDREF", _JD_MINUS_MJD)):
        whole, fraction = plain_number(header, f"{card}I"), plain_number(header, f"{card}F") or 0.0
        if whole is not None:
            return MJD_ZERO + timedelta(whole - zero) + timedelta(fraction)
        if (days := plain_number(header, card)) is not None:
            return MJD_ZERO + timedelta(days - zero)
    text = _text(header, "DATEREF")
    return parse_time(text if ":" in text else f"{text}T00:00:00") if text else None
