"""Rough residuals, for a person to read."""

import math

import numpy as np

from ..astro.constants import LIGHT_KM_S
from ..astro.elements import MEAN_MOTION, ahead, position_velocity, six
from ..kernels.arrays import Array, Index
from ..kernels.compilation import kernel
from ..kernels.vectors import cross, dot, minus, norm, plus, vec
from .geometry import ObservationGeometry


@kernel
def residuals(elements: Array, geometry: ObservationGeometry, tracklets: Index) -> Array:
    """Of each tracklet's representative observation: the angle in degrees, and measured less predicted range."""
    found = np.empty((len(tracklets), 2))
    for k, j in enumerate(tracklets):
        position, velocity = position_velocity(
            ahead(six(elements[k]), elements[k, MEAN_MOTION] * geometry.elapsed_s[j])
        )
        line, direction = minus(position, vec(geometry.origin_km[j], 0)), vec(geometry.direction[j], 0)
        line = plus(line, velocity, -norm(line) / LIGHT_KM_S)
        found[k, 0] = math.degrees(math.atan2(norm(cross(line, direction)), dot(line, direction)))
        found[k, 1] = geometry.range_km[j] - norm(line)
    return found
