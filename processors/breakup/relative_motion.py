"""A formation's returns as linear equations in its members' motion about their parent, and back to orbits."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..astro.elements import DRAG, LONGITUDE, MEAN_MOTION, RADIATION, STATE_SIZE, THRUST, P, Q, semi_major_axis_km, six
from ..dynamics.motion import Motion
from ..dynamics.orbits import Model
from ..dynamics.secular import fill_transition
from ..dynamics.short_period import mean_of
from ..estimation.mixtures import Mixtures, single_gaussians
from ..estimation.prediction import Prediction
from ..estimation.reference import renew_references
from ..kernels.arrays import Array, Index, Mask, Records
from ..kernels.compilation import kernel
from ..kernels.linalg import roots_of, squares
from ..kernels.vectors import wrapped
from ..maintenance.divergence import Gaussians
from .candidates import Candidates
from .formation import FormationSolution
from .member_evidence import SIZE
from .orbit_candidates import PredictedRows
from .partition import Problem
from .releases import Offsets, Releases, offsets_at, untied
from .spawn_models import SpawnModel
from .watch import Returns

_WIDER = 1.5  # than the spawn model, which is only a guess
_YOUNGEST_S, _SMALLEST_KM = 600.0, 1.0
_CONFUSABLE_CHI2 = 5.0
_OWN_KM = 0.015  # what the linear model has wrong for one return
_BIAS_SIGMAS, _VAGUEST_KM = 1.5, 6.0
_SCAN_KM, _REVOLUTION_KM = 0.15, 0.4  # a scan's common offset: its own part, and a random walk
_VISIT_RAD = 0.15  # the longest gap within a visit
_GAP_RAD, _SHIFT_KM = 1.0, 6.0  # after a gap, a formation may be so far from its place for each revolution


class ReferencePath(NamedTuple):
    """The parent's heaviest Gaussian, at the time of the newest return, and its pieces' prior about it."""

    time_s: float
    orbit: Records
    state: Array
    elements: Array  # mean
    prior: Offsets


def formation_prior(model: SpawnModel, parent: Array, time_s: float, *, numerical: bool) -> Offsets:
    """One Gaussian for all that left the parent by now. They are not tied to it, so that tracing can test that."""
    speed_km_s = _WIDER * math.hypot(*model.delta_v_km_s, model.sigma_km_s)
    start_s, end_s = np.array([[min(model.start_s, time_s - _YOUNGEST_S)], [time_s]])
    releases = Releases(start_s, end_s, np.zeros((1, 3)), np.array([speed_km_s]))
    offsets = offsets_at(parent, time_s, releases, model.drag_m2_kg, numerical=numerical)
    covariance = untied(offsets, phased=True).covariance
    covariance[0, range(6), range(6)] += (_SMALLEST_KM * _per_km(parent)) ** 2
    return Offsets(np.zeros((1, STATE_SIZE)), covariance)


def linearised(
    motion: Motion, predicted: PredictedRows, candidates: Candidates, pairs: Index, time_s: float
) -> tuple[Array, Array]:
    """Some pairs' mean elements and equations, as in `Returns`: each one's update with its prior divided out."""
    updates, now_s = candidates.updates, np.full(len(pairs), time_s)
    component, correction = updates.component[pairs], updates.correction[pairs, :, None]
    root = predicted.mixtures.root[component]
    states = predicted.mixtures.mean[component] + (root @ correction)[:, :, 0]
    elements = mean_of(motion.elements(predicted.orbits[component], states, now_s, now_s))

    variance, axes = np.linalg.eigh(squares(updates.covariance_root[pairs, :6, :6]))
    information, axes = np.maximum(1 / np.maximum(variance, 1e-14) - 1, 1e-2)[:, :, None], axes.transpose(0, 2, 1)
    by_elements = np.sqrt(information) * axes @ np.linalg.inv(root[:, :6, :6])
    equations = np.concatenate([by_elements, axes @ correction[:, :6] / np.sqrt(information)], axis=2)
    noise = np.eye(6) + squares(by_elements * _OWN_KM * _per_km(elements[0]))
    return elements, np.linalg.solve(roots_of(noise), equations).astype(np.float32)


def confusable(elements: Array, equations: Array) -> Mask:
    """Which returns of one scan have another within their noise."""
    apart = elements.T - elements[:, :, None]
    apart[:, LONGITUDE] = wrapped(apart[:, LONGITUDE])
    chi2 = ((equations[:, :, :6] @ apart) ** 2).sum(axis=1) / 2
    return (chi2 < _CONFUSABLE_CHI2).sum(axis=1) > 1


def path_of(parent: Prediction, model: SpawnModel) -> ReferencePath:
    orbit = parent.orbits[:1].copy()
    orbit["epoch_s"], elements = parent.time_s, mean_of(parent.elements[:1])[0]
    prior = formation_prior(model, elements, parent.time_s, numerical=False)
    prior.covariance[0, :6, :6] += squares(parent.mixtures.root[0])[:6, :6]
    return ReferencePath(parent.time_s, orbit, parent.mixtures.mean[:1], elements, prior)


def problem_of(motion: Motion, path: ReferencePath, returns: Returns, scan: Index, times_s: Array) -> Problem | None:
    """`scan` is by return, and `times_s` by scan. None if the parent's orbit does not reach back to them."""
    elements = mean_of(motion.paths(path.orbit, path.state, times_s[None] - path.time_s)[0])
    if not np.isfinite(elements).all():
        return None
    by_state = _transitions(elements[-1], times_s - path.time_s)[:, :6, :SIZE] @ _prior_root(path)
    apart = returns.elements - elements[scan]
    apart[:, LONGITUDE] = wrapped(apart[:, LONGITUDE])
    by_offset = returns.equations[:, :, :6].astype(np.float64)

    per_km, gap_rad = _per_km(elements[-1]), np.diff(times_s, prepend=times_s[0]) * elements[-1, MEAN_MOTION]
    ago = (path.time_s - times_s) * elements[-1, MEAN_MOTION] / math.tau
    own_root = per_km[:, None] * _own_offset_roots(by_offset * per_km, scan)
    walk = np.kron(_REVOLUTION_KM**2 * np.minimum.outer(ago, ago), np.diag(per_km**2))
    return Problem(
        scan,
        by_offset @ by_state[scan],
        by_offset,
        returns.equations[:, :, 6] + (by_offset @ apart[:, :, None])[:, :, 0],
        walk + block_diag(*squares(own_root)),
        own_root,
        by_state[:, LONGITUDE].copy(),
        np.cumsum(gap_rad > _VISIT_RAD),
        (gap_rad > _GAP_RAD) * _SHIFT_KM * per_km[LONGITUDE] * np.maximum(gap_rad / math.tau, 0.5),
    )


def _own_offset_roots(by_km: Array, scan: Index) -> Array:
    """By scan, in km: an error of the model, and a bias of the sensor in each direction that it measures."""
    information = np.zeros((scan.max() + 1, 6, 6))
    np.add.at(information, scan, by_km.transpose(0, 2, 1) @ by_km / np.bincount(scan)[scan, None, None])
    sharpness, axes = np.linalg.eigh(information)
    bias_km2 = _BIAS_SIGMAS**2 * np.abs(sharpness) / (sharpness + _VAGUEST_KM**-2) ** 2
    return axes * np.sqrt(_SCAN_KM**2 + bias_km2)[:, None]


def orbits_of(
    motion: Motion, path: ReferencePath, solution: FormationSolution, members: Index
) -> tuple[Records, Mixtures]:
    """Some members as tracks, at the path's time."""
    orbits, root = np.repeat(path.orbit, len(members)), np.zeros((STATE_SIZE, SIZE))
    root[:SIZE] = _prior_root(path)
    if (numerical := path.orbit["model"][0] == Model.NUMERICAL) and (per_drag := path.orbit["decay_per_drag"][0]) > 0:
        root[DRAG] /= max(per_drag, np.linalg.norm(root[DRAG]) / 0.05)
    covariance = root @ solution.covariance[members] @ root.T
    covariance[:, [RADIATION, THRUST], [RADIATION, THRUST]] += (0.02**2, 1e-26) if numerical else 1e-70
    mixtures = single_gaussians(path.state + solution.mean[members] @ root.T, roots_of(covariance))
    renew_references(motion, orbits, mixtures, True)
    return orbits, mixtures


def relative_orbits(path: ReferencePath, solution: FormationSolution, members: Index) -> Gaussians:
    """Some members' mean elements, with the errors that they have among themselves."""
    root = _prior_root(path)[:6]
    return Gaussians(
        path.elements + solution.mean[members] @ root.T, root @ solution.relative_covariance[members] @ root.T
    )


def _prior_root(path: ReferencePath) -> Array:
    return roots_of(path.prior.covariance[:, :SIZE, :SIZE].copy())[0]


def _per_km(elements: Array) -> Array:
    """The change in each element that moves an object by about a kilometre within a radian of its orbit."""
    tilt = (1 + elements[P] ** 2 + elements[Q] ** 2) / 2
    return np.array([elements[MEAN_MOTION] / 2, 1, 1, tilt, tilt, 1]) / semi_major_axis_km(elements[MEAN_MOTION])


@kernel
def _transitions(elements: Array, elapsed_s: Array) -> Array:
    matrices = np.empty((len(elapsed_s), STATE_SIZE, STATE_SIZE))
    for k in range(len(elapsed_s)):
        fill_transition(six(elements), elapsed_s[k], matrices[k])
    return matrices
