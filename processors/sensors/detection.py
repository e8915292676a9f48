"""What a miss says about a track.

A sensor may be blind to an object for a whole pass: it is too small for its nearest range, or behind cloud, or this
sensor never sees it. A pass's misses together can say no more than that, nor more than the best chance that the object
was ever in view.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, Mask, Record, Records, copy_of
from ..kernels.compilation import inner, kernel
from .detectability import SIZES, Sensitivity, fill_chance_strong_enough
from .records import PASS_LOG

MIN_COVERAGE = 0.05
GOOD_COVERAGE = 0.8
_PRIOR_PASSES = 8.0  # the weight of the sensor's usual rate,
_PRIOR_PASSES_IF_REAL = 1.0  # which is less once other sensors have seen what this one has not


class DetectionModel(NamedTuple):
    """For each track, before a scan's outcome is known."""

    slot: Index
    if_missed: Records  # its look, after a miss
    detectable: Array  # the chance that this sensor can see it now
    miss_ratio: Array  # the chance of a miss if it is valid (Pittelkau, Eq. 30)
    first_good_look: Mask
    if_seen_by_size: Array  # the likelihood of each outcome, by class of size
    if_missed_by_size: Array


@kernel
def detection_model(
    pass_logs: Records,
    ever_detected: Mask,
    sensor: int,
    time_s: float,
    pass_s: float,
    sensitivity: Sensitivity,
    sizes: Array,
    range_km: Array,
    coverage: Array,
    sweep_per_s: Array,
    detection_probability: float,
) -> DetectionModel:
    count, by_size, strong = len(coverage), np.empty((2, *sizes.shape)), np.empty(SIZES)
    slot, logs, first_good_look = np.empty(count, np.int64), np.zeros(count, PASS_LOG), np.empty(count, np.bool_)
    model = DetectionModel(slot, logs, np.zeros(count), np.zeros(count), first_good_look, by_size[0], by_size[1])
    for i in range(count):
        slot[i] = _slot_for(pass_logs[i], sensor)
        if pass_logs[i, slot[i]]["sensor"] == sensor:
            logs[i] = pass_logs[i, slot[i]]
        log, if_seen, if_missed = logs[i], model.if_seen_by_size[i], model.if_missed_by_size[i]
        prior_passes = _PRIOR_PASSES_IF_REAL if ever_detected[i] and not log["seen_passes"] else _PRIOR_PASSES
        gap_s, before = abs(time_s - log["time_s"]), min(log["chance"], log["exposure"])
        fill_chance_strong_enough(sensitivity, log["nearest_km"], strong)
        if gap_s > pass_s:
            # An unseen pass that has ended was a blind one, as far as bad luck does not explain it.
            rate, chance = _clear_share(log, prior_passes, sensitivity), before * _mean(strong, sizes[i])
            log["blind_passes"] += (not log["seen"]) * ((1 - rate) / (1 - rate * chance) - (1 - rate))
            log["exposure"] = log["chance"] = log["nearest_km"] = before = log["seen"] = 0
        rate = _clear_share(log, prior_passes, sensitivity)
        for k in range(SIZES):
            if_missed[k] = 1 - rate * before * strong[k]

        first_good_look[i] = coverage[i] > GOOD_COVERAGE >= log["exposure"] and not log["seen"]
        log["sensor"], log["time_s"] = sensor, time_s
        log["exposure"] = min(max(log["exposure"] + coverage[i] * min(sweep_per_s[i] * gap_s, 1.0), coverage[i]), 1.0)
        log["chance"] = 1 - (1 - log["chance"]) * (1 - detection_probability * coverage[i])
        if not log["nearest_km"] or (coverage[i] > 0.5 and range_km[i] < log["nearest_km"]):
            log["nearest_km"] = range_km[i]
        fill_chance_strong_enough(sensitivity, log["nearest_km"], strong)
        fill_chance_strong_enough(sensitivity, range_km[i], if_seen)
        for k in range(SIZES):
            if_missed[k] = min((1 - rate * min(log["chance"], log["exposure"]) * strong[k]) / if_missed[k], 1.0)
        model.detectable[i], model.miss_ratio[i] = rate * _mean(if_seen, sizes[i]), min(_mean(if_missed, sizes[i]), 1.0)
    return model


@inner
def _slot_for(logs: Records, sensor: int) -> int:
    """The sensor's own; or else a free one; or else the oldest."""
    best = 0
    for slot in range(len(logs)):
        if logs[slot]["sensor"] == sensor:
            return slot
        if logs[best]["sensor"] and (not logs[slot]["sensor"] or logs[slot]["time_s"] < logs[best]["time_s"]):
            best = slot
    return best


@inner
def _clear_share(log: Record, prior_passes: float, sensitivity: Sensitivity) -> float:
    """Of its passes over this sensor."""
    passes = prior_passes + log["seen_passes"] + log["blind_passes"]
    return (prior_passes * sensitivity.clear_share + log["seen_passes"]) / passes


@inner
def _mean(by_size: Array, sizes: Array) -> float:
    total = 0.0
    for k in range(SIZES):
        total += by_size[k] * sizes[k]
    return total


def pass_logs_after(model: DetectionModel, detected: Mask) -> Records:
    """A detection starts the count of misses again, since an object can fade within a pass."""
    log = copy_of(model.if_missed)
    log["seen_passes"] += detected & (log["seen"] == 0)
    log["seen"][detected], log["exposure"][detected], log["chance"][detected] = 1, 0.0, 0.0
    log["nearest_km"][detected] = 0.0
    return log
