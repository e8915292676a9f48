"""What every step of a scan's update is given.

Arrays are by track, in the order of `rows`, unless they say otherwise.
The steps are `expect`, `associate`, `update_orbits` and `update_validity`. `Tracker` runs them in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from ...schemas import Frame, Sensor
from ..astro.elements import position_velocity, six
from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Mask, Records, sum_by
from ..kernels.compilation import kernel
from ..kernels.vectors import minus, norm, vec
from ..sensors.coverage import FieldOfView
from ..sensors.geometry import ObservationGeometry
from ..sensors.records import SensorRecord
from ..sensors.scans import Scan


class ScanUpdate(NamedTuple):
    frame: Frame
    sensor: Sensor
    record: SensorRecord  # the steps learn into it
    scan: Scan
    field: FieldOfView
    geometry: ObservationGeometry
    rows: Index  # of the tracks that passed the screen
    tracks: Records  # as they were before the scan
    prediction: Prediction
    cartesian: Mask  # by component

    def by_track(self, by_component: Array) -> Array:
        return sum_by(self.prediction.owner, by_component, len(self.rows))

    def range_km(self, components: Index) -> Array:
        return _ranges_km(self.prediction.elements, components, self.scan.site_row)


@kernel
def _ranges_km(elements: Array, components: Index, site_row: Array) -> Array:
    ranges_km = np.empty(len(components))
    for k, c in enumerate(components):
        range_km = norm(minus(position_velocity(six(elements[c]))[0], vec(site_row, 0)))
        ranges_km[k] = 1000.0 if math.isnan(range_km) else range_km
    return ranges_km
