"""The density scale that measured or forecast solar and geomagnetic indices give, before any track has measured it."""

from datetime import date, timedelta

import numpy as np

from ...schemas.space_weather import SpaceWeather
from ..astro.constants import DAY_S
from ..kernels.arrays import Array
from .density_scale import BAND_HEIGHTS_KM, BIN_S, DensityScale, density_scale
from .thermosphere import USUAL_AP, log_densities, usual_solar_flux

_BINS_A_DAY = round(DAY_S / BIN_S)
_HEATING_BINS = 3  # the air answers to the geomagnetic activity of so many bins


class WeatherScale:
    """Days that the indices do not cover have a scale of one."""

    def __init__(self, weather: SpaceWeather) -> None:
        self._weather, self._bins = weather, dict[int, Array]()
        self._last: DensityScale | None = None

    def over(self, first_bin: int, bins: int) -> DensityScale:
        if self._last is None or self._last.first_bin != first_bin:
            wanted = range(first_bin, first_bin + bins)
            self._bins = {k: self._bins[k] if k in self._bins else self._scale(k) for k in wanted}
            self._last = density_scale(first_bin, np.column_stack(list(self._bins.values())))
        return self._last

    def _scale(self, number: int) -> Array:
        day, part = divmod(number + _BINS_A_DAY // 2, _BINS_A_DAY)  # J2000 is a noon
        today = self._weather.get(when := date(2000, 1, 1) + timedelta(day))
        if today is None:
            return np.ones(len(BAND_HEIGHTS_KM))
        yesterday, usual = self._weather.get(when - timedelta(1), today), usual_solar_flux(day)
        ap = float(np.mean([*yesterday.ap, *today.ap[: part + 1]][-_HEATING_BINS:]))
        real = log_densities(day, BAND_HEIGHTS_KM, yesterday.flux, today.mean_flux, ap)[0]
        return np.exp(real - log_densities(day, BAND_HEIGHTS_KM, usual, usual, USUAL_AP)[0]).mean(axis=1)
