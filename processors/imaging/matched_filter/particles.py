"""Drawing a prior's particles, and moving them to the time of an image."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from ...astro.elements import EX, EY, LONGITUDE, from_cartesian, to_cartesian
from ...dynamics.motion import Motion
from ...dynamics.secular import drift_all
from ...dynamics.short_period import osculating_of
from ...kernels.arrays import Array, Index
from ...kernels.vectors import wrapped
from ..camera import MIDDLE, NUISANCES, Camera
from ..records import OrbitPrior, Particles

_PILOTS = 16  # of each component, which is also the least that it keeps
_PER_CELL = 24  # particles for each place in the image that a filter can tell from the next
_LEAST_IN_VIEW = 64
_MOST_ECCENTRICITY = 0.97
_USUAL_LENGTH_PX = 300.0  # a longer template costs more, and so gets fewer particles


class ParticleSample(NamedTuple):
    weight: Array  # before any image
    states: Array  # position and velocity
    nuisances: Array


def initial_particles(prior: OrbitPrior, motion: Motion, camera: Camera, psf_px: float, most: int) -> Particles | None:
    """As many of each component as fill its part of the image; None if a few of each all miss the image."""
    pilots = draw_particles(prior, np.full(len(prior.weight), _PILOTS), motion, camera.time_s)
    arcs_px = camera.arcs_px(pilots.states, pilots.nuisances).reshape(len(prior.weight), _PILOTS, -1, 2)
    seen = np.isfinite(arcs_px.sum(axis=(2, 3)))
    share = seen / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    arcs_px = np.nan_to_num(arcs_px)
    middle_px = np.einsum("cn,cni->ci", share, arcs_px[:, :, MIDDLE])
    motion_px = np.einsum("cn,cni->ci", share, arcs_px[:, :, -1] - arcs_px[:, :, 0])
    apart_px = arcs_px[:, :, MIDDLE] - middle_px[:, None]
    covariance_px2 = np.einsum("cn,cni,cnj->cij", share, apart_px, apart_px)

    half_px = camera.plate.size_px / 2
    reach_px = half_px + np.abs(motion_px) / 2 + 4 * np.sqrt(covariance_px2[:, [0, 1], [0, 1]])
    in_view = seen.any(axis=1) & (np.abs(middle_px - half_px) < reach_px).all(axis=1)
    if not in_view.any():
        return None
    cell = psf_px**2 * np.eye(2) + motion_px[:, :, None] * motion_px[:, None] / 400
    cells = np.sqrt(np.abs(np.linalg.det(covariance_px2 + cell) / np.linalg.det(cell)))
    length_px = float(np.median(np.hypot(*motion_px[in_view].T)))
    allocation = np.sqrt(prior.weight) * in_view
    allowed = most * allocation / allocation.sum() / max(length_px / _USUAL_LENGTH_PX, 1.0)
    counts = np.where(in_view, np.maximum(np.fmin(_PER_CELL * cells, allowed), _LEAST_IN_VIEW), _PILOTS).astype(int)
    nothing = np.zeros(counts.sum(), np.float32)
    return Particles(prior, camera.time_s, counts, nothing, nothing)


def draw_particles(prior: OrbitPrior, counts: Index, motion: Motion, time_s: float) -> ParticleSample:
    """The same ones each time."""
    size, ends = prior.mean.shape[1], np.cumsum(counts).tolist()
    seed = zlib.crc32(prior.mean.tobytes()) if prior.seed is None else prior.seed
    normals = np.random.default_rng(seed).standard_normal((ends[-1], size + NUISANCES))
    mean, root = _track_elements(prior, motion, time_s) if len(prior.orbit) else (prior.mean, prior.root)
    parts = np.split(normals[:, :size], ends[:-1])
    sample = np.concatenate([part @ own.T + centre for part, own, centre in zip(parts, root, mean, strict=True)])
    states = to_cartesian(sample) if len(prior.orbit) else region_states(sample, time_s - prior.epoch_s)
    return ParticleSample(np.repeat(prior.weight / counts, counts), states, normals[:, size:])


def region_states(states: Array, elapsed_s: float) -> Array:
    """By the pool's motion model, whose states are those of mean elements. NaN for one that nearly escapes."""
    elements = from_cartesian(states)
    elements[np.hypot(elements[:, EX], elements[:, EY]) > _MOST_ECCENTRICITY] = math.nan
    return to_cartesian(osculating_of(drift_all(elements, np.full(len(states), elapsed_s))))


def _track_elements(prior: OrbitPrior, motion: Motion, time_s: float) -> tuple[Array, Array]:
    """Equinoctial elements are nearly linear in a track's state, so its motion model moves only sigma points."""
    components, size = prior.mean.shape
    steps = np.concatenate([np.zeros((components, 1, size)), prior.root.transpose(0, 2, 1)], axis=1)
    states = (prior.mean[:, None] + steps).reshape(-1, size)
    start_s, end_s = np.full(len(states), prior.epoch_s), np.full(len(states), time_s)
    elements = motion.elements(np.repeat(prior.orbit, len(states)), states, start_s, end_s).reshape(components, -1, 6)
    slopes = elements[:, 1:] - elements[:, :1]
    slopes[..., LONGITUDE] = wrapped(slopes[..., LONGITUDE])
    return elements[:, 0], slopes.transpose(0, 2, 1)
