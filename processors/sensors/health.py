"""A sensor that sees almost nothing of what it should is the fault, not the catalog."""

import math

from .records import SensorRecord

_RECENT_DETECTIONS = 15.0  # how many expected detections the verdict looks back over
_MIN_EXPECTED = 6.0  # a sound sensor misses this many in a row once in 400 times
_UNHEALTHY_FRACTION = 0.3


def update_health(record: SensorRecord, seen: float, expected: float) -> None:
    fading = math.exp(-max(expected, seen) / _RECENT_DETECTIONS)
    record.recently_seen = fading * record.recently_seen + seen
    record.recently_expected = fading * record.recently_expected + expected
    starved = record.recently_seen < _UNHEALTHY_FRACTION * record.recently_expected
    record.healthy = not (starved and record.recently_expected >= _MIN_EXPECTED)
