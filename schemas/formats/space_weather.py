"""CelesTrak's space-weather files, as CSV or in their fixed columns."""

import csv
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from ..errors import InputError
from ..space_weather import DailyIndices, SpaceWeather
from .text import read_text

_COLUMNS = "DATE", "F10.7_OBS", "F10.7_OBS_CENTER81", *(f"AP{k}" for k in range(1, 9))
_FORECAST_AP = 10.0  # the monthly forecasts give none
_LONGEST_MONTH_DAYS = 31


def read_space_weather(path: Path) -> SpaceWeather:
    lines, days = read_text(path).splitlines(), dict[date, DailyIndices]()
    for number, (day, flux, mean_flux, *ap) in _csv_rows(path, lines) if lines and "," in lines[0] else _rows(lines):
        try:
            indices = DailyIndices(
                float(flux), float(mean_flux), tuple(float(one.strip() or _FORECAST_AP) for one in ap)
            )
            first = date.fromisoformat(day)
            if not (30 < min(indices[:2]) <= max(indices[:2]) < 2000 and all(0 <= one <= 400 for one in indices.ap)):
                raise ValueError("F10.7 or ap is out of range")
        except ValueError as error:
            raise InputError(
                f"{path}, line {number}: {error}. Correct that line, or download the file again."
            ) from None
        for later in range(1 if ap[0].strip() else _LONGEST_MONTH_DAYS):
            days[first + timedelta(later)] = indices
    if not days:
        raise InputError(
            f"{path}: it holds no space weather. Give CelesTrak's SW-All or SW-Last5Years, as .csv or .txt."
        )
    return days


def _csv_rows(path: Path, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    reader = csv.DictReader(lines, restval="")
    if missing := [name for name in _COLUMNS if name not in (reader.fieldnames or ())]:
        raise InputError(f"{path}, line 1: there is no column {missing[0]}. Give CelesTrak's space-weather file.")
    return ((reader.line_num, [row[name] for name in _COLUMNS]) for row in reader)


def _rows(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    inside = False
    for number, line in enumerate(lines, 1):
        if line.startswith(("BEGIN ", "END ")):
            inside = line.startswith("BEGIN ")
        elif inside and line.strip():
            day = "-".join(part.zfill(2) for part in line[:10].split())
            yield number, [day, line[112:118], line[118:124], *(line[k : k + 4] for k in range(46, 78, 4))]
