"""Classifying point sources as stars or moving objects, by cross-matching images or by the stars' trails."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...kernels.arrays import Array, Index, Mask
from ..calibration.plate import Plate, plate_of
from ..calibration.stars import HWHM_PX, PEAK_SNR, RADIUS_PX, SHARPEST, SNR, X, Y, stellar_hwhm_px
from ..fitting import SourceFit, fit_points, point_at
from ..records import StarField
from ..reduction import ReducedImage

STAR, UNCLASSIFIED, MOVING = range(3)
MOST_COMPARED = 3
_MOST_KEPT = 20_000
_BLOCK_PX = 8
_BLEND_SIGMAS = 8.0  # PSF sigmas: peaks as close as this may be one short trail's
_WIDEST = 1.15  # times a star's width: a short trail is wider
_OUTSHINES = 4.0  # times: no star changes so much from one image to the next


class PointSources(NamedTuple):
    peaks: Array  # brightest first
    classes: Index
    numbers: Index  # among all the image's peaks
    compared: list[StarField]


def star_field(reduced: ReducedImage, sensor_id: str) -> StarField:
    """With no points if they cannot be compared with another image's."""
    image, exposure = reduced.image, reduced.exposure
    blank = np.zeros([-(-side // _BLOCK_PX) for side in image.bad.shape], bool)
    blank[tuple(axis // _BLOCK_PX for axis in np.divmod(np.flatnonzero(image.bad), image.bad.shape[1]))] = True
    comparable = exposure.grid is not None and image.trail_px is None
    return StarField(
        exposure.id,
        sensor_id,
        exposure.time,
        np.zeros((0, 4)) if exposure.grid is None else exposure.grid,
        image.psf_px,
        image.counts_per_snr(),
        image.peaks[: _MOST_KEPT * comparable, [X, Y, SNR, RADIUS_PX]].astype(np.float32),
        blank,
        np.zeros(0, np.int64),
        exposure.wcs_sigma_rad,
        image.bad.shape,
        [streak.ends_px.ravel().tolist() for streak in reduced.streaks],
    )


def classify_points(reduced: ReducedImage, others: Sequence[StarField]) -> PointSources:
    """`others` are of other times, the nearest first."""
    image, plate = reduced.image, reduced.plate
    chosen = image.peaks[:, HWHM_PX] > SHARPEST * stellar_hwhm_px(reduced.image.psf_px)
    if image.trail_px is not None:  # a peak on a ridge is then of a star's trail, and else perhaps of a short streak
        chosen &= image.peaks[:, RADIUS_PX] > 0
    blends = KDTree(image.peaks[:, [X, Y]]).query_pairs(_BLEND_SIGMAS * image.psf_px, output_type="ndarray")
    chosen[blends[:, 1]] = False  # the fainter of each
    x, y = (
        np.clip(image.peaks[:, k, None].round().astype(int) + np.arange(-1, 2), 0, image.bad.shape[1 - k] - 1)
        for k in (X, Y)
    )
    chosen &= ~image.bad[y[:, :, None], x[:, None]].any(axis=(1, 2))  # what is left of a cosmic ray
    for streak in reduced.streaks:
        chosen &= streak.distance_px(image.peaks[:, [X, Y]]) > streak.reach_px + image.psf_px
    peaks, numbers = image.peaks[chosen], np.flatnonzero(chosen)
    if image.trail_px is not None:
        return PointSources(
            peaks, np.where(peaks[:, HWHM_PX] < 1.5 * stellar_hwhm_px(reduced.image.psf_px), MOVING, STAR), numbers, []
        )
    matched, missing, compared = np.zeros(len(peaks), bool), np.zeros(len(peaks), bool), list[StarField]()
    for other in others:
        if plate is not None and len(compared) < MOST_COMPARED and len(other.points) and overlap(plate, other):
            there, absent = _cross_match(peaks, plate, image.psf_px, other)
            matched, missing = matched | there, missing | absent
            compared += [other] * bool(there.any())
    return PointSources(peaks, np.select([matched, missing], [STAR, MOVING], UNCLASSIFIED), numbers, compared)


def classify_earlier_points(earlier: StarField, later: StarField) -> tuple[Array, Index]:
    """An image's unclassified points that a later one shows to have moved, and those still unclassified."""
    there, absent = _cross_match(earlier.points.astype(float), plate_of(earlier.grid), earlier.psf_px, later)
    return earlier.points[earlier.unclassified[absent[earlier.unclassified]]], earlier.unclassified[
        ~(there | absent)[earlier.unclassified]
    ]


def fit_peaks(reduced: ReducedImage, peaks: Array) -> list[SourceFit]:
    xy_px, flux = centroids_px(reduced, peaks)
    found = zip(xy_px, peaks[:, SNR].tolist(), flux.tolist(), strict=True)
    return [point_at(*point, reduced.image.psf_px) for point in found]


def centroids_px(reduced: ReducedImage, peaks: Array) -> tuple[Array, Array]:
    """With their fluxes. A peak may be anywhere on a trail too short for a streak, so that gets a wider window."""
    normalised, psf_px = reduced.image.normalised, reduced.image.psf_px
    xy_px, flux = fit_points(normalised, peaks[:, [X, Y]], psf_px)
    wide = (peaks[:, HWHM_PX] > _WIDEST * stellar_hwhm_px(reduced.image.psf_px)) & (peaks[:, SNR] > 10)
    if wide.any():
        xy_px[wide], _ = fit_points(normalised, peaks[wide][:, [X, Y]], 2.5 * psf_px)
    return xy_px, flux


def overlap(plate: Plate, other: StarField) -> bool:
    """Whether the two images may have some sky in common."""
    if not len(other.grid):
        return False
    ra_rad, dec_rad = np.radians(other.grid[len(other.grid) // 2, 2:]).tolist()
    middle = [math.cos(dec_rad) * math.cos(ra_rad), math.cos(dec_rad) * math.sin(ra_rad), math.sin(dec_rad)]
    return bool(np.linalg.norm(plate.axes[2] - middle) < plate.scale_rad * np.hypot(*plate.size_px))


def _cross_match(peaks: Array, plate: Plate, psf_px: float, other: StarField) -> tuple[Mask, Mask]:
    """Which peaks the other image has too, and which it lacks though it would have shown them."""
    theirs, nothing = plate_of(other.grid), np.zeros(len(peaks), bool)
    xy_px = np.nan_to_num(theirs.pixels(plate.directions(peaks[:, [X, Y]])), nan=-1e6)
    shown = np.minimum(xy_px, theirs.size_px - 1 - xy_px).min(axis=1) > 3 * psf_px
    if not (len(peaks) and len(other.points)):
        return nothing, nothing
    distance_px, nearest = KDTree(other.points[:, :2]).query(xy_px, k=[1, 2, 3])
    _, _, snr, reach_px = other.points[np.minimum(nearest, len(other.points) - 1)].T
    there = distance_px[:, 0] < 1 + 1.5 * psf_px
    # With few stars in common, it is the WCS that has moved, or cloud that has come.
    bright = shown & (peaks[:, SNR] > 3 * PEAK_SNR)
    if there.sum() < 3 or there[bright].sum() < 0.6 * bright.sum():
        return nothing, nothing
    expected_snr = peaks[:, SNR] * np.median(snr[0, there] / peaks[there, SNR])
    there &= expected_snr < _OUTSHINES * snr[0] + 2 * PEAK_SNR  # or else it is passing over a faint star
    faintest = other.points[-1, 2] if len(other.points) == _MOST_KEPT else PEAK_SNR
    blended = ((reach_px + 2 * psf_px > distance_px.T) & (snr > 0.5 * expected_snr)).any(axis=0)
    x, y = (xy_px[shown] // _BLOCK_PX).astype(int).T
    shown[shown] = ~other.blank[y, x]
    return there, shown & ~there & ~blended & (expected_snr > faintest + 4.5)
