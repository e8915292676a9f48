"""Solar and geomagnetic indices, by day."""

from collections.abc import Mapping
from datetime import date
from typing import NamedTuple


class DailyIndices(NamedTuple):
    flux: float  # F10.7 as observed, in solar flux units
    mean_flux: float  # over the 81 days about it
    ap: tuple[float, ...]  # for each three hours from midnight


SpaceWeather = Mapping[date, DailyIndices]
