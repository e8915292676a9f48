"""The sky and the detector taken out of an image, which leaves it in units of its noise."""

import math

import numpy as np
import sep
from numpy.typing import NDArray
from scipy import ndimage

from ...kernels.arrays import Mask
from ...kernels.compilation import kernel

Pixels = NDArray[np.float32]
_BOX_PX = 64
_SKY_SIGMAS = 3.0  # a pixel further from the sky than this is not used to find it
_PARTS = 8  # of a row or column. The median of their means is hardly moved by a streak along some of it
_PART_SIGMAS = 3.5  # of a part's mean
_BLANK_RUN = 32
_SHARP = 0.15  # no lens puts so little of a pixel's light in both of its neighbours
_SHARP_IN_COLOUR = 0.05  # unless they are behind another filter
_BAYER_PLANES = [np.s_[y::2, x::2] for y in (0, 1) for x in (0, 1)]


def normalise(pixels: Pixels, saturation: float) -> tuple[Pixels, Mask, Pixels]:
    """The image less its background over its noise; the pixels that hold no measurement; and the noise, in counts.

    Both maps are made from every other row and column, which is plenty, and `level` takes out what that leaves.
    """
    bad = _bad_pixels(pixels)
    thin, unused = pixels[::2, ::2].copy(), bad[::2, ::2].copy()
    step = 1 + math.isqrt(thin.size) // 100
    sample = thin[::step, ::step][~unused[::step, ::step]]
    if not len(sample) or not sample.std(dtype=np.float64) > 0:
        return np.zeros_like(pixels), np.ones_like(bad), np.ones_like(thin)
    # sep works in single precision, so it is given numbers near one.
    low, middle, high = np.percentile(sample, [16, 50, 84]).tolist()
    unit = (high - low) / 2 or float(sample.std(dtype=np.float64))
    thin[unused] = middle
    thin -= middle
    thin /= unit
    sky = sep.Background(thin, mask=unused, bw=_BOX_PX // 2, bh=_BOX_PX // 2)
    noise = np.maximum(sky.rms(), max(0.5 * sky.globalrms, 1e-6)) * unit
    full = saturation if middle + 10 * unit < saturation else math.inf  # or else the header is wrong
    return _subtract_and_scale(pixels, bad, middle, sky.back() * unit, noise, float(full)), bad, noise


def normalise_colours(pixels: Pixels, saturation: float) -> tuple[Pixels, Mask, Pixels]:
    """The same for a Bayer mosaic, each of whose four planes has a sky and a noise of its own."""
    normalised, bad, variances = np.empty_like(pixels), np.empty(pixels.shape, bool), []
    for plane in _BAYER_PLANES:
        normalised[plane], bad[plane], noise = normalise(np.ascontiguousarray(pixels[plane]), saturation)
        variances.append(noise[: (len(pixels) + 2) // 4, : (pixels.shape[1] + 2) // 4] ** 2)
    return normalised, bad, np.sqrt(np.mean(variances, axis=0)).repeat(2, axis=0).repeat(2, axis=1)


def looks_like_mosaic(pixels: Pixels) -> bool:
    """Whether the four planes' skies differ by more than their noise, as in a raw frame whose header does not say."""
    step = 1 + math.isqrt(pixels.size) // 80
    samples = [pixels[plane][::step, ::step] for plane in _BAYER_PLANES]
    samples = [np.sort(sample[np.isfinite(sample)]) for sample in samples]
    if min(map(len, samples)) < 200:
        return False
    low, middle = np.array([sample[[len(sample) // 6, len(sample) // 2]] for sample in samples]).T
    return bool(np.ptp(middle) > (middle - low).min() > 0)


@kernel
def _subtract_and_scale(pixels: Pixels, bad: Mask, middle: float, sky: Pixels, noise: Pixels, full: float) -> Pixels:
    """A saturated pixel is made bright enough to be masked as a star."""
    normalised, floor, gain = np.empty_like(pixels), np.empty_like(pixels[0]), np.empty_like(pixels[0])
    most, bright = np.float32(1e6), np.float32(10)
    for y in range(len(pixels)):
        for x in range(0 if y % 2 else len(floor)):
            floor[x], gain[x] = middle + sky[y >> 1, x >> 1], 1 / noise[y >> 1, x >> 1]
        for x in range(len(floor)):
            value = min(max((pixels[y, x] - floor[x]) * gain[x], bright if pixels[y, x] >= full else -most), most)
            normalised[y, x] = np.float32(0) if bad[y, x] else value
    return normalised


def level(normalised: Pixels, masked: Mask) -> None:
    """Take out, in place, the offsets of rows and columns, and what sep's estimate of the mode has left.

    That estimate jumps by a fraction of a count where the noise is a few counts, which a long streak's filter sees.
    """
    for axis, side in enumerate(normalised.shape):
        if side >= 16 * _PARTS:
            part = -(-side // _PARTS)
            sums, counts = _sky_sums(normalised, masked, *((1, part) if axis else (part, 1)))
            means = np.where(counts > 4, sums / np.maximum(counts, 1), 0.0)
            middle = np.sort(means, axis).take([_PARTS // 2 - 1, _PARTS // 2], axis)
            offsets, brightest = middle.mean(axis, keepdims=True), means.max(axis, keepdims=True)
            # Raising a column that is dark over only a part of its length would make a streak of the rest.
            partly_dark = np.minimum(brightest, 0) - offsets > _PART_SIGMAS / math.sqrt(part)
            normalised -= np.where(partly_dark, np.minimum(brightest, 0), offsets).astype(np.float32)
    sums, counts = _sky_sums(normalised, masked, _BOX_PX // 2, _BOX_PX // 2)
    down, across = (_smoothing(side, boxes) for side, boxes in zip(normalised.shape, sums.shape, strict=True))
    means = ndimage.median_filter(sums / np.maximum(counts, _BOX_PX), 3, mode="nearest").astype(np.float32)
    rows = means @ across.T
    for top in range(0, len(normalised), _BOX_PX):  # in bands, which stay in the cache
        normalised[top : top + _BOX_PX] -= down[top : top + _BOX_PX] @ rows


def _smoothing(side: int, boxes: int) -> Pixels:
    """The weights of the boxes at each pixel."""
    weights = np.exp(-np.minimum(((np.arange(side)[:, None] + 0.5) / (_BOX_PX // 2) - 0.5 - np.arange(boxes)) ** 2, 30))
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


@kernel
def _sky_sums(
    normalised: Pixels, masked: Mask, down: int, across: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    height, width = normalised.shape
    sums = np.zeros(((height + down - 1) // down, (width + across - 1) // across))
    counts, row_sums, row_counts = np.zeros(sums.shape), np.zeros(width, np.float32), np.zeros(width, np.float32)
    for y in range(height):
        for x in range(width):
            used = np.float32(not masked[y, x])
            row_sums[x] += used * min(max(normalised[y, x], np.float32(-_SKY_SIGMAS)), np.float32(_SKY_SIGMAS))
            row_counts[x] += used
        if (y + 1) % down == 0 or y + 1 == height:
            for box in range(sums.shape[1]):
                total = count = 0.0
                for x in range(box * across, min((box + 1) * across, width)):
                    total, count = total + row_sums[x], count + row_counts[x]
                    row_sums[x] = row_counts[x] = 0
                sums[y // down, box], counts[y // down, box] = total, count
    return sums, counts


@kernel
def _bad_pixels(pixels: Pixels) -> Mask:
    """Those that are no number, and long runs of exact zeros, which are the padding of a mosaic or a warp."""
    bad = np.empty(pixels.shape, np.bool_)
    for y in range(len(pixels)):
        zeros = run = 0
        for x in range(pixels.shape[1]):
            bad[y, x] = not abs(pixels[y, x]) < 1e30
            zeros += pixels[y, x] == 0
        for x in range(pixels.shape[1] if zeros >= _BLANK_RUN else 0):
            run = run + 1 if pixels[y, x] == 0 else 0
            if run >= _BLANK_RUN:
                for back in range(run if run == _BLANK_RUN else 1):
                    bad[y, x - back] = True
    return bad


@kernel
def mark_defects(normalised: Pixels, bad: Mask, colour_mosaic: bool) -> None:
    """Hot and cold pixels and cosmic rays. Each is marked, and given its neighbours' value so that stars stay whole."""
    height, width = normalised.shape
    for y in range(height):
        above, below = abs(y - 1), y + 1 if y + 1 < height else y - 1
        for x in range(width):
            value = normalised[y, x]
            if abs(value) > 4.5:
                left, right = abs(x - 1), x + 1 if x + 1 < width else x - 1
                beside = (
                    min(normalised[y, left] + normalised[y, right], normalised[above, x] + normalised[below, x]) / 2
                )
                if value < 0 or beside < (_SHARP_IN_COLOUR if colour_mosaic else _SHARP) * value:
                    bad[y, x], normalised[y, x] = True, max(beside, 0.0)


def excess_noise(normalised: Pixels, masked: Mask) -> float:
    """How much noisier a sum of pixels is than if they were independent, as faint stars and resampling make it."""
    sums, counts = _sky_sums(normalised, masked, 6, 6)
    scores = (sums / np.sqrt(np.maximum(counts, 1)))[counts >= 24]
    if len(scores) < 30:
        return 1.0
    sigma = 1.4826 * float(np.median(np.abs(scores - np.median(scores))))
    return max(sigma * (1 - 2 / math.sqrt(len(scores))), 1.0)
