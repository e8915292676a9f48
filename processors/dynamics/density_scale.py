"""The air's density over that of the tables, by height and time. A storm raises it for all objects at once."""

from typing import NamedTuple

import numpy as np

from ..astro.constants import EARTH_RADIUS_KM, HOUR_S
from ..astro.elements import EX, EY, MEAN_MOTION, Six, semi_major_axis_km, six
from ..kernels.arrays import Array
from ..kernels.compilation import inner, kernel

BAND_HEIGHTS_KM = np.array([200.0, 350.0, 500.0, 700.0, 1000.0])
BIN_S = 3 * HOUR_S


class DensityScale(NamedTuple):
    """By band and bin. Before the first bin and after the last, those hold."""

    first_bin: int
    scale: Array
    once: Array  # the integral of the scale less one, up to the bin's start
    twice: Array


@kernel
def density_scale(first_bin: int, scale: Array) -> DensityScale:
    once, twice = np.zeros(scale.shape), np.zeros(scale.shape)
    for band in range(len(scale)):
        for k in range(1, scale.shape[1]):
            once[band, k] = once[band, k - 1] + (scale[band, k - 1] - 1) * BIN_S
            twice[band, k] = twice[band, k - 1] + (once[band, k - 1] + once[band, k]) * BIN_S / 2
    return DensityScale(first_bin, scale, once, twice)


UNSCALED = DensityScale(0, np.ones((len(BAND_HEIGHTS_KM), 1)), *np.zeros((2, len(BAND_HEIGHTS_KM), 1)))


@inner
def band_of(mean: Six) -> tuple[int, float]:
    """The band at or below an orbit's perigee, and the share of the next."""
    eccentricity = (mean[EX] ** 2 + mean[EY] ** 2) ** 0.5
    height_km, band = semi_major_axis_km(mean[MEAN_MOTION]) * (1 - eccentricity) - EARTH_RADIUS_KM, 0
    while band < len(BAND_HEIGHTS_KM) - 2 and height_km > BAND_HEIGHTS_KM[band + 1]:
        band += 1
    share = (height_km - BAND_HEIGHTS_KM[band]) / (BAND_HEIGHTS_KM[band + 1] - BAND_HEIGHTS_KM[band])
    return band, min(max(share, 0.0), 1.0)


@inner
def _at(density: DensityScale, band: int, share: float, time_s: float) -> tuple[float, float, float]:
    k = min(max(int(time_s // BIN_S) - density.first_bin, 0), density.scale.shape[1] - 1)
    since_s = time_s - (density.first_bin + k) * BIN_S
    excess = density.scale[band, k] * (1 - share) + density.scale[band + 1, k] * share - 1
    once = density.once[band, k] * (1 - share) + density.once[band + 1, k] * share
    twice = density.twice[band, k] * (1 - share) + density.twice[band + 1, k] * share
    return 1 + excess, once + excess * since_s, twice + (once + excess * since_s / 2) * since_s


@inner
def scale_integrals(density: DensityScale, mean: Six, start_s: float, end_s: float) -> tuple[float, float]:
    """Of the scale over a gap, once and twice."""
    band, share = band_of(mean)
    before, after, gap_s = _at(density, band, share, start_s), _at(density, band, share, end_s), end_s - start_s
    return gap_s + after[1] - before[1], gap_s**2 / 2 + after[2] - before[2] - before[1] * gap_s


@inner
def scale_at(density: DensityScale, mean: Six, time_s: float) -> float:
    band, share = band_of(mean)
    return _at(density, band, share, time_s)[0]


@kernel
def scales_at(density: DensityScale, mean: Array, time_s: Array) -> Array:
    scales = np.empty(len(mean))
    for i in range(len(mean)):
        scales[i] = scale_at(density, six(mean[i]), time_s[i])
    return scales
