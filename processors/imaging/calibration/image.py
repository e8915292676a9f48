"""An image made ready for matched filters, which take all but their target to be white noise (Murphy et al., Eq. 2)."""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Array, Mask
from .background import Pixels, excess_noise, level, looks_like_mosaic, mark_defects, normalise, normalise_colours
from .stars import (
    PEAK_SNR,
    RADIUS_PX,
    X,
    Y,
    common_trail,
    mask_capsules,
    mostly_round,
    peaks_of,
    psf_sigma_px,
    smoothed,
    trailed_stars,
)

_FIRST_SMOOTHING_PX = 1.2
_NOISE_STEP = 16
_FEW_STARS = 5


class CalibratedImage(NamedTuple):
    normalised: Pixels  # in units of the noise, with the stars still in it
    psf_filtered: Pixels  # the output of a point's matched filter
    bad: Mask
    masked: Mask  # the bad pixels and the stars
    noise: Pixels  # in counts, at every few pixels
    psf_px: float  # the sigma of a point's image
    peaks: Array  # of `psf_filtered`, but for those on the stars' trails
    trail_px: Array | None  # of the stars, with a sign that means nothing
    star_trails: Array  # x, y and SNR of the middle of each
    counts: Pixels  # as they were read

    def counts_per_sigma(self, xy_px: Array) -> float:
        x, y = np.clip(xy_px // _NOISE_STEP, 0, np.array(self.noise.shape[::-1]) - 1).astype(int)
        return float(self.noise[y, x])

    def counts_per_snr(self) -> float:
        """Of a point."""
        return 2 * math.sqrt(math.pi) * self.psf_px * float(np.median(self.noise))

    def residual(self, most: float) -> Pixels:
        """Zero where it is masked, and clipped so that no few pixels can pass for a streak."""
        residual = np.clip(self.normalised, -most, most)
        residual[self.masked] = 0
        return residual


def calibrate(
    pixels: Pixels, saturation: float = np.inf, stated_trail_px: Array | None = None, colour_mosaic: bool = False
) -> CalibratedImage:
    pixels = np.ascontiguousarray(pixels, np.float32)
    colour_mosaic = colour_mosaic or looks_like_mosaic(pixels)
    normalised, bad, noise = (normalise_colours if colour_mosaic else normalise)(pixels, saturation)
    mark_defects(normalised, bad, colour_mosaic)
    psf_filtered = smoothed(normalised, _FIRST_SMOOTHING_PX, np.empty_like(normalised))
    bright = bad | (psf_filtered > 4)
    level(normalised, bright)
    excess = excess_noise(normalised, bright)
    normalised *= np.float32(1 / excess)
    noise = noise[:: _NOISE_STEP // 2, :: _NOISE_STEP // 2] * np.float32(excess)

    brightest = peaks_of(psf_filtered, 10.0)
    psf_px, trail_px = psf_sigma_px(brightest, _FIRST_SMOOTHING_PX), None
    if len(brightest) < _FEW_STARS or not mostly_round(psf_filtered, brightest):
        if len(brightest) >= _FEW_STARS and (found := common_trail(psf_filtered, _FIRST_SMOOTHING_PX)):
            trail_px, psf_px = found
        elif stated_trail_px is not None and 6 * psf_px < np.linalg.norm(stated_trail_px) < max(normalised.shape):
            trail_px = stated_trail_px
    psf_filtered = smoothed(normalised, psf_px, psf_filtered)
    peaks, masked, star_trails = peaks_of(psf_filtered, PEAK_SNR), bad.copy(), np.zeros((0, 3))
    if trail_px is not None:
        star_trails, capsules = trailed_stars(normalised, psf_filtered, trail_px, psf_px)
        mask_capsules(masked, capsules)
        peaks = peaks[~masked[peaks[:, Y].round().astype(int), peaks[:, X].round().astype(int)]]
    mask_capsules(masked, np.ascontiguousarray(peaks[peaks[:, RADIUS_PX] > 0][:, [X, Y, X, Y, RADIUS_PX]]))
    return CalibratedImage(normalised, psf_filtered, bad, masked, noise, psf_px, peaks, trail_px, star_trails, pixels)
