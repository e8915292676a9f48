"""What a motion model knows of a track, and the interface that each model has.

Both built-in models are a reference orbit plus a correction to its mean elements, which is the filter's state.
So a track's Gaussians share one trajectory, and a transition matrix carries their covariances.
"""

from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.arrays import Array, Records


class Model(IntEnum):
    SGP4 = 0
    NUMERICAL = 1


# Why a track's orbit is not as good as it could be, by the code in its `problem` column.
PROBLEMS = (
    None,
    "its newest state could not be integrated, so it keeps its last reference orbit",
    "its recent observations fit no one orbit, so it keeps the filter's",
)
NO_PROBLEM, NOT_INTEGRATED, NOT_FITTED = range(3)

ORBIT = np.dtype(
    [
        ("model", "<i8"),
        ("epoch_s", "<f8"),  # of the state
        # SGP4: an element set. Numerical: position, velocity, drag and radiation m^2/kg, and thrust in km/s^2.
        ("reference", "<f8", 9),
        ("reference_epoch_s", "<f8"),
        ("reference_elements", "<f8", 6),  # mean
        ("reference_decay_rad_s2", "<f8"),
        ("decay_per_drag", "<f8"),  # numerical: the rate of mean motion for 1 m^2/kg
        ("reentry_s", "<f8"),  # 0 unless it is near
        ("log_noise_scale", "<f4"),  # on its process noise, as its own residuals show
        ("problem", "<i4"),
        ("bias_sigma", "<f8", 5),  # of the elements after the first, from its sensors' unknown biases
    ]
)


class Propagated(NamedTuple):
    """Gaussians after a gap: x = mean + propagated_root u + second-order terms + noise, where x0 = mean0 + root0 u."""

    mean: Array
    propagated_root: Array
    second_order: Array | None  # the second difference along each column of root0; None where that is negligible
    noise: Array


class MotionModel(Protocol):
    name: str  # as subscribers see it
    cartesian: bool  # its "elements" are position and velocity, and it is no orbit

    def advance(self, orbits: Records, mean: Array, root: Array, time_s: Array) -> Propagated:
        """Take Gaussians from their orbits' epochs to a time for each, earlier or later."""

    def elements(self, orbits: Records, states: Array, state_s: Array, time_s: Array) -> Array:
        """The osculating GCRF elements at `time_s` of states that hold at `state_s`, which is near it."""
