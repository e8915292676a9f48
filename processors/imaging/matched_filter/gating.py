"""Gating the blind search's detections against a particle set, by the particles nearest to each."""

import math

import numpy as np
from scipy.spatial import KDTree

from ...kernels.arrays import Array
from ..fitting import SourceFit
from ..lines import axes_of

_NEIGHBOURS = 32
_GATE = 30.0  # a chi-square of four degrees of freedom
_END_ERROR = 0.1  # of a streak's length


def gated_particle(ends_px: Array, streak: SourceFit) -> int | None:
    """Given each particle's x0, y0, x1, y1, the one that is most like a streak that runs from its first end."""
    covariance = streak.floored_covariance_px2(streak.width_px, _END_ERROR)
    apart_px = ends_px - streak.ends_px.ravel()
    chi2 = ((apart_px @ np.linalg.inv(covariance)) * apart_px).sum(axis=1)
    near = np.argpartition(chi2, min(_NEIGHBOURS, len(chi2) - 1))[:_NEIGHBOURS]
    mean_px, best = apart_px[near].mean(axis=0), int(chi2.argmin())
    forward = (ends_px[best, 2:] - ends_px[best, :2]) @ axes_of(streak.ends_px)[0] > 0
    gated = mean_px @ np.linalg.solve(covariance + np.cov(apart_px[near].T, ddof=0), mean_px) < _GATE
    return best if forward and gated else None


def density_per_px2(middles_px: Array, weight: Array, points_px: Array, psf_px: float) -> Array:
    """Of the particles at each point, with the local covariance of the particles as the kernel."""
    _, near = KDTree(middles_px).query(points_px, k=np.arange(min(_NEIGHBOURS, len(weight))) + 1)
    apart_px = middles_px[near] - points_px[:, None]
    centred_px = apart_px - apart_px.mean(axis=1, keepdims=True)
    kernel = np.einsum("pni,pnj->pij", centred_px, centred_px) / near.shape[1] + psf_px**2 * np.eye(2)
    chi2 = ((apart_px @ np.linalg.inv(kernel)) * apart_px).sum(axis=2)
    return (weight[near] * np.exp(-chi2 / 2)).sum(axis=1) / (math.tau * np.sqrt(np.linalg.det(kernel)))
