"""What a miss says about a track.

A sensor may be blind to an object for a whole pass, because it is small, or faint, or behind cloud. So each pass can be
seen with some probability, which is learned for each track and sensor, and a pass's misses together can say no more
than that it could not be. Nor can they say more than the best chance that the object was ever in view.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, Mask, Records
from .records import PASS_LOG, sensor_code

MIN_COVERAGE = 0.05
GOOD_COVERAGE = 0.8
_PRIOR_PASSES = 8.0  # the weight of the sensor's usual rate,
_PRIOR_PASSES_IF_REAL = 1.0  # which is less once other sensors have seen what this one has not


class DetectionModel(NamedTuple):
    """For each track, before a scan's outcome is known."""

    slot: Index
    if_missed: Records  # its look, after a miss
    detectable: Array  # the chance that this sensor can see it on this pass
    miss_ratio: Array  # the chance of a miss if it is valid (Pittelkau, Eq. 30)
    first_good_look: Mask


def detection_model(
    pass_logs: Records,
    ever_detected: Mask,
    sensor_id: str,
    time_s: float,
    pass_s: float,
    detectable_fraction: float,
    coverage: Array,
    sweep_per_s: Array,
    detection_probability: float,
) -> DetectionModel:
    code = sensor_code(sensor_id)
    known = pass_logs["sensor"] == code
    oldest_s = np.where(pass_logs["sensor"] == 0, -np.inf, pass_logs["time_s"])
    returning = known.any(axis=1)
    slot = np.where(returning, known.argmax(axis=1), oldest_s.argmin(axis=1))
    log = pass_logs[np.arange(len(slot)), slot]
    log[~returning] = np.zeros((), PASS_LOG)
    seen_by_others = ever_detected & (log["seen_passes"] == 0)
    prior_passes = np.where(seen_by_others, _PRIOR_PASSES_IF_REAL, _PRIOR_PASSES)

    def detectable() -> Array:
        return (prior_passes * detectable_fraction + log["seen_passes"]) / (
            prior_passes + log["seen_passes"] + log["blind_passes"]
        )

    # An unseen pass that has ended was a blind one, as far as bad luck does not explain it.
    ended = np.abs(time_s - log["time_s"]) > pass_s
    rate, chance = detectable(), np.minimum(log["chance"], log["exposure"])
    log["blind_passes"] += (ended & (log["seen"] == 0)) * ((1 - rate) / (1 - rate * chance) - (1 - rate))
    for name in ("exposure", "chance", "seen"):
        log[name][ended] = 0

    rate, chance = detectable(), np.minimum(log["chance"], log["exposure"])
    first_good_look = (coverage > GOOD_COVERAGE) & (log["exposure"] <= GOOD_COVERAGE) & (log["seen"] == 0)
    fresh = coverage * np.minimum(sweep_per_s * np.abs(time_s - log["time_s"]), 1.0)
    log["sensor"], log["time_s"] = code, time_s
    log["exposure"] = np.clip(log["exposure"] + fresh, coverage, 1.0)
    log["chance"] = 1 - (1 - log["chance"]) * (1 - detection_probability * coverage)
    miss_ratio = (1 - rate * np.minimum(log["chance"], log["exposure"])) / (1 - rate * chance)
    return DetectionModel(slot, log, rate, np.minimum(miss_ratio, 1.0), first_good_look)


def pass_logs_after(model: DetectionModel, detected: Mask) -> Records:
    """A detection starts the count of misses again, since an object can fade within a pass."""
    log = model.if_missed.copy()
    log["seen_passes"] += detected & (log["seen"] == 0)
    log["seen"][detected], log["exposure"][detected], log["chance"][detected] = 1, 0.0, 0.0
    return log
