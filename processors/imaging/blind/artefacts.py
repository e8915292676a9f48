"""Things that are long and thin, and are no object's trail: those of the detector, of the optics, and of the sky."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..calibration.image import CalibratedImage
from ..calibration.stars import HWHM_PX, RADIUS_PX, SNR, X, Y
from ..fitting import SourceFit
from ..lines import Line, axes_of
from .profiles import along_profile, cross_profile, height_sigma, heights, median_height, medians, runs_of, strip

_STEP_OF_HEIGHT = 0.15  # between the skies on the two sides of an edge
_STAR_OVER_SPIKE = 10.0  # in height, at the least
_GALAXY_OVER_PSF, _FLATTEST_GALAXY = 1.25, 25.0  # its width; and its axis ratio, at half of its height
_STREAK_OVER_GLOW, _GLOW_PX = 30.0, 64.0  # the background's map follows a bright streak over one of its boxes


def is_artefact(
    image: CalibratedImage, streak: SourceFit, others: Sequence[SourceFit], group: Sequence[SourceFit] = ()
) -> bool:
    """`others` are the streaks that were found before it, artefacts among them. `group` were found with it."""
    line = streak.line
    on_axis = float(np.abs(axes_of(line.ends_px)[0]).min()) * line.length_px < 1.5
    return (
        streak.width_px < (0.7 if on_axis else 0.45) * image.psf_px  # a bad row or column, or a cosmic ray
        or _is_star_trail(image, line)
        or is_covered(line, others)
        or any(_is_glow(streak, other) for other in others)
        or _is_edge(image, line, any(_flanks(other, streak) for other in group if other is not streak))
        or (on_axis and _is_bleed(image, line))
        or _is_spike(image, streak, on_axis)
        or _is_galaxy(image, line)
    )


def _is_star_trail(image: CalibratedImage, line: Line) -> bool:
    if image.trail_px is None:
        return False
    along_px, across_px = np.abs(axes_of(line.ends_px) @ image.trail_px)
    return bool(across_px < 0.1 * along_px + image.psf_px and line.length_px < 2.2 * along_px)


def is_covered(line: Line, others: Sequence[SourceFit]) -> bool:
    """By others nearly all along, as is a line that runs from one of two parallel trails to the other."""
    points_px = line.points_px(np.linspace(0, line.length_px, 20))
    return bool(others) and np.any([one.distance_px(points_px) < 2.5 * one.width_px for one in others], 0).mean() > 0.8


def _is_glow(streak: SourceFit, other: SourceFit) -> bool:
    """The other streak again, or what its wings leave beside its mask."""
    along_px, across_px = other.line.coordinates_px(streak.ends_px)
    overlap_px = min(along_px.max(), other.length_px) - max(along_px.min(), 0.0)
    if other.height > _STREAK_OVER_GLOW * streak.height:
        beside = np.abs(across_px).max() < max(_GLOW_PX, 8 * other.width_px)
        parallel = np.ptp(across_px) < 0.1 * streak.length_px or np.abs(across_px).max() < 8 * other.width_px
        return bool(beside and parallel and overlap_px > -8 * other.width_px)
    return bool(
        np.abs(across_px).max() < 2.5 * other.width_px and overlap_px > 0.3 * min(streak.length_px, other.length_px)
    )


def _flanks(other: SourceFit, streak: SourceFit) -> bool:
    return bool(other.distance_px(streak.middle_px[None])[0] < 9 * streak.width_px)


def _is_edge(image: CalibratedImage, line: Line, flanked: bool) -> bool:
    """The sky is the same on both sides of a trail, but for its slope. The background's map would hide a step."""
    widths = np.arange(-15.0, 16.0)
    profile = cross_profile(image.counts, image.bad, line, widths * line.width_px)[0]
    # The least of each band, since another trail may run beside it.
    far_left, left, right, far_right = (np.fmin.reduce(profile[k : k + 7]) for k in (0, 6, 18, 24))
    if math.isnan(left + right):  # it has sky on one side only
        return True
    if flanked:  # the valleys between several trails are not sky
        left, right, far_left = np.fmin(left, far_left), np.fmin(right, far_right), math.nan
    step = abs(right - left if math.isnan(far_right - far_left) else 2 * (right - left) - (far_right - far_left))
    sides = strip(image.counts, image.bad, line, np.linspace(0, line.length_px, 65), np.array([-6, 6]) * line.width_px)
    scatter = np.fmin.reduce(medians(np.abs(np.diff(sides, axis=0))))
    return bool(step > max(_STEP_OF_HEIGHT * (profile[15] - min(left, right)), 1.5 * scatter))


def _is_bleed(image: CalibratedImage, line: Line) -> bool:
    """A full well's charge spills along its column, so the streak is as high as a wider star on it, and no higher."""
    along_px, across_px = np.arange(line.length_px), np.arange(-16, 17) * line.width_px / 2
    values = strip(image.counts, image.bad, line, along_px, across_px)
    values = np.nan_to_num(values - np.fmin.reduce(medians(values)))
    tops = values[:, 14:19].max(axis=1)
    if (height := float(np.median(tops))) < 0.8 * tops.max():
        return False
    widths = (values > height / 2).sum(axis=1)
    return bool(widths.max() > 1.8 * np.median(widths))


def _is_spike(image: CalibratedImage, streak: SourceFit, on_axis: bool) -> bool:
    """It points at a far brighter star, and is short beside that star's halo or fades with the distance from it."""
    line = streak.line
    along_px, across_px = line.coordinates_px(image.peaks[:, [X, Y]])
    places_px, own = heights(image.normalised, image.masked, line)
    reach_px, star_heights = image.peaks[:, RADIUS_PX], image.peaks[:, SNR] / (math.sqrt(math.pi) * image.psf_px)
    roots = (reach_px > 0) & (star_heights > _STAR_OVER_SPIKE * np.median(own))
    roots &= np.abs(across_px) < image.psf_px + image.peaks[:, HWHM_PX] / 2 + 0.1 * reach_px
    roots &= np.abs(along_px - line.length_px / 2) < line.length_px / 2 + 1.5 * reach_px
    for root_px, halo_px in zip(along_px[roots], reach_px[roots], strict=True):
        if halo_px > 6 * image.psf_px and line.length_px < (8 if on_axis else 4) * halo_px:
            return True
        if len(own) >= 3:
            near, middle, far = map(np.median, np.array_split(own[np.argsort(np.abs(places_px - root_px))], 3))
            if near > max(
                2 * far, streak.height / 2, far + 4 * height_sigma(line, line.length_px / 3), 2 * middle - far
            ):
                return True
    return False


def _is_galaxy(image: CalibratedImage, line: Line) -> bool:
    """Seen edge-on, it is wider than a star and fades slowly to both ends. A defocused trail is as wide, but even."""
    if line.width_px < _GALAXY_OVER_PSF * image.psf_px:
        return False
    sums, weights = along_profile(image.normalised, image.bad, line, np.arange(-line.length_px, 2 * line.length_px))
    own = sums[weights > 0] / weights[weights > 0]
    rows = max(6 * line.width_px, (6 * height_sigma(line, 1.0) / max(median_height(image, line), 0.01)) ** 2)
    own = ndimage.median_filter(own, min(round(rows), len(own)), mode="nearest")
    top = int(own.argmax())
    # Where it is over three quarters, a half and a quarter of its height.
    inner, middle, outer = (
        next((run for run in runs_of(own >= share * own[top]) if run[0] <= top < run[1]), np.zeros(2))
        for share in (0.75, 0.5, 0.25)
    )
    tapers = np.abs(outer - inner).min() > max(0.25 * np.ptp(inner), 2 * line.width_px)
    return bool(tapers and np.ptp(middle) < _FLATTEST_GALAXY * 2.355 * line.width_px)
