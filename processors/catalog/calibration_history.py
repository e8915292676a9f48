"""Each sensor's calibration as it stood at earlier times, so that a drift or a step can be seen."""

from collections.abc import Iterable

from msgspec import Struct

from ...schemas import SensorEstimate
from .versioned_table import VersionedTable

_MOST_POINTS = 96


class BiasSeries(Struct, array_like=True):
    """By quantity: rows of time, bias and its sigma, in the sensors file's units."""

    points: dict[str, list[tuple[float, float, float]]]


class CalibrationHistory(VersionedTable[BiasSeries]):
    """By sensor. Once a series is full its older half is thinned, so it is bounded and reaches back to the start."""

    def record(self, estimates: Iterable[SensorEstimate], time_s: float) -> None:
        for one in estimates:
            known = self.items.get(one.sensor_id, BiasSeries({})).points
            series = known.get(one.quantity, [])
            if not series or (series[-1][0] < time_s and series[-1][1:] != (one.bias, one.bias_sigma)):
                if len(series) >= _MOST_POINTS:
                    series = series[: _MOST_POINTS // 2 : 2] + series[_MOST_POINTS // 2 :]
                self.put(
                    one.sensor_id, BiasSeries(known | {one.quantity: [*series, (time_s, one.bias, one.bias_sigma)]})
                )
