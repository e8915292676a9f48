"""Where a streak ends, and how sure that is. Only a sharp end is the shutter's: a trail may fade, or meet a star."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.special import ndtr

from ...kernels.arrays import Mask
from ..calibration.image import CalibratedImage
from ..calibration.stars import RADIUS_PX, SNR, X, Y, mask_capsules
from ..fitting import SourceFit, fit_streak
from ..lines import Line
from .profiles import CLIP_SIGMAS, along_profile, height_sigma, heights, median_height, runs_of, strip

_WINDOW_WIDTHS = 12.0  # over which a trail's local height is taken
_SHARP_DROP = 0.1  # of its height: with less than this beyond an end, it is the wings of the PSF that go on
_FADED, _FADED_SIGMAS = 0.4, 2.5  # of its greatest height, and of the noise
_STILL_FADING = 0.6  # of its height a little before
_BEYOND_SNR = 7.0
_STAR_CHI2 = 25.0  # what a star at an end must gain


def fitted(image: CalibratedImage, line: Line, room_px: tuple[float, float], beside: Sequence[Line]) -> SourceFit:
    """The ends are sought no further than `room_px` before and after the line. The trails `beside` it are masked."""
    height = median_height(image, line)
    masked, backward = _mask_without_knots(image, line, height), Line(line.ends_px[::-1], line.width_px, -line.bow_px)
    start_px = line.length_px - _end_px(image, masked, backward, height, room_px[0])
    line = line.part(start_px, max(_end_px(image, masked, line, height, room_px[1]), start_px + 1))
    for other in beside:
        apart_px = float(line.coordinates_px(other.ends_px)[1].mean())
        mask_capsules(masked, line.aside(apart_px).capsules(0.6 * abs(apart_px)))
    margin_px = min(2 * line.width_px, line.length_px / 4)
    along_px, own = heights(image.normalised, masked, line.part(margin_px, line.length_px - margin_px))
    # A running median follows a flare or a fade, and passes over a star.
    rows = max(5, round((10 * height_sigma(line, 2.5 * line.width_px) / max(height, 0.01)) ** 2) | 1)
    brightness = np.ones(len(own))
    if 2 * rows < len(own):
        brightness = np.pad(np.median(sliding_window_view(own, rows), axis=1), rows // 2, "edge").clip(0.01)
    streak = fit_streak(
        image.normalised, masked, line, brightness=(along_px + margin_px, brightness / brightness.mean())
    )
    for room in reversed(room_px):
        streak = (streak if streak.cut[1] else _with_doubts(image, masked, streak, room)).reversed()
    return streak


def _mask_without_knots(image: CalibratedImage, line: Line, height: float) -> Mask:
    """A peak that is hardly brighter than the streak may be a knot of its own, so it is unmasked."""
    level = height * 2 * math.sqrt(math.pi) * image.psf_px * line.width_px / math.hypot(image.psf_px, line.width_px)
    on_line = np.abs(line.coordinates_px(image.peaks[:, [X, Y]])[1]) < 1.5 * line.width_px
    knots = image.peaks[on_line & (image.peaks[:, SNR] < 1.3 * level + 3.5)]
    shown = np.zeros_like(image.masked)
    mask_capsules(shown, np.ascontiguousarray(knots[:, [X, Y, X, Y, RADIUS_PX]]))
    masked = image.bad | (image.masked & ~shown)
    if height > 2 * CLIP_SIGMAS:  # it outshines most stars too
        masked &= image.bad | (image.normalised > 2 * height)
    return masked


def _end_px(image: CalibratedImage, masked: Mask, line: Line, height: float, room_px: float) -> float:
    """Where the rows beyond stop being nearer to the streak's height than to the sky; again, if it goes on fainter."""
    along_px = np.arange(line.length_px / 2, line.length_px + min(room_px, max(masked.shape)) + 1)
    end, level, window_px = 0, height, _WINDOW_WIDTHS * line.width_px
    for _ in range(6):
        sums, weights = along_profile(image.normalised, masked, line, along_px[end:])
        gains = np.minimum(sums - 0.4 * level * weights, (0.6 * level + 2) * weights).cumsum()
        more = int(gains.argmax())
        if level < height and median_height(image, line.part(along_px[end], along_px[end + more] + 1)) < 0.6 * level:
            break  # it is a row of faint stars that goes on
        end += more
        start_px = along_px[end] + 2.5 * line.width_px
        if start_px + window_px > along_px[-1] or line.length_px < 2 * window_px:
            break
        beyond = line.part(start_px, start_px + window_px)
        ridge, *flanks = (median_height(image, beyond.aside(widths * line.width_px)) for widths in (0, 4, -4))
        if ridge < max(4 * height_sigma(line, window_px), _SHARP_DROP * level, 2 * min(flanks)):
            break
        level, masked = ridge, _mask_without_knots(image, line, ridge)
    return float(along_px[end]) + 0.5


def _with_doubts(image: CalibratedImage, masked: Mask, streak: SourceFit, room_px: float) -> SourceFit:
    """About its last end."""
    line, length_px = streak.line, streak.length_px
    along_px, own = heights(image.normalised, masked, line)
    window_px = _WINDOW_WIDTHS * line.width_px
    last, before = (float(np.median(own[along_px >= along_px[-1] - k * window_px][:5])) for k in (1, 2.5))
    greatest = max(float(np.median(part)) for part in np.array_split(own, max(min(len(own) // 4, 6), 1)))
    sigma = height_sigma(line, window_px)
    sinking = last < 5 * sigma or last < min(_STILL_FADING * before, _FADED_SIGMAS)
    # A flare is a part of a trail that may be far fainter, and an even trail goes on as it was or not at all.
    faintest = 1.0 if last < _STILL_FADING * greatest else math.inf
    beyond_px = _light_beyond_px(image, line, min(last, streak.height, faintest), room_px)
    if sinking and last < min(_FADED * greatest, greatest - 6 * sigma):
        beyond_px = max(beyond_px, length_px)  # it sank into the noise, and may go on for as long again
    if beyond_px:
        return streak.with_last_end(0.0, beyond_px / 2)
    if length_px > 1.5 * window_px and (overrun_px := _overrun_px(image, line)):
        return streak.with_last_end(-overrun_px, math.hypot(1.5 * line.width_px, overrun_px / 3))
    weights = along_profile(image.normalised, masked, line, np.arange(length_px))[1]
    if len(hidden := runs_of(weights < 0.3 * weights.max())) and hidden[-1, 1] > length_px - 5 * line.width_px:
        behind_px = length_px - float(hidden[-1, 0])  # so little light beyond a masked star may be that star's own
        return streak.with_last_end(-behind_px / 2, behind_px / 3)
    # A trail that is lost here and there may have been lost when the shutter moved.
    smooth = ndimage.median_filter(own, 5)
    lost = runs_of(smooth < min(greatest - 5 * sigma, max(3 * sigma, _SHARP_DROP * greatest)))
    dips = lost[lost[:, 0] > np.argmax(smooth > _FADED * greatest)]  # a fade at the other end is none
    streak = streak.with_last_end(0.0, 2.5 * line.width_px * float(np.diff(dips).max(initial=0)) * (len(lost) > 1))
    # The end is put where the light is half of its height, and that height twinkles, or is changing.
    scatter = 1.05 * float(np.median(np.abs(np.diff(own)))) if len(own) > 1 else 0.0
    twinkle = math.sqrt(max(scatter**2 - height_sigma(line, 2.5 * line.width_px) ** 2, 0.0))
    change = max(greatest - last - 4 * sigma, 0.0) / 3
    return streak.with_last_end(0.0, 2.5 * line.width_px * min(math.hypot(twinkle, change) / max(last, 1.0), 2.0))


def _light_beyond_px(image: CalibratedImage, line: Line, height: float, room_px: float) -> float:
    """How far beyond its last end a trail of about this height shows again, after a dim stretch; or zero."""
    start_px = line.length_px + 4 * line.width_px
    along_px = np.arange(start_px, start_px + max(min(room_px - 4 * line.width_px, 4 * line.length_px), 1.0))
    most = max(height, 1.0) * math.sqrt(math.pi) * 1.5  # so that a few stars cannot make up the sum
    (sums, weights), *flanks = (
        along_profile(image.normalised, image.masked, line.aside(widths * line.width_px), along_px)
        for widths in (0, 4, -4)
    )
    sky = sum(np.clip(flank[0], -most, most) for flank in flanks) / 2
    light, seen = (np.clip(sums, -most, most) - sky * (weights > 0)).cumsum(), weights.cumsum() + 1
    scores = np.where(light > _FADED * height * seen, light / np.sqrt(seen), 0.0)
    best = int(scores.argmax())
    lit = scores[best] > _BEYOND_SNR and best > _WINDOW_WIDTHS * line.width_px
    return float(along_px[best] - line.length_px) if lit else 0.0


def _overrun_px(image: CalibratedImage, line: Line) -> float:
    """How far its last end has run on to a star: by fitting an end with a star near it, against an end alone."""
    step_px = line.width_px / 2
    along, across = np.arange(-32, 11) / 2, np.arange(-8, 9) / 2  # in widths, from the end
    values = strip(image.normalised, image.bad, line, line.length_px + along * line.width_px, across * line.width_px)
    good, values, inner = ~np.isnan(values), np.nan_to_num(values), along < -9
    if good[inner].mean() < 0.7:
        return 0.0
    section = np.median(values[inner], axis=0)  # its own, which has the wings that a Gaussian lacks
    ends = np.arange(-32, 5) / 4
    errors = (values - ndtr(ends[:, None] - along)[:, :, None] * section) * good
    alone = (errors**2).sum(axis=(1, 2))
    # Samples closer than a pixel share their noise, and a real trail twinkles.
    unit = max(1 / step_px**2, 1.0) * max(float(np.mean(errors[0, inner] ** 2)), 1.0)
    if alone.min() < good.sum() + _STAR_CHI2 * unit:
        return 0.0
    # What a star at each place would explain; its slopes stand for the places in between.
    spot = image.psf_px / step_px
    light, *slopes = (
        ndimage.gaussian_filter(errors, spot, order, mode="constant", axes=(1, 2)) for order in ((0, 0), (1, 0), (0, 1))
    )
    gains = light**2 + np.minimum(2 * spot**2 * (slopes[0] ** 2 + slopes[1] ** 2), 0.1 * light**2)
    with_star = alone - 4 * math.pi * spot**2 * np.where(light > 0, gains, 0.0)[:, ~inner].max(axis=(1, 2))
    if alone.min() - with_star.min() < max(_STAR_CHI2 * unit, 0.5 * alone.min()):
        return 0.0
    return max(-float(ends[with_star.argmin()]) * line.width_px, 0.01)
