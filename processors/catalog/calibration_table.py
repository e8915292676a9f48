"""The one record of the sensors' calibration."""

import numpy as np

from ...schemas.sensors import Sensors
from ..sensors.calibration import NO_SUMS, PARAMETERS, Calibrations, CalibrationSums, added
from .versioned_table import VersionedTable

_NAME = "sensors"


class CalibrationTable(VersionedTable[CalibrationSums]):
    _solution: Calibrations | None = None

    def solved(self, sensors: Sensors) -> Calibrations:
        sums = self.items.get(_NAME, NO_SUMS)
        if self._solution is None or self._solution.sums is not sums or self._solution.sensors is not sensors:
            self._solution = Calibrations(sums, sensors)
        return self._solution

    def add(self, new: list[CalibrationSums], sensors: Sensors) -> None:
        self.use(_NAME)
        self.put(_NAME, added(self.solved(sensors), new))

    def forget(self, sensor_id: str) -> None:
        """Its parameters are marginalised out, so that the other sensors keep only what did not rest on it."""
        sums = self.use(_NAME) or NO_SUMS
        if sensor_id not in sums.sensor_ids:
            return
        own = sums.parameters // PARAMETERS == sums.sensor_ids.index(sensor_id)
        if not own.any():
            return
        block, coupling = sums.information[np.ix_(own, own)], sums.information[np.ix_(~own, own)]
        scale = 1 / np.sqrt(np.maximum(block.diagonal(), 1e-100))
        gain = coupling * scale @ np.linalg.pinv(block * np.outer(scale, scale), hermitian=True) * scale
        information = sums.information[np.ix_(~own, ~own)] - gain @ coupling.T
        weighted, kept = sums.weighted[~own] - gain @ sums.weighted[own], sums.parameters[~own]
        self.put(_NAME, CalibrationSums(sums.time_s, sums.sensor_ids, kept, information, weighted, sums.noise[~own]))
