"""An image made ready for matched filters, which take all but their target to be white noise (Murphy et al., Eq. 2)."""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Array, Mask
from .background import Pixels, excess_noise, flattened, level, mark_defects
from .stars import (
    PEAK_SNR,
    REACH_PX,
    X,
    Y,
    common_trail,
    hide,
    mostly_round,
    peaks_of,
    psf_sigma_px,
    smoothed,
    trailed_stars,
)

_FIRST_SMOOTHING_PX = 1.2
_NOISE_STEP = 16
_FEW_STARS = 5


class Cleaned(NamedTuple):
    flat: Pixels  # in units of the noise, with the stars still in it
    spots: Pixels  # the output of a point's matched filter
    dead: Mask
    hidden: Mask  # the dead pixels and the stars
    noise: Pixels  # in counts, at every few pixels
    psf_px: float  # the sigma of a point's image
    peaks: Array  # of `spots`, but for those on the stars' trails
    trail_px: Array | None  # of the stars, with a sign that means nothing

    def counts_per_sigma(self, xy_px: Array) -> float:
        x, y = np.clip(xy_px // _NOISE_STEP, 0, np.array(self.noise.shape[::-1]) - 1).astype(int)
        return float(self.noise[y, x])

    def counts_per_snr(self) -> float:
        """Of a point."""
        return 2 * math.sqrt(math.pi) * self.psf_px * float(np.median(self.noise))

    def residual(self, most: float) -> Pixels:
        """Zero where it is hidden, and clipped so that no few pixels can pass for a streak."""
        residual = np.clip(self.flat, -most, most)
        residual[self.hidden] = 0
        return residual


def cleaned(pixels: Pixels, saturation: float = np.inf, stated_trail_px: Array | None = None) -> Cleaned:
    flat, dead, noise = flattened(np.ascontiguousarray(pixels, np.float32), saturation)
    mark_defects(flat, dead)
    spots = smoothed(flat, _FIRST_SMOOTHING_PX, np.empty_like(flat))
    bright = dead | (spots > 4)
    level(flat, bright)
    excess = excess_noise(flat, bright)
    flat *= np.float32(1 / excess)
    noise = noise[:: _NOISE_STEP // 2, :: _NOISE_STEP // 2] * np.float32(excess)

    brightest = peaks_of(spots, 10.0)
    psf_px, trail_px = psf_sigma_px(brightest, _FIRST_SMOOTHING_PX), None
    if len(brightest) < _FEW_STARS or not mostly_round(spots, brightest):
        if len(brightest) >= _FEW_STARS and (found := common_trail(spots, _FIRST_SMOOTHING_PX)):
            trail_px, psf_px = found
        elif stated_trail_px is not None and 6 * psf_px < np.linalg.norm(stated_trail_px) < max(flat.shape):
            trail_px = stated_trail_px
    spots = smoothed(flat, psf_px, spots)
    peaks, hidden = peaks_of(spots, PEAK_SNR), dead.copy()
    if trail_px is not None:
        hide(hidden, trailed_stars(flat, spots, trail_px, psf_px))
        peaks = peaks[~hidden[peaks[:, Y].round().astype(int), peaks[:, X].round().astype(int)]]
    hide(hidden, np.ascontiguousarray(peaks[peaks[:, REACH_PX] > 0][:, [X, Y, X, Y, REACH_PX]]))
    return Cleaned(flat, spots, dead, hidden, noise, psf_px, peaks, trail_px)
