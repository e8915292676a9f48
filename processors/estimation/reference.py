"""Giving an updated track a fresh integrated reference orbit, so that its correction stays small and linear."""

import math

import numpy as np

from ..astro.constants import DAY_S, HOUR_S, MU_KM3_S2
from ..astro.elements import (
    DRAG,
    LONGITUDE,
    MEAN_MOTION,
    RADIATION,
    STATE_SIZE,
    THRUST,
    from_cartesian,
    semi_major_axis_km,
    to_cartesian,
)
from ..dynamics.density_scale import scales_at
from ..dynamics.element_sets import SET_SIZE, decay_at
from ..dynamics.lifetime import reentry_times
from ..dynamics.motion import Motion
from ..dynamics.numerical_model import NumericalModel
from ..dynamics.orbits import NO_PROBLEM, NOT_INTEGRATED, Model
from ..dynamics.short_period import mean_of
from ..dynamics.thermosphere import decay_per_drag
from ..kernels.arrays import Array, Index, Mask, Records
from ..kernels.compilation import kernel
from ..kernels.linalg import copy, roots_of, squares
from ..kernels.vectors import wrapped
from .mixtures import Mixtures

TYPICAL_AREA_M2_KG = 0.02  # times its coefficient, over the mass
COASTING_THRUST_KM_S2 = 1e-13  # the sigma of an object that has none: a metre in a day
_OLDEST_S = HOUR_S  # so once for each pass
_LARGEST_CORRECTION = 3e-4  # of shape, plane, longitude, or a day's drift in longitude
_MATCHED_SPAN_S = 12 * HOUR_S  # the period of the largest term that SGP4 lacks
_UNSEEN_DECAY_RAD_S2 = 5e-14  # for 1 m^2/kg. Under this, an element set says little of its object's area.
_AREAS_M2_KG = 0.002, 2.0


def renew_references(motion: Motion, orbits: Records, mixtures: Mixtures, forced: Mask | bool = False) -> None:
    """In place, at their epochs. Tracks that follow SGP4 move to numerical dynamics."""
    first, from_sets = mixtures.offsets[:-1], (orbits["model"] == Model.SGP4).nonzero()[0]
    if len(tracks := ((orbits["model"] == Model.NUMERICAL) & (_are_stale(orbits, mixtures) | forced)).nonzero()[0]):
        states, epoch_s = mixtures.mean[first[tracks]], orbits["epoch_s"][tracks]
        elements = motion.numerical.elements(orbits.take(tracks), states, epoch_s, epoch_s)
        fresh = motion.numerical.orbits_through(elements, states[:, DRAG:], epoch_s)
        own = mixtures.of(tracks)
        own.mean[:, :DRAG] -= states[own.owner, :DRAG]
        _adopt(orbits, mixtures, tracks, fresh, own)
    if len(tracks := from_sets):
        _adopt(orbits, mixtures, tracks, *_from_element_sets(motion, orbits.take(tracks), mixtures.of(tracks)))


@kernel
def _are_stale(orbits: Records, mixtures: Mixtures) -> Mask:
    stale = np.empty(len(orbits), np.bool_)
    for track in range(len(orbits)):
        stale[track] = orbits[track]["epoch_s"] - orbits[track]["reference_epoch_s"] > _OLDEST_S
        for k in range(DRAG):
            correction = abs(mixtures.mean[mixtures.offsets[track], k]) * (DAY_S if k == MEAN_MOTION else 1.0)
            stale[track] |= correction > _LARGEST_CORRECTION
    return stale


def _adopt(orbits: Records, mixtures: Mixtures, tracks: Index, fresh: Records, own: Mixtures) -> None:
    fresh["reentry_s"] = reentry_times(fresh)
    _replace(orbits, mixtures, tracks, fresh, own)


@kernel
def _replace(orbits: Records, mixtures: Mixtures, tracks: Index, fresh: Records, own: Mixtures) -> None:
    """A track whose state is no orbit keeps the reference that it has."""
    for k, track in enumerate(tracks):
        old, new, total = orbits[track], fresh[k], 0.0
        for c in range(own.offsets[k], own.offsets[k + 1]):
            for i in range(STATE_SIZE):
                total += own.mean[c, i] + new["reference_elements"][i % 6]
        if not math.isfinite(total):
            old["problem"] = NOT_INTEGRATED
            continue
        new["problem"] = NO_PROBLEM if old["problem"] == NOT_INTEGRATED else old["problem"]
        new["log_noise_scale"] = old["log_noise_scale"]
        for i, sigma in enumerate(old["bias_sigma"]):
            new["bias_sigma"][i] = sigma
        orbits[track] = new
        for c in range(own.offsets[k], own.offsets[k + 1]):
            place = mixtures.offsets[track] + c - own.offsets[k]
            copy(own.root[c], mixtures.root[place])
            for i in range(STATE_SIZE):
                mixtures.mean[place, i] = own.mean[c, i]


def _from_element_sets(motion: Motion, orbits: Records, mixtures: Mixtures) -> tuple[Records, Mixtures]:
    states, epoch_s = mixtures.mean[mixtures.offsets[:-1]], orbits["epoch_s"].copy()
    span_s = matched_span_s(orbits["reference_elements"][:, MEAN_MOTION])
    path = motion.paths(orbits, states, np.column_stack([0 * span_s, span_s]))
    decay_rad_s2 = decay_at(orbits["reference"][:, :SET_SIZE], epoch_s - orbits["reference_epoch_s"]) + states[:, DRAG]
    apart = mixtures._replace(mean=mixtures.mean - states[mixtures.owner])
    return integrated_orbits(
        motion.numerical, path[:, 0].copy(), path[:, 1].copy(), epoch_s, span_s, decay_rad_s2, apart
    )


def matched_span_s(motion_rad_s: Array) -> Array:
    """Whole revolutions."""
    return np.maximum(np.round(_MATCHED_SPAN_S * motion_rad_s / math.tau), 1.0) * math.tau / motion_rad_s


def integrated_orbits(
    model: NumericalModel,
    start: Array,
    end: Array,
    epoch_s: Array,
    span_s: Array,
    decay_rad_s2: Array | None,
    mixtures: Mixtures,
) -> tuple[Records, Mixtures]:
    """Numerical tracks that follow another model's paths, whose osculating elements are given at each end of a span.

    The mixtures are about `start`, and their DRAG is a rate of mean motion.
    """
    mean = mean_of(start)
    per_drag = np.nan_to_num(decay_per_drag(mean, epoch_s)) * scales_at(model.density, mean, epoch_s)
    decay_rad_s2 = TYPICAL_AREA_M2_KG * per_drag if decay_rad_s2 is None else decay_rad_s2
    forces, states, covariance = _with_forces(mean[:, MEAN_MOTION], per_drag, decay_rad_s2, mixtures)

    elements = matched_start(model, start, end, forces, epoch_s, span_s)
    # Observations may have measured the speed better than the path tells it.
    covariance[:, :LONGITUDE, :LONGITUDE] += squares((elements - start)[mixtures.owner, :LONGITUDE, None])
    return model.orbits_through(elements, forces, epoch_s), mixtures._replace(mean=states, root=roots_of(covariance))


def matched_start(
    model: NumericalModel, start: Array, end: Array, forces: Array, epoch_s: Array, span_s: Array
) -> Array:
    """Another model's state, integrated as it stands, drifts by kilometres a day. So change its speed to arrive."""
    initial = model.orbits_through(start, forces, epoch_s)["reference"]
    arrived = from_cartesian(model.rough_trajectories.states(initial, epoch_s, epoch_s + span_s))
    behind_rad = (mean_of(end) - mean_of(arrived))[:, LONGITUDE]
    faster_rad_s = np.nan_to_num(wrapped(behind_rad)) / span_s
    cartesian = to_cartesian(start)
    energy = -faster_rad_s / 3 * np.cbrt(MU_KM3_S2**2 / start[:, MEAN_MOTION])
    cartesian[:, 3:] *= 1 + (energy / (cartesian[:, 3:] ** 2).sum(axis=1))[:, None]
    return from_cartesian(cartesian)


def _with_forces(
    motion_rad_s: Array, per_drag: Array, decay_rad_s2: Array, mixtures: Mixtures
) -> tuple[Array, Array, Array]:
    """Each track's forces, and each component's mean and covariance. Thrust takes what decay drag cannot explain."""
    owner, first = mixtures.owner, mixtures.offsets[:-1]
    per_thrust = -3 / semi_major_axis_km(motion_rad_s)
    unseen = _UNSEEN_DECAY_RAD_S2**2
    drag_m2_kg = np.clip(
        (decay_rad_s2 * per_drag + TYPICAL_AREA_M2_KG * unseen) / (per_drag**2 + unseen), *_AREAS_M2_KG
    )
    variance = np.maximum((mixtures.root[:, DRAG] ** 2).sum(axis=1), 1e-60)
    rest = decay_rad_s2 - per_drag * drag_m2_kg
    thrust_km_s2 = np.where(rest**2 > 4 * variance[first], rest / per_thrust, 0.0)
    forces = np.column_stack([drag_m2_kg, (drag_m2_kg + TYPICAL_AREA_M2_KG) / 2, thrust_km_s2])

    sigma = np.maximum(forces[owner, :2], TYPICAL_AREA_M2_KG)
    per_drag, per_thrust = np.maximum(per_drag[owner], 1e-30), per_thrust[owner]
    share = np.minimum((per_drag * sigma[:, 0]) ** 2 / variance, 1.0)
    mapping, extra = np.tile(np.eye(STATE_SIZE), (len(owner), 1, 1)), np.zeros((len(owner), STATE_SIZE, 3))
    mapping[:, DRAG, DRAG], mapping[:, THRUST, DRAG] = share / per_drag, (1 - share) / per_thrust
    extra[:, DRAG, 0] = sigma[:, 0] * np.sqrt(1 - share)
    extra[:, THRUST, 0] = -extra[:, DRAG, 0] * per_drag / per_thrust
    extra[:, RADIATION, 1], extra[:, THRUST, 2] = sigma[:, 1], COASTING_THRUST_KM_S2
    states = (mapping @ mixtures.mean[:, :, None])[:, :, 0]
    states[:, DRAG:] += forces[owner]
    return forces, states, squares(mapping @ mixtures.root) + squares(extra)
