"""The one record of the sensors' calibration."""

from ...schemas.sensors import Sensors
from ..sensors.calibration import NO_SUMS, Calibrations, CalibrationSums, added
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
