"""The empirical null distribution of a filter's score, whose tail is heavy with stars too faint to mask.

A filter's output is taken as a sum of independent spots, each drawn from the image's own. Cramér's rate function
gives the tail of that sum, and so the Gaussian score that is as rare.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Array, Mask
from ...kernels.compilation import kernel
from ..calibration.background import Pixels

_STEP = 0.1
_LEVELS = np.arange(-60, 121) * _STEP
_TILTS = np.arange(0.05, 8.0, 0.05)
_MEANS = np.concatenate([np.arange(0.0, 8.0, 0.05), np.geomspace(8.0, 1e7, 30)])
_LEAST_SPOTS = 1000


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


@kernel
def _histogram(psf_filtered: Pixels, masked: Mask, lowest: float, bins: int) -> Array:
    counts = np.zeros(bins)
    for y in range(0, psf_filtered.shape[0], 2):
        for x in range(0, psf_filtered.shape[1], 2):
            counts[int(min(max((psf_filtered[y, x] - lowest) / _STEP + 0.5, 0.0), bins - 1.0))] += not masked[y, x]
    return counts
