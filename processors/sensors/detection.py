"""What a miss says about a track.

A sensor may be blind to an object for a whole pass: it is too small for its nearest range, or behind cloud, or this
sensor never sees it. A pass's misses together can say no more than that, nor more than the best chance that the object
was ever in view.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, Mask, Records
from .detectability import Sensitivity, chance_strong_enough
from .records import PASS_LOG, sensor_code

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


def detection_model(
    pass_logs: Records,
    ever_detected: Mask,
    sensor_id: str,
    time_s: float,
    pass_s: float,
    sensitivity: Sensitivity,
    sizes: Array,
    range_km: Array,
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
        return (prior_passes * sensitivity.clear_share + log["seen_passes"]) / (
            prior_passes + log["seen_passes"] + log["blind_passes"]
        )

    def chance_by_size() -> Array:
        return np.minimum(log["chance"], log["exposure"])[:, None] * chance_strong_enough(
            sensitivity, log["nearest_km"]
        )

    # An unseen pass that has ended was a blind one, as far as bad luck does not explain it.
    ended = np.abs(time_s - log["time_s"]) > pass_s
    rate, chance = detectable(), (sizes * chance_by_size()).sum(axis=1)
    log["blind_passes"] += (ended & (log["seen"] == 0)) * ((1 - rate) / (1 - rate * chance) - (1 - rate))
    for name in ("exposure", "chance", "seen", "nearest_km"):
        log[name][ended] = 0

    rate, before = detectable()[:, None], chance_by_size()
    first_good_look = (coverage > GOOD_COVERAGE) & (log["exposure"] <= GOOD_COVERAGE) & (log["seen"] == 0)
    fresh = coverage * np.minimum(sweep_per_s * np.abs(time_s - log["time_s"]), 1.0)
    log["sensor"], log["time_s"] = code, time_s
    log["exposure"] = np.clip(log["exposure"] + fresh, coverage, 1.0)
    log["chance"] = 1 - (1 - log["chance"]) * (1 - detection_probability * coverage)
    nearer = (coverage > 0.5) & (range_km < log["nearest_km"])
    log["nearest_km"] = np.where(nearer | (log["nearest_km"] == 0), range_km, log["nearest_km"])
    if_missed = np.minimum((1 - rate * chance_by_size()) / (1 - rate * before), 1.0)
    if_seen = chance_strong_enough(sensitivity, range_km)
    strong, miss_ratio = (sizes * if_seen).sum(axis=1), np.minimum((sizes * if_missed).sum(axis=1), 1.0)
    return DetectionModel(slot, log, rate[:, 0] * strong, miss_ratio, first_good_look, if_seen, if_missed)


def pass_logs_after(model: DetectionModel, detected: Mask) -> Records:
    """A detection starts the count of misses again, since an object can fade within a pass."""
    log = model.if_missed.copy()
    log["seen_passes"] += detected & (log["seen"] == 0)
    log["seen"][detected], log["exposure"][detected], log["chance"][detected] = 1, 0.0, 0.0
    log["nearest_km"][detected] = 0.0
    return log
