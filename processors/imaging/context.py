"""What the primed search needs of the tracker."""

from typing import NamedTuple

from ...schemas import Settings
from ...schemas.sensors import Sensors
from ..association.screening import Screen
from ..catalog.calibration_table import CalibrationTable
from ..catalog.tables import Catalog
from ..dynamics.motion import Motion
from ..sensors.calibration import Calibration


class SearchContext(NamedTuple):
    catalog: Catalog
    sensors: Sensors
    settings: Settings
    motion: Motion
    screen: Screen

    def calibration(self, sensor_id: str) -> Calibration:
        """The biases and the clock's offset that the tracker has measured, and will take off the observations."""
        known = self.catalog.table(CalibrationTable).solved(self.sensors)
        return known.of(sensor_id, self.catalog.sensors.get(sensor_id))
