"""The image resampled about a line, and its light along that line and across it."""

import math

import numpy as np

from ...kernels.arrays import Array, Index, Mask
from ...kernels.compilation import kernel
from ..calibration.background import Pixels
from ..calibration.image import CalibratedImage
from ..calibration.stars import value_at
from ..lines import Line, axes_of

CLIP_SIGMAS = 3.0  # of the residual image, so that no few pixels can pass for a streak
_SECTION_WIDTHS = np.linspace(-2, 2, 7)
_SECTION = np.exp(-0.5 * _SECTION_WIDTHS**2)
_MOST_ROWS = 128


def strip(pixels: Pixels, masked: Mask, line: Line, along_px: Array, across_px: Array) -> Array:
    """Rows run along the line. NaN where a pixel is masked, or off the image."""
    return _resampled(pixels, masked, line.points_px(along_px), axes_of(line.ends_px)[1].copy(), across_px)


@kernel
def _resampled(pixels: Pixels, masked: Mask, points_px: Array, across: Array, across_px: Array) -> Array:
    values = np.empty((len(points_px), len(across_px)))
    for i in range(len(points_px)):
        for j in range(len(across_px)):
            x, y = points_px[i, 0] + across_px[j] * across[0], points_px[i, 1] + across_px[j] * across[1]
            value = value_at(pixels, x, y)
            values[i, j] = math.nan if math.isnan(value) or masked[int(y + 0.5), int(x + 0.5)] else value
    return values


def along_profile(pixels: Pixels, masked: Mask, line: Line, along_px: Array) -> tuple[Array, Array]:
    """Sums and weights, whose ratio over any rows is the height of the streak there."""
    values = strip(pixels, masked, line, along_px, _SECTION_WIDTHS * line.width_px)
    good = ~np.isnan(values)
    return np.where(good, values, 0.0) @ _SECTION, good @ _SECTION**2


def heights(pixels: Pixels, masked: Mask, line: Line) -> tuple[Array, Array]:
    """Places along a streak, a spot's width apart, and its height at each. Those mostly masked are left out."""
    sums, weights = along_profile(pixels, masked, line, np.arange(max(line.length_px, 2.0)))
    starts = np.arange(0, len(sums) - 1, 2.5 * line.width_px).astype(int)
    sums, weights = np.add.reduceat(sums, starts), np.add.reduceat(weights, starts)
    kept = weights >= 0.5 * weights.max()
    return starts[kept] + 1.25 * line.width_px, sums[kept] / np.maximum(weights[kept], 1e-9)


def median_height(image: CalibratedImage, line: Line) -> float:
    return float(np.median(heights(image.normalised, image.masked, line)[1]))


def height_sigma(line: Line, length_px: float) -> float:
    """The noise of a median height over so long a part."""
    return 1.25 / math.sqrt(math.sqrt(math.pi) * line.width_px * max(length_px, 1.0))


def cross_profile(pixels: Pixels, masked: Mask, line: Line, across_px: Array) -> tuple[Array, float]:
    """The median along the line at each offset, or NaN where little is to be seen; and its noise."""
    along_px = np.linspace(0, line.length_px, min(math.ceil(line.length_px) + 1, _MOST_ROWS))
    return medians(strip(pixels, masked, line, along_px, across_px)), 1.25 / math.sqrt(len(along_px))


def medians(values: Array) -> Array:
    """Of each column, without its NaNs; NaN if it has little else. `nanmedian` is far slower, and warns."""
    counts, ordered, columns = (~np.isnan(values)).sum(axis=0), np.sort(values, axis=0), np.arange(values.shape[1])
    middle = (ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2
    return np.where(4 * counts > len(values), middle, np.nan)


def runs_of(lit: Mask) -> Index:
    """Rows of the start of each run, and the place after its end."""
    return np.flatnonzero(np.diff(lit, prepend=False, append=False)).reshape(-1, 2)
