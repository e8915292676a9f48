"""Radar cross-section and brightness: what each track has shown of them, and how well a tracklet agrees.

They are kept as the log of the cross-section, and the magnitude at a range of 1000 km. Both swing with attitude,
so each track learns its own variance, and one reading in ten may be anything at all.
"""

import math
from operator import attrgetter

import numpy as np
from scipy.special import ndtr

from ...schemas import Frame, Sensor
from ..kernels.arrays import Array, owners_of, sum_by
from ..sensors.scans import Scan

LOG_RCS, MAGNITUDE = 0, 1
_COUNT, _MEAN, _SQUARES = range(3)
_POPULATION_MEAN, _POPULATION_SIGMA = np.array([-1.0, 7.0]), np.array([2.5, 3.0])
_PRIOR_SIGMA = np.array([0.8, 0.8])
_PRIOR_READINGS, _MAX_READINGS = 2.0, 50.0
_OUTLIER_PROBABILITY = 0.1
_READINGS = attrgetter("rcs_m2", "magnitude")


def readings_of(frame: Frame, sensor: Sensor, scan: Scan) -> Array | None:
    """Each tracklet's mean log cross-section and apparent magnitude, NaN where it has none; None if none has any."""
    listed = list(map(_READINGS, frame.observations))
    if listed.count((None, None)) == len(listed):
        return None
    values = np.array(listed, float)[scan.members] - [sensor.bias.rcs_m2, sensor.bias.magnitude]
    values[:, LOG_RCS] = np.log(np.maximum(values[:, LOG_RCS], 1e-8))
    owner, count = owners_of(scan.offsets), len(scan.representative)
    sums = np.column_stack([sum_by(owner, column, count) for column in np.nan_to_num(values).T])
    counts = np.column_stack([sum_by(owner, column, count) for column in np.isfinite(values).T])
    return sums / np.where(counts > 0, counts, math.nan)


def standardised(readings: Array, range_km: Array) -> Array:
    return readings - np.column_stack([np.zeros(len(range_km)), _dimming(range_km)])


def attribute_log_ratio(statistics: Array, readings: Array, sensor: Sensor) -> Array:
    """How much likelier standardised readings are for these tracks than for an unknown object."""
    stated = np.array([0.0, sensor.sigma.magnitude or 0.0]) ** 2 + np.zeros(readings.shape)
    stated[:, LOG_RCS] = np.log1p((sensor.sigma.rcs_m2 or 0.0) / np.exp(readings[:, LOG_RCS])) ** 2
    own = _log_normal(readings - statistics[..., _MEAN], np.maximum(_variance(statistics), stated))
    population = _log_normal(readings - _POPULATION_MEAN, _POPULATION_SIGMA**2 + stated)
    ratio = np.log(_OUTLIER_PROBABILITY + (1 - _OUTLIER_PROBABILITY) * np.exp(np.minimum(own - population, 5.0)))
    return np.where((statistics[..., _COUNT] > 0) & np.isfinite(readings), ratio, 0.0).sum(axis=1)


def updated_statistics(statistics: Array, readings: Array) -> Array:
    """Welford's running mean and squares, with a fading memory."""
    count = np.minimum(statistics[..., _COUNT] + 1, _MAX_READINGS)
    step = readings - statistics[..., _MEAN]
    squares = statistics[..., _SQUARES] * np.where(count < _MAX_READINGS, 1.0, 1 - 1 / count) + step**2 * (
        1 - 1 / count
    )
    after = np.stack([count, statistics[..., _MEAN] + step / count, squares], axis=-1)
    return np.where(np.isfinite(readings)[..., None], after, statistics)


def chance_bright_enough(statistics: Array, range_km: Array, limiting_magnitude: float) -> Array:
    """One for a track whose brightness is not known yet."""
    margin = limiting_magnitude - statistics[:, MAGNITUDE, _MEAN] - _dimming(range_km)
    return np.where(
        statistics[:, MAGNITUDE, _COUNT] > 0, ndtr(margin / np.sqrt(_variance(statistics)[:, MAGNITUDE])), 1.0
    )


def _dimming(range_km: Array) -> Array:
    return 5 * np.log10(np.maximum(range_km, 1e-3) / 1000)


def _variance(statistics: Array) -> Array:
    count = np.maximum(statistics[..., _COUNT], 1.0)
    variance = (_PRIOR_READINGS * _PRIOR_SIGMA**2 + statistics[..., _SQUARES]) / (_PRIOR_READINGS + count - 1)
    return variance * (1 + 1 / count)


def _log_normal(error: Array, variance: Array) -> Array:
    return -0.5 * (error**2 / variance + np.log(variance))
