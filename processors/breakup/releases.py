"""Spawn models: where the pieces that left a parent some time ago lie about it now, as Gaussians in its elements."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..astro.constants import J2
from ..astro.elements import DRAG, EX, EY, LONGITUDE, MEAN_MOTION, STATE_SIZE, P, Q, from_cartesian, to_cartesian
from ..dynamics.atmosphere import decay_units
from ..dynamics.secular import drift_all
from ..kernels.arrays import Array

# A rule of degree five for a standard normal on three axes: the centre and the corners of an icosahedron.
_GOLDEN = (1 + math.sqrt(5)) / 2
_CORNERS = np.array([np.roll([0, a, b * _GOLDEN], k) for k in range(3) for a in (-1, 1) for b in (-1, 1)])
_POINTS = np.vstack([np.zeros(3), _CORNERS * math.sqrt(5 / (1 + _GOLDEN**2))])
_POINT_WEIGHTS = np.array([0.4] + [0.05] * 12)
_MOST_NODES = 16
_gauss_legendre = cache(np.polynomial.legendre.leggauss)
_FASTEST_SHARE = 0.12  # of the parent's speed, so that every point of the rule stays on an ellipse


class Releases(NamedTuple):
    """Each is a span of time, and a Gaussian velocity in the parent's NTW axes (Bryant 7.1)."""

    start_s: Array
    end_s: Array
    delta_v_km_s: Array
    sigma_km_s: Array


class Offsets(NamedTuple):
    """Of a piece's state from its parent's: Bryant's d and Q (Eq. 4.15)."""

    mean: Array
    covariance: Array


def ntw_axes(states: Array) -> Array:
    """Rows: normal to the velocity in the plane, along the velocity, and across the plane."""
    along, across = states[:, 3:], np.cross(states[:, :3], states[:, 3:])
    axes = np.stack([np.cross(along, across), along, across], axis=1)
    return axes / np.linalg.norm(axes, axis=2, keepdims=True)


def offsets_at(parent: Array, time_s: float, releases: Releases, drag_m2_kg: float, *, numerical: bool) -> Offsets:
    """`parent` is its mean elements now, or one set for each release. Pieces differ in drag by about `drag_m2_kg`.

    The moments are a quadrature's, so the curvature of the set of orbits through one point shows as its thickness.
    """
    count, span_s = len(releases.start_s), releases.end_s - releases.start_s
    parent = np.broadcast_to(parent, (count, 6)).copy()
    order = min(3 + int(2 * (span_s * parent[:, MEAN_MOTION]).max(initial=0.0)), _MOST_NODES)
    nodes, node_weights = _gauss_legendre(order)
    age_s = (time_s - releases.start_s[:, None] - span_s[:, None] * (nodes + 1) / 2).ravel()
    states = to_cartesian(drift_all(np.repeat(parent, order, axis=0), -age_s))
    kicks = releases.delta_v_km_s[:, None] + releases.sigma_km_s[:, None, None] * _POINTS
    kicks = np.repeat(kicks, order, axis=0) @ ntw_axes(states)
    most_km_s = _FASTEST_SHARE * np.linalg.norm(states[:, None, 3:], axis=2, keepdims=True)
    kicked = np.repeat(states[:, None], len(_POINTS), axis=1)
    kicked[..., 3:] += kicks / np.maximum(np.linalg.norm(kicks, axis=2, keepdims=True) / most_km_s, 1.0)

    elements, ages_s = from_cartesian(kicked.reshape(-1, 6)), np.repeat(age_s, len(_POINTS))
    apart = drift_all(elements, ages_s) - np.repeat(parent, order * len(_POINTS), axis=0)
    gained_rad = apart[:, MEAN_MOTION] * ages_s
    apart[:, LONGITUDE] -= math.tau * np.round((apart[:, LONGITUDE] - gained_rad) / math.tau)
    apart = np.nan_to_num(apart).reshape(count, order * len(_POINTS), 6)  # a piece that escapes says nothing
    weights = np.outer(node_weights / 2, _POINT_WEIGHTS).ravel()
    mean, covariance = np.zeros((count, STATE_SIZE)), np.zeros((count, STATE_SIZE, STATE_SIZE))
    mean[:, :6] = weights @ apart
    about = apart - mean[:, None, :6]
    covariance[:, :6, :6] = (about * weights[:, None]).transpose(0, 2, 1) @ about

    # The two orbits' short-period terms differ.
    scale = np.column_stack([parent[:, MEAN_MOTION], np.ones((count, 5))])
    size = np.sqrt(weights @ (apart / scale[:, None]) ** 2)
    unmodelled = 2 * J2 * size[:, :LONGITUDE].max(axis=1)
    covariance[:, range(6), range(6)] += (unmodelled[:, None] * scale) ** 2

    decay_rad_s2, middle_s = drag_m2_kg * decay_units(parent), time_s - releases.start_s - span_s / 2
    drag = np.zeros((count, STATE_SIZE))
    drag[:, MEAN_MOTION], drag[:, LONGITUDE] = decay_rad_s2 * middle_s, decay_rad_s2 * middle_s**2 / 2
    drag[:, DRAG] = drag_m2_kg if numerical else decay_rad_s2
    return Offsets(mean, covariance + drag[:, :, None] * drag[:, None])


def untied(offsets: Offsets, *, phased: bool) -> Offsets:
    """Clouds as wide, that never met at a point. If `phased`, the faster pieces are still the further ahead."""
    variance = np.diagonal(offsets.covariance, axis1=1, axis2=2).copy()
    for pair in ([EX, EY], [P, Q]):
        variance[:, pair] = variance[:, pair].mean(axis=1, keepdims=True)
    covariance = variance[:, :, None] * np.eye(variance.shape[1])
    if phased:
        covariance[:, MEAN_MOTION, LONGITUDE] = covariance[:, LONGITUDE, MEAN_MOTION] = offsets.covariance[
            :, MEAN_MOTION, LONGITUDE
        ]
    else:
        covariance[:, LONGITUDE, LONGITUDE] = math.tau
    return Offsets(offsets.mean, covariance)
