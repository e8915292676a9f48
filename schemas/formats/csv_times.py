"""The time of each row of a table, from whichever columns give it."""

import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from ..errors import InputError
from .columns import Row, Table
from .equinoxes import equinox_named
from .time_scales import BEHIND_TAI_S, UTC_NAMES
from .values import date_orders, parse_time, time_from_julian_date

# In the order in which they are trusted. The empty name is that of a column called only by its scale, as `utc`.
_KINDS = dict.fromkeys(("time", "", "epoch", "datetime", "timestamp", "dateobs", "obstime", "timeobs"), "time")
_KINDS |= dict.fromkeys(("observationtime", "midtime", "timemid", "t"), "time")
_KINDS |= dict.fromkeys(("unix", "unixtime", "timeunix", "unixtimestamp", "posixtime"), "time")
_KINDS |= dict.fromkeys(("jd", "timejd", "epochjd", "juliandate"), "jd")
_KINDS |= dict.fromkeys(("mjd", "timemjd", "epochmjd", "mjdobs"), "mjd") | {"date": "date", "obsdate": "date"}
_LAYOUT = re.compile(r"iso|isot|8601|iso8601|z|yyyy|mm|dd|ddthh|hh|s+|ms|sec|seconds|d|days")
_PARTS = ("year", "month", "day", "hour", "minute", "second"), ("year", "month", "day", "hour", "min", "sec")
_SCALE_COLUMNS = "time_system", "timesys", "time_scale", "timescale"
_ZONE_COLUMNS = "timezone", "time_zone", "tz", "utc_offset"
_UNIX_DIGITS = {9: 1, 10: 1, 13: 10**3, 16: 10**6, 19: 10**9}  # ticks a second
_CLOCK_ONLY = re.compile(r"\d\d?:\d\d.*|\d{6}([.,]\d*)?")
_YEAR = re.compile(r"[JB]?\d{4}(\.\d*)?")
_AGREEMENT = timedelta(seconds=1.5)


class _TimeColumn(NamedTuple):
    rank: int
    kind: str
    scale: str | None


def time_column(name: str) -> _TimeColumn | None:
    words = [word for word in name.split("_") if not _LAYOUT.fullmatch(word)]
    scale = next((word.upper() for word in words if word.upper() in (*UTC_NAMES, *BEHIND_TAI_S)), None)
    stem = "".join(word for word in words if word.upper() != scale)
    if stem not in _KINDS or not (stem or scale):
        return None
    return _TimeColumn(list(_KINDS).index(stem), _KINDS[stem], scale)


def has_time(names: list[str]) -> bool:
    return any(map(time_column, names)) or any(set(parts) <= set(names) for parts in _PARTS)


class RowTimes:
    def __init__(self, table: Table) -> None:
        names, rows = table.header.names, [row for _, row in table.rows if isinstance(row, dict)]
        columns = {name: column for name in names if (column := time_column(name))}
        # An `epoch` that holds J2000 is an equinox.
        if any(equinox_named(cell := row.get("epoch", "")) or _YEAR.fullmatch(cell) for row in rows[:100]):
            del columns["epoch"]
        self._columns = dict(sorted(columns.items(), key=lambda item: (item[1].scale is None, item[1].rank)))
        self._parts = next((parts for parts in _PARTS if set(parts) <= set(names)), ())
        self._orders = date_orders(row[name] for row in rows for name in columns if name in row)
        self.used = {*columns, *self._parts, *_SCALE_COLUMNS, *_ZONE_COLUMNS}
        self.disagreeing: set[tuple[str, str]] = set()

    def of(self, row: Row) -> datetime:
        """From the most trusted column that can be read. The others are compared with it."""
        scale = next((row[name].upper() for name in _SCALE_COLUMNS if name in row), "UTC")
        filled = [name for name in self._columns if name in row]
        dates = [name for name in filled if self._is_date(name, row[name])]
        times = [name for name in filled if name not in dates]
        if not times:
            if not self._parts or not row.keys() >= set(self._parts):
                raise InputError("the row has no time of day. Fill it in, as 2022-01-22T04:05:06.789.")
            year, month, day, hour, minute, second = (row[part] for part in self._parts)
            second = re.sub(r"^\d\b", r"0\g<0>", second)
            return self._calendar(f"{year}-{month}-{day} {hour}:{minute:0>2}:{second}", scale, row)
        date = row[dates[0]] if dates else ""
        read, faults = {}, []
        for name in times:
            try:
                read[name] = self._one(name, date, scale, row)
            except InputError as error:
                faults.append(error)
        if not read:
            raise faults[0]
        trusted, time = next(iter(read.items()))
        self.disagreeing |= {
            (trusted, name) for name in times if name not in read or abs(read[name] - time) > _AGREEMENT
        }
        return time

    def _is_date(self, name: str, cell: str) -> bool:
        """Whether it is a day with no time. A spreadsheet gives such a day a midnight."""
        if self._columns[name].kind != "date" and name != "date_obs":
            return False
        return (len(self._columns) > 1 and cell.endswith(("T00:00:00", " 00:00:00"))) or not re.search(
            r":|\d{9}|\dT\d", cell
        )

    def _one(self, name: str, date: str, scale: str, row: Row) -> datetime:
        cell, kind, scale = row[name], self._columns[name].kind, self._columns[name].scale or scale
        number = re.fullmatch(r"(\d+)(?:[.,](\d*))?", cell, re.ASCII)
        digits = len(number[1]) if number else 0
        if kind == "jd" and digits == 5:
            raise InputError(
                f"`{name}` is {cell:.20}, which could be a modified or a reduced Julian date, 12 hours apart. "
                "Call the column `mjd`, or give all seven digits."
            )
        if kind in ("jd", "mjd") or (digits == 7 and cell.startswith("24")):
            return time_from_julian_date(cell.replace(",", "."), scale)
        if number and digits in _UNIX_DIGITS and scale in UTC_NAMES and not date:
            seconds, rest = divmod(int(number[1]), ticks := _UNIX_DIGITS[digits])
            if seconds < 4 * 10**9:
                fraction_s = (rest + float(f"0.{number[2] or 0}")) / ticks
                return datetime.fromtimestamp(seconds, UTC) + timedelta(seconds=fraction_s)
        if date and _CLOCK_ONLY.fullmatch(cell):
            cell = f"{re.sub('[T ]00:00:00$', '', date)} {cell}"
        return self._calendar(cell, scale, {} if self._columns[name].scale else row)

    def _calendar(self, text: str, scale: str, row: Row) -> datetime:
        """The `row` may say which zone the text is in."""
        zone = next((row[name] for name in _ZONE_COLUMNS if name in row), "")
        if re.search(r"(?i):\d\d[.,\d]* ?(z|[+-][\d:]+)$", text):
            zone = ""
        if not re.fullmatch(r"(?i)(z|utc?|gmt)? ?([+-]?\d\d?(:?\d\d)?)?", zone):
            raise InputError(f"the time zone '{zone:.30}' is a name, which we do not use. Give its offset, as -07:00.")
        return parse_time(f"{text} {'+' * zone[:1].isdigit()}{zone}".strip(), scale, self._orders)
