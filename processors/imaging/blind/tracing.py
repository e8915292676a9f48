"""Following a candidate streak: its line, width and bow, how far it runs, its gaps, and the trails beside it."""

import math

import numpy as np
from scipy import ndimage

from ...kernels.arrays import Array
from ..calibration.background import Pixels
from ..calibration.image import CalibratedImage
from ..lines import Line
from .profiles import (
    CLIP_SIGMAS,
    along_profile,
    cross_profile,
    height_sigma,
    heights,
    median_height,
    medians,
    runs_of,
    strip,
)

_WIDEST_PX = 20.0
_PARTS = 16
_LONG_WIDTHS, _LEAST_PART_SNR = 60.0, 4.0  # for a line to be measured part by part
_GAP_SNR = 6.5  # that the streak would have had over a gap
_NEIGHBOURHOOD_PX = 40.0  # in which the Radon transform may propose only the best of parallel trails


def traced(image: CalibratedImage, residual: Pixels, line: Line) -> Line:
    """In turn: the line that fits best, the streak's width, and its extent along that line. Then likewise its bow."""
    if line.length_px > _LONG_WIDTHS * line.width_px:
        # A long candidate may run from one trail to its neighbour. A bright one can be followed from a part alone.
        third = max(_thirds(line), key=lambda part: np.percentile(heights(image.normalised, image.masked, part)[1], 20))
        if median_height(image, third) > CLIP_SIGMAS / 2:
            line = _centred(image, on_ridge(image, residual, third)) or line
    for _ in range(8):
        before = line
        line = _extended(image, residual, on_ridge(image, residual, line))
        if np.abs(line.ends_px - before.ends_px).max() < 2 and line.width_px < 1.2 * before.width_px:
            break
    for _ in range(8):
        before = line
        if (bowed := _bowed(image, line)) is None:
            break
        line = _extended(image, residual, _centred(image, bowed) or bowed)
        if np.abs(line.ends_px - before.ends_px).max() < 1:
            break
    return line


def _thirds(line: Line) -> list[Line]:
    return [line.part(k * line.length_px / 3, (k + 1) * line.length_px / 3) for k in range(3)]


def on_ridge(image: CalibratedImage, residual: Pixels, line: Line) -> Line:
    """Moved across to where the light is."""
    centred = _centred(image, line)
    if centred and centred.width_px < 1.5 * line.width_px:
        return centred
    # A bright one that seems wider may be two, with the line running from one to the other.
    line = _aligned(image, image.normalised if centred else residual, line)
    return _centred(image, line) or line


def _aligned(image: CalibratedImage, pixels: Pixels, line: Line) -> Line:
    """The best of the lines whose ends are a little to either side."""
    step_px = line.width_px / 2
    values = strip(pixels, image.masked, line, np.arange(line.length_px + 1), np.linspace(-12, 12, 25) * step_px)
    starts = np.unique(np.linspace(0, len(values), _PARTS + 1)[:-1].astype(int))
    parts = np.add.reduceat(np.where(np.isnan(values), 0.0, values), starts)
    parts = ndimage.gaussian_filter1d(parts, 2.0, mode="constant")
    offsets, share = np.arange(-6, 6.1, 0.5), (np.arange(len(parts)) + 0.5) / len(parts)
    columns = 12 + offsets[:, None, None] * (1 - share) + offsets[:, None] * share
    sums = np.interp(columns + parts.shape[1] * np.arange(len(parts)), np.arange(parts.size), parts.ravel()).sum(axis=2)
    best = np.unravel_index((sums - 1e-6 * np.hypot(offsets[:, None], offsets)).argmax(), sums.shape)
    return line.aside(offsets[list(best)] * step_px)


def _centred(image: CalibratedImage, line: Line) -> Line | None:
    """A bright streak is flat-topped once it is clipped, so its middle and width are taken from the image itself.

    None for a faint one.
    """
    across_px, spans = np.linspace(-6, 6, 49) * line.width_px, []
    values = strip(image.normalised, image.bad, line, np.linspace(0, line.length_px, 96), across_px)
    for half in (values[:48], values[48:]):
        profile = np.nan_to_num(medians(half))
        if profile[top := 20 + int(profile[20:29].argmax())] < CLIP_SIGMAS:
            return None
        while profile[max(top - 1, 0) : top + 2].max() > profile[top]:  # uphill, so not across a valley
            top = max(top - 1, 0) + int(profile[max(top - 1, 0) : top + 2].argmax())
        dark = np.flatnonzero(profile < profile[top] / 2)
        spans.append(across_px[[dark[dark < top].max(initial=0), dark[dark > top].min(initial=48)]])
    (first, second), wide_px = np.mean(spans, axis=1), float(np.diff(spans).mean()) - line.width_px / 4
    offsets_px = np.array([1.5 * first - 0.5 * second, 1.5 * second - 0.5 * first])
    return line.aside(offsets_px)._replace(width_px=min(max(wide_px / 2.355, image.psf_px), _WIDEST_PX))


def _extended(image: CalibratedImage, residual: Pixels, line: Line) -> Line:
    """The run of rows with the best SNR, found from the line's own by moving one end at a time."""
    more_px = min(max(2 * line.length_px, 100.0), math.hypot(*residual.shape))
    along_px = np.arange(-more_px, line.length_px + more_px)
    total, weight = (np.append(0, column.cumsum()) for column in along_profile(residual, image.masked, line, along_px))
    start = round(more_px)
    for _ in range(3):
        scores = (total[start + 2 :] - total[start]) / np.sqrt(weight[start + 2 :] - weight[start] + 1)
        end = start + 2 + int(scores.argmax())
        scores = (total[end] - total[: end - 1]) / np.sqrt(weight[end] - weight[: end - 1] + 1)
        start = end - 2 - int(scores[::-1].argmax())
    return line.part(along_px[start], along_px[end - 1])


def _bowed(image: CalibratedImage, line: Line) -> Line | None:
    """Through the centroids of its parts; None if it is straight, or too short or faint to tell."""
    if line.length_px < _LONG_WIDTHS * line.width_px:
        return None
    rows = min(int(line.length_px) // _PARTS, 48)
    along_px, across_px = np.linspace(0, line.length_px, _PARTS * rows), np.linspace(-4, 4, 33) * line.width_px
    values = strip(image.normalised, image.masked, line, along_px, across_px).reshape(_PARTS, rows, -1)
    parts = np.nan_to_num(medians(values.transpose(1, 0, 2).reshape(rows, -1))).reshape(_PARTS, -1)
    offsets_px = np.zeros(_PARTS)
    for _ in range(6):
        window = np.exp(-0.5 * ((across_px - offsets_px[:, None]) / line.width_px) ** 2)
        light = np.maximum((parts * window).sum(axis=1), 1e-3)
        pull_px = (parts * window * (across_px - offsets_px[:, None])).sum(axis=1) / light
        offsets_px = np.clip(offsets_px + 1.5 * pull_px, -2.5 * line.width_px, 2.5 * line.width_px)
    lit = light / (window**2).sum(axis=1) > _LEAST_PART_SNR * height_sigma(line, rows)
    lit &= np.abs(offsets_px) < 2.5 * line.width_px  # or else it has gone over to a parallel trail
    if 2 * lit.sum() < _PARTS:
        return None
    bowed = line.through(along_px.reshape(_PARTS, -1).mean(axis=1)[lit], offsets_px[lit])
    # No lens bends a line more tightly than a circle whose radius is the image's diagonal.
    return bowed if 0 < abs(bowed.bow_px) < line.length_px**2 / (8 * math.hypot(*image.bad.shape)) else None


def lit_spans_px(image: CalibratedImage, residual: Pixels, line: Line) -> Array:
    """Rows of the start and end of its parts, between gaps that are surely dark. What is masked is no gap."""
    sums, weights = along_profile(residual, image.masked, line, np.arange(line.length_px + 1))
    height = max(float(sums.sum() / max(weights.sum(), 1e-9)), 1e-3)
    rows = math.ceil(max((_GAP_SNR * height_sigma(line, 1.0) / height) ** 2, 4 * line.width_px))
    lit = np.ones(len(sums), bool)
    if rows < len(sums):
        light, seen = (ndimage.uniform_filter1d(column, rows) for column in (sums, weights))
        for start, end in runs_of((light < 0.3 * height * seen) & (seen > 0.5 * weights.max())):
            left = sums[start:end].sum() / max(weights[start:end].sum(), 1e-9)
            lit[start:end] = left > 0.1 * height + 2.5 * height_sigma(line, end - start) or end - start < 0.6 * rows
    return (runs_of(lit) - [0, 1]).astype(float)


def glow_px(image: CalibratedImage, line: Line) -> float:
    """How far from it its light still shows in a sum along it. A real PSF has far wider wings than a Gaussian."""
    across_px = np.arange(1.0, max(_NEIGHBOURHOOD_PX, 12 * line.width_px))
    sides = (cross_profile(image.normalised, image.masked, line, way * across_px) for way in (1, -1))
    return max(float(across_px[~(profile > 1.5 * sigma)].min(initial=across_px[-1])) for profile, sigma in sides)


def parallel_trails(image: CalibratedImage, line: Line) -> list[Line]:
    """Ridges beside some part of a streak, beyond a valley. A defocused streak's two horns have none so deep."""
    step_px, found = line.width_px / 2, list[tuple[float, Line]]()
    steps = math.ceil(max(_NEIGHBOURHOOD_PX / step_px, 16))
    across_px = np.linspace(-steps, steps, 2 * steps + 1) * step_px
    for part in (line, *_thirds(line)):
        profile, sigma = cross_profile(image.normalised, image.masked, part, across_px)
        profile = np.nan_to_num(profile)
        ridges = (profile == ndimage.maximum_filter1d(profile, 7)) & (profile > 4 * sigma)
        for top in np.flatnonzero(ridges).tolist():
            valley = profile[min(top, steps) : max(top, steps) + 1].min()
            if valley < 0.5 * profile[top] and all(abs(across_px[top] - at) > 2 * line.width_px for at, _ in found):
                found.append((across_px[top], part.aside(across_px[top])))
    return [trail for across, trail in found if abs(across) > 2.5 * line.width_px]
