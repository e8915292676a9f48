"""A motion model that is no orbit, plugged into the tracker to compare it with other trackers and closed forms."""

import numpy as np

from ..processors.dynamics.orbits import Propagated
from ..processors.kernels.arrays import Array, Records


class PlanarModel:
    """Nearly constant velocity in the plane z = 0. Its "elements" are position and velocity themselves."""

    name, cartesian = "planar", True

    def __init__(self, acceleration_noise_km2_s3: float) -> None:
        self._noise_km2_s3 = acceleration_noise_km2_s3

    def advance(self, orbits: Records, mean: Array, root: Array, time_s: Array) -> Propagated:
        elapsed_s = time_s - orbits["epoch_s"]
        moved, propagated_root, noise = mean.copy(), root.copy(), np.zeros(root.shape)
        moved[:, :3] += elapsed_s[:, None] * mean[:, 3:6]
        propagated_root[:, :3] += elapsed_s[:, None, None] * root[:, 3:6]
        gained = self._noise_km2_s3 * np.abs(elapsed_s)
        for x in (0, 1):
            noise[:, x, x], noise[:, x + 3, x + 3] = gained * elapsed_s**2 / 3, gained
            noise[:, x, x + 3] = noise[:, x + 3, x] = gained * elapsed_s / 2
        return Propagated(moved, propagated_root, None, noise)

    def elements(self, orbits: Records, states: Array, state_s: Array, time_s: Array) -> Array:
        elements = states[:, :6].copy()
        elements[:, :3] += (time_s - state_s)[:, None] * states[:, 3:6]
        return elements
