"""The motion of element sets that nobody has observed yet."""

import math

import numpy as np

from ..astro.elements import DRAG, LONGITUDE, MEAN_MOTION, STATE_SIZE, from_cartesian, six
from ..kernels.arrays import Array, Records
from ..kernels.compilation import kernel
from ..kernels.linalg import multiply
from . import element_sets
from .element_sets import SET_SIZE
from .orbits import ORBIT, Model, Propagated
from .process_noise import add_sgp4_noise
from .secular import drifted, fill_transition


def sgp4_orbits(sets: Array, epoch_s: Array) -> Records:
    orbits = np.zeros(len(sets), ORBIT)
    orbits["model"] = Model.SGP4
    orbits["epoch_s"] = orbits["reference_epoch_s"] = epoch_s
    orbits["reference"][:, :SET_SIZE], orbits["reference_elements"] = sets, element_sets.equinoctial_of(sets)
    orbits["reference_decay_rad_s2"] = element_sets.decay_at(sets, np.zeros(len(sets)))
    return orbits


class Sgp4Model:
    """The state's DRAG corrects the rate of mean motion, whatever its cause. Its other forces are unused."""

    name, cartesian = "sgp4", False

    def __init__(self, noise_scale: float) -> None:
        self._noise_scale = float(noise_scale)

    def advance(self, orbits: Records, mean: Array, root: Array, time_s: Array) -> Propagated:
        moved, propagated_root, noise = _advance(orbits, mean, root, time_s, self._noise_scale)
        return Propagated(moved, propagated_root, None, noise)

    def elements(self, orbits: Records, states: Array, state_s: Array, time_s: Array) -> Array:
        # The error along the track goes through SGP4, since its short-period terms depend on it.
        sets = orbits["reference"][:, :SET_SIZE].copy()
        sets[:, element_sets.MEAN_ANOMALY] += states[:, LONGITUDE] + states[:, MEAN_MOTION] * (time_s - state_s)
        # The components of a prior share their mean, and so one call.
        fresh = np.ones(len(sets), bool)
        fresh[1:] = (sets[1:] != sets[:-1]).any(axis=1) | (np.diff(time_s) != 0)
        fresh[1:] |= np.diff(orbits["reference_epoch_s"]) != 0
        gcrf = element_sets.sgp4_gcrf(sets[fresh], orbits["reference_epoch_s"][fresh], time_s[fresh])
        elements = from_cartesian(gcrf).take(np.cumsum(fresh) - 1, 0)
        # Past its object's decay SGP4 raises the orbit again, and reports no error.
        elements[elements[:, MEAN_MOTION] < 0.9 * sets[:, MEAN_MOTION]] = math.nan
        elements[:, :LONGITUDE] += states[:, :LONGITUDE]
        return elements


@kernel
def _advance(orbits: Records, mean: Array, root: Array, time_s: Array, scale: float) -> tuple[Array, Array, Array]:
    moved, propagated_root, noise = np.zeros(mean.shape), np.empty(root.shape), np.zeros(root.shape)
    transition = np.empty((STATE_SIZE, STATE_SIZE))
    for c in range(len(mean)):
        orbit = orbits[c]
        age_s, gap_s = orbit["epoch_s"] - orbit["reference_epoch_s"], time_s[c] - orbit["epoch_s"]
        end = fill_transition(drifted(six(orbit["reference_elements"]), age_s), gap_s, transition)
        for i in range(STATE_SIZE):
            for k in range(STATE_SIZE):
                moved[c, i] += transition[i, k] * mean[c, k]
        multiply(transition, root[c], propagated_root[c])
        add_sgp4_noise(noise[c], end, orbit["reference_decay_rad_s2"] + moved[c, DRAG], age_s, gap_s, scale)
    return moved, propagated_root, noise
