"""A sky whose objects move under real forces, and whose catalog is element sets that nearly follow them."""

from datetime import datetime

import numpy as np

from ..processors.astro.elements import MEAN_MOTION, from_cartesian
from ..processors.astro.timescales import to_seconds
from ..processors.dynamics.element_sets import sgp4_gcrf
from ..processors.dynamics.numerical_model import NumericalModel
from ..processors.estimation.reference import matched_span_s, matched_start
from ..processors.kernels.arrays import Array
from ..schemas.settings import OrbitSettings
from .sky import Sky

_AREAS_M2_KG = 0.005, 0.04


class IntegratedSky(Sky):
    """The forces are the filter's own, with areas that it is not told."""

    def __init__(self, sky: Sky, rng: np.random.Generator, area_m2_kg: float | None = None) -> None:
        super().__init__(sky.ids, sky.sets, sky.epoch, rng)
        self._model, epoch_s = NumericalModel(OrbitSettings()), np.full(len(sky.ids), to_seconds(sky.epoch))
        areas_m2_kg = rng.uniform(*_AREAS_M2_KG, len(sky.ids)) if area_m2_kg is None else [area_m2_kg] * len(sky.ids)
        self.forces, span_s = np.outer(areas_m2_kg, [1, 1, 0]), matched_span_s(sky.sets[:, MEAN_MOTION])
        start, end = (from_cartesian(sgp4_gcrf(sky.sets, epoch_s, epoch_s + later_s)) for later_s in (0.0, span_s))
        start = matched_start(self._model, start, end, self.forces, epoch_s, span_s)
        self._orbits = self._model.orbits_through(start, self.forces, epoch_s)

    def change(self, time: datetime, along_track_km_s: Array | float = 0.0) -> None:
        """From this time on: after a burn, and with `forces` as they now are."""
        states, epoch_s = self.states(time), np.full(len(self.ids), to_seconds(time))
        states[:, 3:] *= 1 + (along_track_km_s / np.linalg.norm(states[:, 3:], axis=1))[:, None]
        self._orbits = self._model.orbits_through(from_cartesian(states), self.forces, epoch_s)

    def states(self, time: datetime) -> Array:
        return self._model.reference_states(self._orbits, np.full(len(self.ids), to_seconds(time)))
