"""How dense, in measurement space, the returns are that no catalog track accounts for."""

import math

import numpy as np

from ...schemas import Sensor
from ..astro.constants import EARTH_RADIUS_KM
from ..kernels.arrays import Array
from ..sensors.coverage import UNLIMITED_RANGE_KM, FieldOfView, solid_angle_sr
from ..sensors.measurement import AZ, DEC, DEC_RATE, EL, POSITION, RA, RA_RATE, RANGE, RANGE_RATE, VELOCITY
from ..sensors.records import SensorRecord
from ..sensors.scans import Scan

_UNCATALOGUED_FRACTION = 0.1  # of a sensor's tracklets, until it has shown otherwise
_MEMORY_FRAMES = 50.0
_PRIOR_TRACKLETS, _MEMORY_TRACKLETS = 10.0, 200.0
_SIDEREAL_RAD_S = 7.3e-5
_RANGE_RATE_SPAN_KM_S = 15.0


def clutter_per_scan(sensor: Sensor, record: SensorRecord, scan: Scan) -> float:
    """False alarms and uncatalogued objects together."""
    guess = _UNCATALOGUED_FRACTION * len(scan.representative)
    if not scan.has_coverage:
        share = (record.sighted_unexplained + _PRIOR_TRACKLETS * _UNCATALOGUED_FRACTION) / (
            record.sighted + _PRIOR_TRACKLETS
        )
        return share * len(scan.representative)
    return max((record.unexplained + guess) / (record.frames + 1), sensor.false_alarms_per_frame, 0.01)


def update_clutter_rate(record: SensorRecord, unexplained: float) -> None:
    fading = 1 - 1 / _MEMORY_FRAMES
    record.unexplained, record.frames = fading * record.unexplained + unexplained, fading * record.frames + 1


def update_unexplained_share(record: SensorRecord, tracklets: int, unexplained: float) -> None:
    """The same, for frames with no coverage."""
    fading = math.exp(-tracklets / _MEMORY_TRACKLETS)
    record.sighted, record.sighted_unexplained = (
        fading * record.sighted + tracklets,
        fading * record.sighted_unexplained + unexplained,
    )


def log_density(scan: Scan, field: FieldOfView) -> Array:
    """Of each tracklet's first observation, were it one unexplained return, over the quantities that it has."""
    first = scan.members[scan.offsets[:-1]]
    value, sigma = scan.observed.value[first], scan.observed.sigma[first]
    has = np.isfinite(value)
    span = np.ones(value.shape)  # the width over which each quantity is spread

    sky_sr = solid_angle_sr(field)
    span[:, RA] = sky_sr / np.maximum(np.cos(value[:, DEC]), 1e-6)
    span[:, AZ] = np.where(has[:, EL], sky_sr / np.maximum(np.cos(value[:, EL]), 1e-3), 2 * field.half_sector_rad)
    span[:, EL] = np.where(has[:, AZ], 1.0, field.highest_rad - field.lowest_rad)
    limited = field.farthest_km < UNLIMITED_RANGE_KM
    span[:, RANGE] = field.farthest_km - field.nearest_km if limited else 3 * np.abs(value[:, RANGE]) + 1
    span[:, RANGE_RATE] = _RANGE_RATE_SPAN_KM_S
    if has[:, RA].any():
        turning_rad_s = np.hypot(*np.nan_to_num([value[:, RA_RATE] * np.cos(value[:, DEC]), value[:, DEC_RATE]]))
        span[:, DEC_RATE] = 2 * np.maximum(turning_rad_s, _SIDEREAL_RAD_S)
        span[:, RA_RATE] = span[:, DEC_RATE] / np.maximum(np.cos(value[:, DEC]), 1e-6)
    if has[:, POSITION:].any():
        radius_km, speed_km_s = (np.linalg.norm(value[:, k : k + 3], axis=1) for k in (POSITION, VELOCITY))
        span[:, POSITION] = 4 * math.pi * radius_km**2 * np.maximum(radius_km - EARTH_RADIUS_KM, 500.0) + 1
        span[:, VELOCITY] = 2 * np.maximum(speed_km_s, 0.1) ** 3

    # A quantity that others already fix is spread over its own error alone.
    repeats = np.zeros(value.shape, bool)
    repeats[:, [AZ, EL]] = has[:, [RA]] | has[:, [POSITION]]
    repeats[:, [RA, DEC, RANGE]] = has[:, [POSITION]]
    repeats[:, [RA_RATE, DEC_RATE, RANGE_RATE]] = has[:, [POSITION]] & has[:, [VELOCITY]]
    log_even = -np.log(np.where(has, np.where(repeats, 6 * sigma, span), 1.0)).sum(axis=1)
    return log_even if scan.log_excess_clutter is None else log_even + scan.log_excess_clutter[first]
