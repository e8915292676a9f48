"""What the primed search needs of the tracker."""

from typing import NamedTuple

from ...schemas import Settings
from ...schemas.sensors import Sensors
from ..association.screening import Screen
from ..catalog.tables import Catalog
from ..dynamics.motion import Motion


class SearchContext(NamedTuple):
    catalog: Catalog
    sensors: Sensors
    settings: Settings
    motion: Motion
    screen: Screen
