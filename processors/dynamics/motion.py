"""The interface of motion models, SGP4 and numerical dynamics behind it, and a batch that mixes them."""

import math
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from ...schemas.settings import OrbitSettings
from ..astro.elements import DRAG, LONGITUDE, MOTION, STATE_SIZE, from_cartesian, six, to_cartesian
from ..kernels.arrays import Array, Index, Mask, Records
from ..kernels.compilation import kernel
from . import element_sets as mean_elements
from .atmosphere import decay_units
from .forces import force_model
from .integrator import integrate
from .process_noise import NUMERICAL_ERROR, SGP4_ERROR, process_noise
from .secular import drifted, fill_transition


class Model(IntEnum):
    SGP4 = 0
    NUMERICAL = 1


# What a motion model knows of a track besides its state.
ORBIT = np.dtype(
    [
        ("model", "<i8"),
        ("epoch_s", "<f8"),  # of the state
        ("reference", "<f8", 7),  # SGP4: the element set that the state corrects
        ("reference_elements", "<f8", 6),  # numerical: the last state, for screening
        ("reference_epoch_s", "<f8"),
        ("reference_decay_rad_s2", "<f8"),
        ("radiation_m2_kg", "<f8"),  # numerical
        ("acceleration_noise", "<f8"),  # a plugged-in model's own
    ]
)


def sgp4_orbits(sets: Array, epoch_s: Array) -> Records:
    orbits = np.zeros(len(sets), ORBIT)
    orbits["model"] = Model.SGP4
    orbits["epoch_s"] = orbits["reference_epoch_s"] = epoch_s
    orbits["reference"], orbits["reference_elements"] = sets, mean_elements.equinoctial_of(sets)
    orbits["reference_decay_rad_s2"] = mean_elements.decay_at(sets, np.zeros(len(sets)))
    return orbits


class Propagated(NamedTuple):
    """Gaussians after a gap: x = mean + carried u + bend + noise, where x0 = mean0 + root0 u."""

    mean: Array
    propagated_root: Array
    second_order: Array | None  # the second difference along each column of root0; None for a linear model
    noise: Array


class MotionModel(Protocol):
    name: str  # as subscribers see it
    cartesian: bool  # its "elements" are position and velocity, and it is no orbit

    def advance(self, orbits: Records, mean: Array, root: Array, time_s: float) -> Propagated:
        """Take Gaussians from their orbits' epochs to a time, earlier or later."""

    def elements(self, orbits: Records, states: Array, state_s: Array, time_s: Array) -> Array:
        """The osculating GCRF elements at `time_s` of states that hold at `state_s`, which is near it."""


class Sgp4Model:
    """SGP4 of a reference element set, plus a correction to its mean elements and decay rate: the state.

    The correction is linear in time, so a gap of any length costs one SGP4 call and no sigma points.
    """

    name, cartesian = "sgp4", False

    def __init__(self, noise_scale: float) -> None:
        self._noise_scale = noise_scale

    def advance(self, orbits: Records, mean: Array, root: Array, time_s: float) -> Propagated:
        elapsed_s = time_s - orbits["epoch_s"]
        moved, propagated_root, elements = _carry_correction(orbits, mean, root, elapsed_s)
        decay = orbits["reference_decay_rad_s2"] + moved[:, DRAG]
        noise = process_noise(elements, decay, np.ones(len(mean)), elapsed_s, SGP4_ERROR, self._noise_scale)
        return Propagated(moved, propagated_root, None, noise)

    def elements(self, orbits: Records, states: Array, state_s: Array, time_s: Array) -> Array:
        # The error along the track goes through SGP4, since its short-period terms depend on it.
        sets = orbits["reference"].copy()
        sets[:, mean_elements.MEAN_ANOMALY] += states[:, LONGITUDE] + states[:, MOTION] * (time_s - state_s)
        # The components of a prior share their mean, and so one call.
        fresh = np.ones(len(sets), bool)
        fresh[1:] = (sets[1:] != sets[:-1]).any(axis=1) | (np.diff(time_s) != 0)
        fresh[1:] |= np.diff(orbits["reference_epoch_s"]) != 0
        gcrf = mean_elements.sgp4_gcrf(sets[fresh], orbits["reference_epoch_s"][fresh], time_s[fresh])
        elements = from_cartesian(gcrf).take(np.cumsum(fresh) - 1, 0)
        # Past its object's decay SGP4 raises the orbit again, and reports no error.
        elements[elements[:, MOTION] < 0.9 * sets[:, MOTION]] = math.nan
        elements[:, :LONGITUDE] += states[:, :LONGITUDE]
        return elements


@kernel
def _carry_correction(orbits: Records, mean: Array, root: Array, elapsed_s: Array) -> tuple[Array, Array, Array]:
    moved, propagated_root, elements = np.zeros(mean.shape), np.zeros(root.shape), np.empty((len(mean), 6))
    transition = np.empty((STATE_SIZE, STATE_SIZE))
    for c in range(len(mean)):
        orbit = orbits[c]
        start = drifted(six(orbit["reference_elements"]), orbit["epoch_s"] - orbit["reference_epoch_s"])
        end = fill_transition(start, elapsed_s[c], transition)
        for i in range(STATE_SIZE):
            for k in range(STATE_SIZE):
                moved[c, i] += transition[i, k] * mean[c, k]
                for j in range(STATE_SIZE):
                    propagated_root[c, i, j] += transition[i, k] * root[c, k, j]
        for k in range(6):
            elements[c, k] = end[k]
    return moved, propagated_root, elements


class NumericalModel:
    """Integrated forces. The state is the osculating elements and the drag m^2/kg, moved as sigma points."""

    name, cartesian = "numerical", False

    def __init__(self, settings: OrbitSettings) -> None:
        self._settings = settings

    def advance(self, orbits: Records, mean: Array, root: Array, time_s: float) -> Propagated:
        reach = math.sqrt(STATE_SIZE)  # the unscented transform with alpha 1, beta 2, kappa 0
        steps = reach * root.transpose(0, 2, 1)
        steps = np.concatenate([np.zeros_like(steps[:, :1]), steps, -steps], axis=1)
        points = mean[:, None] + steps
        points[..., :6] = self._integrate(orbits, points, orbits["epoch_s"], np.full(len(mean), time_s))

        # Sigma points may have drawn whole turns apart, which only their mean motions tell.
        elapsed_s = time_s - orbits["epoch_s"]
        expected = points[:, :1, LONGITUDE] + steps[..., LONGITUDE] + steps[..., MOTION] * elapsed_s[:, None]
        points[..., LONGITUDE] -= math.tau * np.round((points[..., LONGITUDE] - expected) / math.tau)

        centre, ahead, behind = points[:, :1], points[:, 1 : 1 + STATE_SIZE], points[:, 1 + STATE_SIZE :]
        propagated_root = ((ahead - behind) / (2 * reach)).transpose(0, 2, 1).copy()
        second_order = ((ahead + behind - 2 * centre) / (2 * reach**2)).transpose(0, 2, 1).copy()
        moved = centre[:, 0] + second_order.sum(axis=2)
        unit = decay_units(moved)
        scale = self._settings.process_noise_scale
        noise = process_noise(moved[:, :6].copy(), unit * moved[:, DRAG], unit, elapsed_s, NUMERICAL_ERROR, scale)
        noise[:, DRAG, DRAG] += (1e-6 * scale) ** 2
        return Propagated(moved, propagated_root, second_order, noise)

    def elements(self, orbits: Records, states: Array, state_s: Array, time_s: Array) -> Array:
        elements = states[:, :6].copy()
        apart = np.flatnonzero(state_s != time_s)
        if len(apart):
            elements[apart] = self._integrate(orbits[apart], states[apart, None], state_s[apart], time_s[apart])[:, 0]
        return elements

    def _integrate(self, orbits: Records, points: Array, start_s: Array, end_s: Array) -> Array:
        bundles, size, _ = points.shape
        states = np.empty((bundles, size, 8))
        states[..., :6] = to_cartesian(points.reshape(-1, STATE_SIZE)[:, :6].copy()).reshape(bundles, size, 6)
        states[..., 6], states[..., 7] = points[..., DRAG], orbits["radiation_m2_kg"][:, None]
        forces = force_model(self._settings.gravity_degree, self._settings.sun_and_moon)
        return from_cartesian(integrate(forces, states, start_s, end_s).reshape(-1, 6)).reshape(bundles, size, 6)


class Motion:
    """A motion model for a batch whose tracks may each follow a different one."""

    def __init__(self, settings: OrbitSettings) -> None:
        self.models: list[MotionModel] = [Sgp4Model(settings.process_noise_scale), NumericalModel(settings)]

    def register(self, model: MotionModel) -> int:
        """Plug in another model. Returns the code for its tracks' `model` column."""
        self.models.append(model)
        return len(self.models) - 1

    def cartesian(self, orbits: Records) -> Mask:
        return np.array([model.cartesian for model in self.models])[orbits["model"]]

    def advance(self, orbits: Records, mean: Array, root: Array, time_s: float) -> Propagated:
        groups = self._by_model(orbits)
        if len(groups) == 1:
            return groups[0][0].advance(orbits, mean, root, time_s)
        moved, propagated_root, second_order, noise = np.empty(mean.shape), *np.zeros((3, *root.shape))
        for model, rows in groups:
            part = model.advance(orbits.take(rows), mean[rows], root[rows], time_s)
            moved[rows], propagated_root[rows], noise[rows] = part.mean, part.propagated_root, part.noise
            if part.second_order is not None:
                second_order[rows] = part.second_order
        return Propagated(moved, propagated_root, second_order, noise)

    def elements(self, orbits: Records, states: Array, state_s: Array, time_s: Array) -> Array:
        groups = self._by_model(orbits)
        if len(groups) == 1:
            return groups[0][0].elements(orbits, states, state_s, time_s)
        elements = np.empty((len(orbits), 6))
        for model, rows in groups:
            elements[rows] = model.elements(orbits.take(rows), states[rows], state_s[rows], time_s[rows])
        return elements

    def path(self, orbit: Records, state: Array, elapsed_s: Array) -> Array:
        """The osculating elements of one track's state, at times since its epoch."""
        orbits, states = np.repeat(orbit, len(elapsed_s)), np.tile(state, (len(elapsed_s), 1))
        time_s = orbits["epoch_s"] + elapsed_s
        if orbit["model"][0] != Model.SGP4:
            return self.elements(orbits, states, orbits["epoch_s"].copy(), time_s)
        moved = _carry_correction(orbits, states, np.zeros((len(states), STATE_SIZE, STATE_SIZE)), elapsed_s)[0]
        return self.elements(orbits, moved, time_s, time_s)

    def _by_model(self, orbits: Records) -> list[tuple[MotionModel, Index]]:
        codes = orbits["model"]
        present = np.flatnonzero(np.bincount(codes)).tolist()
        return [(self.models[code], np.flatnonzero(codes == code)) for code in present]
