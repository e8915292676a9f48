"""What a run should tell its user about the sensors."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ..processors.catalog.outcomes import OUTLIER
from ..processors.sensors.blunders import BELOW_HORIZON, IN_DAYLIGHT
from ..processors.sensors.estimates import CLOCK_IS_OFF
from ..schemas import FrameResult, SensorEstimate
from .progress import counted
from .stored import some_of


def sensor_warnings(results: Sequence[FrameResult], estimates: Sequence[SensorEstimate]) -> Iterator[str]:
    yield from {one.sensor_id: one.sensor_problem for one in results if one.sensor_problem}.values()
    reasons = Counter((one.sensor_id, item.reason) for one in results for item in one.associations)
    for sensor_id in sorted({sensor_id for sensor_id, reason in reasons if reason in (BELOW_HORIZON, IN_DAYLIGHT)}):
        total = sum(count for (name, _), count in reasons.items() if name == sensor_id)
        counts = (
            f"{reasons[sensor_id, why]:,} {why}" for why in (BELOW_HORIZON, IN_DAYLIGHT) if reasons[sensor_id, why]
        )
        yield (
            f"sensor {sensor_id} has {' and '.join(counts)}, of {counted(total, 'sighting')}. "
            "Check its longitude, which is positive to the east, and that its times are UTC."
        )
    for one in estimates:
        if one.note == CLOCK_IS_OFF:
            yield (
                f"sensor {one.sensor_id}'s clock is {abs(one.bias):.2f} ± {one.bias_sigma:.2f} s "
                f"{'fast' if one.bias > 0 else 'slow'}, by {counted(one.observations, 'object')}. Its first passes "
                f"were taken as they were: put `bias.time_s = {one.bias:.2f}` in its part of the sensors file, "
                "and run again."
            )
    if wild := [item.observation_id for one in results for item in one.associations if item.reason == OUTLIER]:
        yield f"{counted(len(wild), 'outlier was', 'outliers were')} left out: {some_of(wild)}."
