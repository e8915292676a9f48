"""Moving an SGP4 track's correction into a fresh reference element set, before it grows too large to be linear."""

import math

import numpy as np

from ..astro.constants import DAY_S
from ..astro.elements import DRAG, LONGITUDE, MOTION, STATE_SIZE, from_cartesian, to_classical
from ..dynamics import element_sets as mean_elements
from ..dynamics.motion import Model, Motion, sgp4_orbits
from ..kernels.arrays import Array, Mask, Records
from .mixtures import Mixtures

_OLDEST_REVOLUTIONS = 100
_OLDEST_S = 60 * DAY_S
_LARGEST_CORRECTION = 1e-3  # of shape, plane, or relative mean motion
_LARGEST_BSTAR, _TYPICAL_BSTAR = 1.0, 2e-4


def needs_new_reference(orbits: Records, mixtures: Mixtures) -> Mask:
    correction = np.abs(mixtures.mean[mixtures.offsets[:-1]])
    motion_rad_s = orbits["reference"][:, MOTION]
    age_s = orbits["epoch_s"] - orbits["reference_epoch_s"]
    return (orbits["model"] == Model.SGP4) & (
        (age_s * motion_rad_s > _OLDEST_REVOLUTIONS * math.tau)
        | (age_s > _OLDEST_S)
        | (correction[:, MOTION] > _LARGEST_CORRECTION * motion_rad_s)
        | (correction[:, 1:LONGITUDE].max(axis=1) > _LARGEST_CORRECTION)
    )


def fitted_sets(motion: Motion, orbits: Records, states: Array) -> tuple[Array, Array]:
    """Element sets that follow corrected SGP4 tracks from their epochs, and the correction that they still need."""
    epoch_s = orbits["epoch_s"].copy()
    elements = motion.elements(orbits, states, epoch_s, epoch_s)
    sets = mean_elements.fit_sets(elements, epoch_s, np.zeros(len(orbits)))
    remaining = _remaining_correction(elements, sets, epoch_s)

    # B* takes over the decay where there is air enough for it to; thrust in a high orbit stays a correction.
    age_s = epoch_s - orbits["reference_epoch_s"]
    decay = mean_elements.decay_at(orbits["reference"], age_s) + states[:, DRAG]
    per_bstar = mean_elements.decay_per_bstar(sets)
    representable = np.abs(decay) < _LARGEST_BSTAR * np.abs(per_bstar)
    sets[representable, mean_elements.BSTAR] = decay[representable] / per_bstar[representable]
    remaining[:, DRAG] = np.where(representable, 0.0, decay)
    return sets, remaining


def references_for(elements: Array, epoch_s: Array) -> tuple[Records, Array]:
    """SGP4 orbits, with typical drag, and corrections that together have these osculating elements."""
    bstar = np.full(len(elements), _TYPICAL_BSTAR)
    sets = mean_elements.fit_sets(elements, epoch_s, bstar)
    refused = np.isnan(sets[:, MOTION])
    sets[refused] = np.column_stack([to_classical(elements), bstar])[refused]
    return sgp4_orbits(sets, epoch_s), np.nan_to_num(_remaining_correction(elements, sets, epoch_s))


def _remaining_correction(elements: Array, sets: Array, epoch_s: Array) -> Array:
    remaining = np.zeros((len(sets), STATE_SIZE))
    remaining[:, :6] = elements - from_cartesian(mean_elements.sgp4_gcrf(sets, epoch_s, epoch_s))
    remaining[:, LONGITUDE] = (remaining[:, LONGITUDE] + math.pi) % math.tau - math.pi
    return remaining


def renew_references(motion: Motion, orbits: Records, mixtures: Mixtures) -> None:
    """In place. A track keeps its reference where SGP4 cannot be inverted well."""
    numerical = np.flatnonzero(orbits["model"] == Model.NUMERICAL)
    orbits["reference_elements"][numerical] = mixtures.mean[mixtures.offsets[numerical], :6]
    orbits["reference_epoch_s"][numerical] = orbits["epoch_s"][numerical]
    tracks = np.flatnonzero(needs_new_reference(orbits, mixtures))
    if not len(tracks):
        return
    states = mixtures.mean[mixtures.offsets[tracks]]
    sets, remaining = fitted_sets(motion, orbits[tracks], states)
    good = np.abs(remaining[:, 1:DRAG]).max(axis=1) < 1e-5
    orbits[tracks[good]] = sgp4_orbits(sets[good], orbits["epoch_s"][tracks[good]])
    change = np.zeros((len(orbits), states.shape[1]))
    change[tracks[good]] = (remaining - states)[good]
    mixtures.mean[:] += change[mixtures.owner]
