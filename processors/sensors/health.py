"""A sensor that sees almost nothing of what it should is the fault, not the catalog."""

import math

from .records import SensorRecord

_BEST_RATE, _WORST_RATE = 0.98, 0.05
_PRIOR_LOOKS, _MEMORY_LOOKS = 50.0, 2000.0
_RECENT_DETECTIONS = 15.0  # how many expected detections the verdict looks back over
_MIN_EXPECTED = 6.0  # a sound sensor misses this many in a row once in 400 times
_UNHEALTHY_FRACTION = 0.3


def detectable_fraction(record: SensorRecord) -> float:
    """The share of the passes of catalog objects on which this sensor can see them."""
    rate = (record.first_looks_seen + _PRIOR_LOOKS * _BEST_RATE) / (record.first_looks_expected + _PRIOR_LOOKS)
    return min(max(rate, _WORST_RATE), _BEST_RATE)


def update_health(record: SensorRecord, seen: float, expected: float) -> None:
    fading = math.exp(-max(expected, seen) / _RECENT_DETECTIONS)
    record.recently_seen = fading * record.recently_seen + seen
    record.recently_expected = fading * record.recently_expected + expected
    starved = record.recently_seen < _UNHEALTHY_FRACTION * record.recently_expected
    record.healthy = not (starved and record.recently_expected >= _MIN_EXPECTED)


def update_detectable_fraction(record: SensorRecord, seen: float, expected: float) -> None:
    fading = math.exp(-expected / _MEMORY_LOOKS)
    record.first_looks_seen = fading * record.first_looks_seen + seen
    record.first_looks_expected = fading * record.first_looks_expected + expected
