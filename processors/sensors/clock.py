"""A clock that is off by seconds: every object that a sensor sees first is then late, or early, by the same time."""

import numpy as np

from ..kernels.arrays import Array
from .records import SensorRecord

_MOST_LOOKS, _FEWEST_LOOKS = 32, 4
_LEAST_OFFSET_S = 0.5  # a whole catalog may be early or late by nearly this, or by its entries' usual sigma
_SURE_NATS, _DOF = 8.0, 3.0


def add_first_looks(record: SensorRecord, delays_s: Array, sigmas_s: Array) -> None:
    """Against element sets that nobody had observed, with the record's offset already taken off."""
    new = zip((delays_s + record.clock_offset_s).tolist(), sigmas_s.tolist(), strict=True)
    record.first_look_delays = [*record.first_look_delays, *new][-_MOST_LOOKS:]
    if len(delays_s) and len(record.first_look_delays) >= _FEWEST_LOOKS:
        record.clock_offset_s = clock_offset(record)[0]


def clock_offset(record: SensorRecord) -> tuple[float, float]:
    """And its sigma, by Student's t. It is zero unless a right clock explains the delays far worse."""
    delay_s, sigma_s = np.array(record.first_look_delays).T

    def log_likelihood(offsets_s: Array) -> Array:
        return -(_DOF + 1) / 2 * np.log1p(((delay_s - offsets_s[:, None]) / sigma_s) ** 2 / _DOF).sum(axis=1)

    offset_s = float(delay_s[log_likelihood(delay_s).argmax()])
    for _ in range(4):
        weights = 1 / (_DOF * sigma_s**2 + (delay_s - offset_s) ** 2)
        offset_s = float(weights @ delay_s / weights.sum())
    common_s = max(_LEAST_OFFSET_S, float(np.median(sigma_s)))
    best, if_right = log_likelihood(np.array([offset_s, np.clip(offset_s, -common_s, common_s)]))
    sure = best - if_right > (_SURE_NATS if not record.clock_offset_s else 1.0)
    return offset_s * bool(sure), float((_DOF + 1) * weights.sum()) ** -0.5
