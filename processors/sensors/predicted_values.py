"""What sensors would measure of many objects, each at its own time."""

import numpy as np

from ..kernels.arrays import Array, Mask
from ..kernels.compilation import kernel
from ..kernels.vectors import vec
from .measurement import QUANTITIES, measure, site_at


@kernel
def measure_each(states: Array, site_rows: Array, two_way: Mask) -> Array:
    values = np.empty((len(states), QUANTITIES))
    for i in range(len(states)):
        measured = measure(vec(states[i], 0), vec(states[i], 3), site_at(site_rows[i], two_way[i]), True, True)
        for k in range(QUANTITIES):
            values[i, k] = measured[k]
    return values
