"""The empirical null distribution of a filter's score, whose tail is heavy with stars too faint to mask.

A filter's output is taken as a sum of independent spots, each drawn from the image's own. Cramér's rate function
gives the tail of that sum, and so the Gaussian score that is as rare.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Array, Index, Mask
from ...kernels.compilation import kernel
from ..calibration.background import Pixels
from ..templates import template_of

_STEP = 0.1
_LEVELS = np.arange(-60, 121) * _STEP
_TILTS = np.arange(0.05, 8.0, 0.05)
_MEANS = np.concatenate([np.arange(0.0, 8.0, 0.05), np.geomspace(8.0, 1e7, 30)])
_LEAST_SPOTS = 1000
_SAMPLED_PIXELS, _LEAST_PLACES, _MOST_PLACES = 1_000_000, 400, 2000
_MOST_BLANK_SCORE = 4.5
_FAR_TAIL = 2.0  # an excess that varies over the image widens the far tail by more than it does the moments
_GOLDEN = (math.sqrt(5) - 1) / 2


class EmpiricalNull(NamedTuple):
    psf_px: float
    gaussian_scores: Array  # of each mean level of a spot, as a Gaussian score

    def gaussian_equivalent(self, scores: Array, length_px: Array | float) -> Array:
        """Scores of templates with this much of their length on good pixels."""
        root_count = np.sqrt(1 + np.asarray(length_px) / (2 * math.sqrt(math.pi) * self.psf_px))
        return np.minimum(scores, root_count * np.interp(scores / root_count, _MEANS, self.gaussian_scores))


def empirical_null_of(psf_filtered: Pixels, masked: Mask, psf_px: float) -> EmpiricalNull:
    counts = _histogram(psf_filtered, masked, _LEVELS[0], len(_LEVELS))
    if counts.sum() < _LEAST_SPOTS:
        return EmpiricalNull(psf_px, _MEANS)
    cumulants = np.log(np.exp(np.outer(_TILTS, _LEVELS)) @ counts / counts.sum())
    rates = (np.outer(_MEANS, _TILTS) - cumulants).max(axis=1)
    return EmpiricalNull(psf_px, np.sqrt(2 * np.maximum(rates, 0.0)))


def blank_sky_scores(residual: Pixels, masked: Mask, shape_px: Array, psf_px: float) -> tuple[Array, Array]:
    """A template's scores and SNR fractions all over the image, on a lattice that never repeats a row or column."""
    pixels, light = template_of(shape_px, psf_px)
    count = min(max(_SAMPLED_PIXELS // max(len(light), 1), _LEAST_PLACES), _MOST_PLACES)
    steps = np.arange(count) + 0.5
    anchors = np.column_stack([steps * _GOLDEN % 1, steps / count]) * residual.shape[::-1]
    sums, squares = _scattered_sums(residual, masked, pixels, light, anchors.astype(np.int64))
    snr_fractions = np.sqrt(squares[squares > 0.25])
    return sums[squares > 0.25] / snr_fractions, snr_fractions


@kernel
def _scattered_sums(residual: Pixels, masked: Mask, pixels: Index, light: Array, anchors: Index) -> tuple[Array, Array]:
    """`correlate` is made for runs of anchors, and is several times slower for lone ones."""
    sums, squares, (height, width) = np.zeros(len(anchors)), np.zeros(len(anchors)), residual.shape
    for k in range(len(anchors)):
        total = square = 0.0
        for n in range(len(light)):
            x, y = np.uint64(anchors[k, 0] + pixels[n, 0]), np.uint64(anchors[k, 1] + pixels[n, 1])
            if x < np.uint64(width) and y < np.uint64(height):
                total, square = total + light[n] * residual[y, x], square + light[n] * light[n] * (not masked[y, x])
        sums[k], squares[k] = total, square
    return sums, squares


def standardised(scores: Array, blank_scores: Array) -> Array:
    """Less the mean that blank sky gives, and over the spread of its upper side. No score is raised.

    Spots are not independent where the background's map errs, or where a lens or a warp has smoothed the noise.
    """
    if len(blank_scores) < _LEAST_PLACES / 3:
        return scores
    mean, error = float(blank_scores.mean()), 1 / math.sqrt(len(blank_scores))
    above = np.minimum(blank_scores[blank_scores > mean] - mean, _MOST_BLANK_SCORE)  # the object may be among them
    excess = float(np.mean(above**4) / 3) ** 0.25 - 1 - error if len(above) else 0.0
    spread = 1 + _FAR_TAIL * max(excess, 0.0)
    return np.minimum(scores, (scores - mean + math.copysign(min(error, abs(mean)), mean)) / spread)


@kernel
def _histogram(psf_filtered: Pixels, masked: Mask, lowest: float, bins: int) -> Array:
    counts = np.zeros(bins)
    for y in range(0, psf_filtered.shape[0], 2):
        for x in range(0, psf_filtered.shape[1], 2):
            counts[int(min(max((psf_filtered[y, x] - lowest) / _STEP + 0.5, 0.0), bins - 1.0))] += not masked[y, x]
    return counts
