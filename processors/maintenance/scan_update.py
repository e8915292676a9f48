"""What every step of a scan's update is given.

Arrays are by track, in the order of `rows`, unless they say otherwise.
The steps are `expect`, `associate`, `update_orbits` and `update_validity`. `Tracker` runs them in turn.
"""

from typing import NamedTuple

import numpy as np

from ...schemas import Frame, Sensor
from ..astro.elements import to_cartesian
from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Mask, Records, sum_by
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
        positions_km = to_cartesian(self.prediction.elements[components])[:, :3]
        return np.nan_to_num(np.linalg.norm(positions_km - self.scan.site_row[:3], axis=1), nan=1000.0)
