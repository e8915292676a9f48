"""A motion model for a batch whose tracks may each follow a different one."""

import numpy as np

from ...schemas.settings import OrbitSettings
from ..astro.elements import STATE_SIZE
from ..kernels.arrays import Array, Index, Mask, Records
from .numerical_model import NumericalModel
from .orbits import MotionModel, Propagated
from .sgp4_model import Sgp4Model


class Motion:
    def __init__(self, settings: OrbitSettings) -> None:
        self.numerical = NumericalModel(settings)
        self.models: list[MotionModel] = [Sgp4Model(settings.process_noise_scale), self.numerical]
        self._cartesian = np.zeros(len(self.models), bool)

    def register(self, model: MotionModel) -> int:
        """Plug in another model. Returns the code for its tracks' `model` column."""
        self.models.append(model)
        self._cartesian = np.append(self._cartesian, model.cartesian)
        return len(self.models) - 1

    def cartesian(self, orbits: Records) -> Mask:
        return self._cartesian[orbits["model"]]

    def advance(self, orbits: Records, mean: Array, root: Array, time_s: Array) -> Propagated:
        groups = self._by_model(orbits)
        if len(groups) == 1:
            return groups[0][0].advance(orbits, mean, root, time_s)
        moved, propagated_root, noise, second_order = np.empty(mean.shape), *np.empty((2, *root.shape)), None
        for model, rows in groups:
            part = model.advance(orbits.take(rows), mean.take(rows, 0), root.take(rows, 0), time_s[rows])
            moved[rows], propagated_root[rows], noise[rows] = part.mean, part.propagated_root, part.noise
            if part.second_order is not None:
                second_order = np.zeros(root.shape) if second_order is None else second_order
                second_order[rows] = part.second_order
        return Propagated(moved, propagated_root, second_order, noise)

    def elements(self, orbits: Records, states: Array, state_s: Array, time_s: Array) -> Array:
        groups = self._by_model(orbits)
        if len(groups) == 1:
            return groups[0][0].elements(orbits, states, state_s, time_s)
        elements = np.empty((len(orbits), 6))
        for model, rows in groups:
            elements[rows] = model.elements(orbits.take(rows), states.take(rows, 0), state_s[rows], time_s[rows])
        return elements

    def paths(self, orbits: Records, states: Array, elapsed_s: Array) -> Array:
        """The osculating elements [track, time] of some states, at times [track, time] since their epochs."""
        repeated, states = orbits.repeat(elapsed_s.shape[1]), np.repeat(states, elapsed_s.shape[1], axis=0)
        time_s = repeated["epoch_s"] + elapsed_s.ravel()
        moved = self.advance(repeated, states, np.zeros((len(states), STATE_SIZE, STATE_SIZE)), time_s).mean
        return self.elements(repeated, moved, time_s, time_s).reshape(*elapsed_s.shape, 6)

    def _by_model(self, orbits: Records) -> list[tuple[MotionModel, Index]]:
        codes = orbits["model"]
        present = np.bincount(codes).nonzero()[0].tolist()
        return [(self.models[code], (codes == code).nonzero()[0]) for code in present]
