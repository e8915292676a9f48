"""What a miss says about a track.

A sensor may be blind to an object for a whole pass, because it is small, or faint, or behind cloud. So each pass can be
seen with some probability, which is learned for each track and sensor, and a pass's misses together can say no more
than that it could not be. Nor can they say more than the best chance that the object was ever in view.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Index, Mask, Records
from ..catalog import LOOK, Catalog, sensor_code

LEAST_COVERAGE = 0.05
GOOD_COVERAGE = 0.8
_PRIOR_PASSES = 8.0  # the weight of the sensor's usual rate,
_PRIOR_PASSES_IF_REAL = 1.0  # which is less once other sensors have seen what this one has not


class Outlook(NamedTuple):
    """For each track, before a scan's outcome is known."""

    slot: Index
    if_missed: Records  # its look, after a miss
    detectable: Array  # the chance that this sensor can see it on this pass
    miss_ratio: Array  # the chance of a miss if it is valid (Pittelkau, Eq. 30)
    first_good_look: Mask


def outlook_for(
    catalog: Catalog,
    rows: Index,
    sensor_id: str,
    time_s: float,
    pass_s: float,
    usual_rate: float,
    coverage: Array,
    sweep_per_s: Array,
    detection_probability: float,
) -> Outlook:
    code = sensor_code(sensor_id)
    known = catalog.looks["sensor"][rows] == code
    oldest_s = np.where(catalog.looks["sensor"][rows] == 0, -np.inf, catalog.looks["time_s"][rows])
    returning = known.any(axis=1)
    slot = np.where(returning, known.argmax(axis=1), oldest_s.argmin(axis=1))
    look = catalog.looks[rows, slot]
    look[~returning] = np.zeros((), LOOK)
    seen_by_others = (catalog.tracks["detections"][rows] > 0) & (look["seen_passes"] == 0)
    prior_passes = np.where(seen_by_others, _PRIOR_PASSES_IF_REAL, _PRIOR_PASSES)

    def detectable() -> Array:
        return (prior_passes * usual_rate + look["seen_passes"]) / (
            prior_passes + look["seen_passes"] + look["blind_passes"]
        )

    # An unseen pass that has ended was a blind one, as far as bad luck does not explain it.
    ended = np.abs(time_s - look["time_s"]) > pass_s
    rate, chance = detectable(), np.minimum(look["chance"], look["exposure"])
    look["blind_passes"] += (ended & (look["seen"] == 0)) * ((1 - rate) / (1 - rate * chance) - (1 - rate))
    for name in ("exposure", "chance", "seen"):
        look[name][ended] = 0

    rate, chance = detectable(), np.minimum(look["chance"], look["exposure"])
    first_good_look = (coverage > GOOD_COVERAGE) & (look["exposure"] <= GOOD_COVERAGE) & (look["seen"] == 0)
    fresh = coverage * np.minimum(sweep_per_s * np.abs(time_s - look["time_s"]), 1.0)
    look["sensor"], look["time_s"] = code, time_s
    look["exposure"] = np.clip(look["exposure"] + fresh, coverage, 1.0)
    look["chance"] = 1 - (1 - look["chance"]) * (1 - detection_probability * coverage)
    miss_ratio = (1 - rate * np.minimum(look["chance"], look["exposure"])) / (1 - rate * chance)
    return Outlook(slot, look, rate, np.minimum(miss_ratio, 1.0), first_good_look)


def looks_after(outlook: Outlook, detected: Mask) -> Records:
    """A detection starts the count of misses again, since an object can fade within a pass."""
    look = outlook.if_missed.copy()
    look["seen_passes"] += detected & (look["seen"] == 0)
    look["seen"][detected], look["exposure"][detected], look["chance"][detected] = 1, 0.0, 0.0
    return look
