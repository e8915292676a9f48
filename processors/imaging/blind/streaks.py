"""The blind search for streaks: each candidate is traced to its ends, tested against artefacts, and fitted."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...kernels.arrays import Array, Mask
from ...kernels.compilation import kernel
from ..calibration.background import Pixels
from ..calibration.image import CalibratedImage
from ..calibration.stars import RADIUS_PX, SNR, X, Y, mask_capsules, value_at
from ..fitting import SourceFit, axes_of, fit_streak
from ..matched_filter.empirical_null import empirical_null_of
from ..templates import correlate_arcs
from .radon import segments

_CLIP_SIGMAS = 3.0
_CANDIDATE_SNR = 5.5
_MOST_FOLLOWED_PER_MEGAPIXEL, MOST_STREAKS = 60, 100
_LEAST_WIDTHS = 10.0  # a streak's length over its sigma. Galaxies and double stars are shorter
_WIDEST_PX = 20.0
_SCINTILLATION = 0.05


class _Strip(NamedTuple):
    """The image resampled about a line: rows run along it, a pixel apart."""

    values: Array
    good: Array


def find_streaks(image: CalibratedImage, least_snr: float) -> list[SourceFit]:
    """Brightest first. Each is added to the image's mask."""
    residual, found = image.residual(_CLIP_SIGMAS), list[SourceFit]()
    spent = image.masked.copy()  # with the rejected candidates
    tries = int(_MOST_FOLLOWED_PER_MEGAPIXEL * max(residual.size / 1e6, 1))
    for candidate in segments(residual, image.psf_px, _CANDIDATE_SNR):
        ends_px = candidate[:4].reshape(2, 2)
        score, share = correlate_arcs(residual, spent, ends_px[None].copy(), image.psf_px)
        if score[0] * share[0] < 0.8 * _CANDIDATE_SNR:
            continue
        traced_px, width_px = _traced(image, residual, ends_px)
        streak = _validated(image, residual, traced_px, width_px, least_snr)
        capsule = np.array([[*ends_px.ravel(), 2 * image.psf_px]]) if streak is None else streak.capsule()
        mask_capsules(spent, capsule)
        _, y0, _, y1, reach_px = capsule[0]
        rows = slice(max(int(min(y0, y1) - reach_px), 0), max(int(max(y0, y1) + reach_px) + 1, 0))
        residual[rows][spent[rows]] = 0
        if streak is not None:
            mask_capsules(image.masked, capsule)
            found += [] if _is_artefact(image, streak, found) else [streak]
        tries -= 1
        if not tries or len(found) == MOST_STREAKS:
            break
    return sorted(found, key=lambda streak: -streak.snr)


def _strip(pixels: Pixels, masked: Mask, ends_px: Array, along_px: Array, across_px: Array) -> _Strip:
    return _Strip(*_resampled(pixels, masked, ends_px[0].copy(), axes_of(ends_px), along_px, across_px))


@kernel
def _resampled(
    pixels: Pixels, masked: Mask, origin_px: Array, axes: Array, along_px: Array, across_px: Array
) -> tuple[Array, Array]:
    values, good = np.zeros((len(along_px), len(across_px))), np.zeros((len(along_px), len(across_px)))
    for i in range(len(along_px)):
        for j in range(len(across_px)):
            x = origin_px[0] + along_px[i] * axes[0, 0] + across_px[j] * axes[1, 0]
            y = origin_px[1] + along_px[i] * axes[0, 1] + across_px[j] * axes[1, 1]
            value = value_at(pixels, x, y)
            if not (math.isnan(value) or masked[int(y + 0.5), int(x + 0.5)]):
                values[i, j], good[i, j] = value, 1.0
    return values, good


def _cross_section(across_px: Array, width_px: float) -> Array:
    return np.exp(-0.5 * (across_px / width_px) ** 2)


def _traced(image: CalibratedImage, residual: Pixels, ends_px: Array) -> tuple[Array, float]:
    """In turn: the line that fits best, the streak's width, and its extent along that line."""
    width_px, diagonal_px = image.psf_px, math.hypot(*residual.shape)
    for _ in range(8):
        before_px, narrower_px = ends_px, width_px
        ends_px, width_px = _centred(image, _aligned(image, residual, ends_px, width_px), width_px)
        length_px = math.dist(*ends_px)
        more_px = min(max(2 * length_px, 100.0), diagonal_px)
        along_px, across_px = np.arange(-more_px, length_px + more_px), np.linspace(-2, 2, 7) * width_px
        strip = _strip(residual, image.masked, ends_px, along_px, across_px)
        section = _cross_section(across_px, width_px)
        first, last = _extent(strip.values @ section, strip.good @ section**2, round(more_px), round(length_px))
        ends_px = ends_px[0] + np.outer(along_px[[first, last]], axes_of(ends_px)[0])
        if np.abs(ends_px - before_px).max() < 2 and width_px < 1.2 * narrower_px:
            break
    return ends_px, width_px


def _aligned(image: CalibratedImage, residual: Pixels, ends_px: Array, width_px: float) -> Array:
    """The best of the lines whose ends are a little to either side."""
    length_px, step_px = math.dist(*ends_px), width_px / 2
    strip = _strip(residual, image.masked, ends_px, np.arange(length_px + 1), np.linspace(-12, 12, 25) * step_px)
    starts = np.unique(np.linspace(0, len(strip.values), 17)[:-1].astype(int))
    parts = ndimage.gaussian_filter1d(np.add.reduceat(strip.values, starts), 2.0, mode="constant")
    offsets, share = np.arange(-6, 6.1, 0.5), (np.arange(len(parts)) + 0.5) / len(parts)
    columns = 12 + offsets[:, None, None] * (1 - share) + offsets[:, None] * share
    sums = np.interp(columns + parts.shape[1] * np.arange(len(parts)), np.arange(parts.size), parts.ravel()).sum(axis=2)
    best = np.unravel_index((sums - 1e-6 * np.hypot(offsets[:, None], offsets)).argmax(), sums.shape)
    return ends_px + np.outer(offsets[list(best)] * step_px, axes_of(ends_px)[1])


def _centred(image: CalibratedImage, ends_px: Array, width_px: float) -> tuple[Array, float]:
    """A bright streak is flat-topped once it is clipped, so its middle and width are taken from the image itself."""
    across_px, along_px = np.linspace(-6, 6, 49) * width_px, np.linspace(0, math.dist(*ends_px), 96)
    values = _strip(image.normalised, image.bad, ends_px, along_px, across_px).values
    profiles = [np.median(part, axis=0) for part in (values[:48], values[48:])]
    if min(profile[20:29].max() for profile in profiles) < _CLIP_SIGMAS:
        return ends_px, width_px
    spans = []
    for profile in profiles:
        top = 20 + int(profile[20:29].argmax())
        dark = np.flatnonzero(profile < profile[top] / 2)
        spans.append(across_px[[dark[dark < top].max(initial=0), dark[dark > top].min(initial=48)]])
    (left, right), wide_px = np.mean(spans, axis=1), float(np.diff(spans).mean()) - width_px / 4
    offsets = np.array([1.5 * left - 0.5 * right, 1.5 * right - 0.5 * left])
    return ends_px + np.outer(offsets, axes_of(ends_px)[1]), min(max(wide_px / 2.355, image.psf_px), _WIDEST_PX)


def _extent(sums: Array, weights: Array, start: int, count: int) -> tuple[int, int]:
    """The run of rows with the best SNR, found from a run that overlaps it by moving one end at a time."""
    total, weight = np.append(0, sums.cumsum()), np.append(0, weights.cumsum())
    end = min(start + count + 1, len(sums))
    for _ in range(3):
        scores = (total[start + 2 :] - total[start]) / np.sqrt(weight[start + 2 :] - weight[start] + 1)
        end = start + 2 + int(scores.argmax())
        scores = (total[end] - total[: end - 1]) / np.sqrt(weight[end] - weight[: end - 1] + 1)
        start = end - 2 - int(scores[::-1].argmax())
    return start, end - 1


def _validated(
    image: CalibratedImage, residual: Pixels, ends_px: Array, width_px: float, least_snr: float
) -> SourceFit | None:
    length_px, axes = math.dist(*ends_px), axes_of(ends_px)
    if length_px < _LEAST_WIDTHS * width_px:
        return None
    lines = ends_px + np.array([0, 4, -4])[:, None, None] * axes[1] * width_px
    (snr, *flanks), (share, *beside) = correlate_arcs(residual, image.masked, lines, width_px)
    if snr < least_snr or share**2 < 0.3 or min(beside) < 0.3:
        return None
    # An edge, or a band of brighter sky, is as bright on one side as on the line. Clipping would hide the contrast.
    middle = float(np.median(_heights(image.normalised, image.masked, ends_px, width_px)))
    if bright := middle > 2 * _CLIP_SIGMAS:
        flanks = [
            snr * np.median(_heights(image.normalised, image.masked, line, width_px)) / middle for line in lines[1:]
        ]
    if snr - max(np.mean(flanks), 0.0) < least_snr or max(flanks) > 0.5 * snr:
        return None
    # A row of faint stars has its light in a few places.
    heights = _heights(residual, image.masked, ends_px, width_px)
    if len(heights) < 4 or np.median(heights) < 0.7 * heights.mean():
        return None
    # Nor is it rare in a crowded field. A clumpy one is judged against all the stars, and not only the faint.
    clumpy = _is_clumpy(image, ends_px, width_px)
    if clumpy or not bright:
        others = (image.bad if clumpy else image.masked).copy()
        mask_capsules(others, np.array([[*ends_px.ravel(), 4 * width_px]]))
        null = empirical_null_of(image.psf_filtered, others, width_px)
        if null.gaussian_equivalent(np.array(snr), length_px * share**2) < least_snr:
            return None
    streak = _fitted(image, ends_px, width_px, middle, snr)
    least_widths = _LEAST_WIDTHS * (1 + 3 * image.masked[::4, ::4].mean())  # three stars may touch, in a crowd
    return streak if streak.width_px < min(streak.length_px / least_widths, 2.5 * width_px) else None


def _is_clumpy(image: CalibratedImage, ends_px: Array, width_px: float) -> bool:
    """Whether its ridge rises and falls by more than noise and scintillation account for."""
    along_px = np.arange(2.5 * width_px, math.dist(*ends_px) - 2.5 * width_px)
    strip = _strip(image.psf_filtered, image.masked, ends_px, along_px, np.zeros(1))
    ridge = strip.values[strip.good > 0]
    if len(ridge) < _LEAST_WIDTHS * width_px:  # too short to tell
        return True
    return bool(ridge.var() > 1 + 3 * math.sqrt(5 * image.psf_px / len(ridge)) + (_SCINTILLATION * ridge.mean()) ** 2)


def _heights(pixels: Pixels, masked: Mask, ends_px: Array, width_px: float) -> Array:
    """The height of a streak, piece by piece."""
    length_px, across_px = math.dist(*ends_px), np.linspace(-2, 2, 7) * width_px
    strip = _strip(pixels, masked, ends_px, np.arange(length_px), across_px)
    section, starts = _cross_section(across_px, width_px), np.arange(0, length_px - 1, 2.5 * width_px).astype(int)
    sums, weights = np.add.reduceat(strip.values @ section, starts), np.add.reduceat(strip.good @ section**2, starts)
    return (sums / np.maximum(weights, 1e-9))[weights >= 0.5 * weights.max()]


def _fitted(image: CalibratedImage, ends_px: Array, width_px: float, height: float, snr: float) -> SourceFit:
    """A peak that is hardly brighter than the streak may be a knot of its own, so it is unmasked."""
    axes, length_px = axes_of(ends_px), math.dist(*ends_px)
    level = height * 2 * math.sqrt(math.pi) * image.psf_px * width_px / math.hypot(image.psf_px, width_px)
    on_line = np.abs((image.peaks[:, [X, Y]] - ends_px[0]) @ axes[1]) < 1.5 * width_px
    knots = image.peaks[on_line & (image.peaks[:, SNR] < 1.3 * level + 3.5)]
    shown = np.zeros_like(image.masked)
    mask_capsules(shown, np.ascontiguousarray(knots[:, [X, Y, X, Y, RADIUS_PX]]))
    masked, more_px = image.bad | (image.masked & ~shown), max(shown.shape)
    if height > 2 * _CLIP_SIGMAS:  # it outshines most stars too
        masked &= image.bad | (image.normalised > 2 * height)

    # With its height known, each end is where the rows beyond stop being nearer to that than to the sky.
    along_px, across_px = np.arange(-more_px, length_px + more_px), np.linspace(-2, 2, 7) * width_px
    strip, section = _strip(image.normalised, masked, ends_px, along_px, across_px), _cross_section(across_px, width_px)
    weights = strip.good @ section**2
    gains = np.minimum(strip.values @ section - 0.4 * height * weights, (0.6 * height + 2) * weights).cumsum()
    middle = len(gains) // 2
    first, last = middle - 1 - gains[middle - 1 :: -1].argmin(), middle + gains[middle:].argmax()
    streak = fit_streak(
        image.normalised, masked, ends_px[0] + np.outer(along_px[[first, last]] + 0.5, axes[0]), width_px
    )
    return streak._replace(snr=max(snr, streak.snr))


def _is_artefact(image: CalibratedImage, streak: SourceFit, found: list[SourceFit]) -> bool:
    """A bad row or column, a star's spike or bleed, a star's trail, or the fringe of a brighter streak."""
    axes, length_px = axes_of(streak.ends_px), streak.length_px
    on_axis = np.abs(axes[0]).min() * length_px < 1.5
    if streak.width_px < (0.7 if on_axis else 0.45) * image.psf_px:
        return True
    along, across = axes @ (image.peaks[:, [X, Y]] - streak.middle_px).T
    reach_px = image.peaks[:, RADIUS_PX]
    rooted = (np.abs(across) < 2 * image.psf_px) & (np.abs(along) < length_px / 2 + 1.5 * reach_px)
    if (rooted & (reach_px > 6 * image.psf_px) & (length_px < (8 if on_axis else 4) * reach_px)).any():
        return True
    if image.trail_px is not None:
        along_px, across_px = np.abs(axes @ image.trail_px)
        if across_px < 0.1 * along_px + image.psf_px and length_px < 2.2 * along_px:
            return True
    for other in found:
        along, across = np.abs(axes_of(other.ends_px) @ (streak.ends_px - other.middle_px).T)
        if across.max() < 8 * other.width_px and along.min() < other.length_px / 2 + 8 * other.width_px:
            return True
    return False
