"""How dense, in measurement space, the returns are that no catalog track accounts for."""

import math

import numpy as np

from ...schemas import Sensor
from ..astro.constants import EARTH_RADIUS_KM, EARTH_RATE_RAD_S
from ..kernels.arrays import Array, Index
from ..kernels.compilation import inner, kernel
from ..kernels.vectors import norm, vec
from ..sensors.coverage import UNLIMITED_RANGE_KM, FieldOfView, solid_angle_sr
from ..sensors.measurement import AZ, DEC, DEC_RATE, EL, POSITION, QUANTITIES, RA, RA_RATE, RANGE, RANGE_RATE, VELOCITY
from ..sensors.records import SensorRecord
from ..sensors.scans import Scan

_UNCATALOGUED_FRACTION = 0.1  # of a sensor's tracklets, until it has shown otherwise
_MEMORY_FRAMES = 50.0
_PRIOR_TRACKLETS, _MEMORY_TRACKLETS = 10.0, 200.0
RANGE_RATE_SPAN_KM_S = 15.0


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
    log_even = _log_densities(scan.observed.value, scan.observed.sigma, first, field, solid_angle_sr(field))
    return log_even if scan.log_excess_clutter is None else log_even + scan.log_excess_clutter[first]


@kernel
def _log_densities(values: Array, sigmas: Array, observations: Index, field: FieldOfView, sky_sr: float) -> Array:
    log_density, span = np.zeros(len(observations)), np.ones(QUANTITIES)
    for j, index in enumerate(observations):
        value, volume = values[index], 1.0
        _fill_spans(value, field, sky_sr, span)
        placed, moving = not math.isnan(value[POSITION]), not math.isnan(value[POSITION] + value[VELOCITY])
        for k in range(QUANTITIES):
            # A quantity that others already fix is spread over its own error alone.
            fixed = (placed and k in (RA, DEC, AZ, EL, RANGE)) or (moving and k in (RA_RATE, DEC_RATE, RANGE_RATE))
            fixed |= k in (AZ, EL) and not math.isnan(value[RA])
            volume *= 1.0 if math.isnan(value[k]) else 6 * sigmas[index, k] if fixed else span[k]
        log_density[j] = -math.log(volume)
    return log_density


@inner
def _fill_spans(value: Array, field: FieldOfView, sky_sr: float, span: Array) -> None:
    """The width over which each quantity that was measured is spread."""
    level, limited = max(math.cos(value[DEC]), 1e-6), field.farthest_km < UNLIMITED_RANGE_KM
    span[RA] = sky_sr / level
    span[DEC_RATE] = 2 * max(math.hypot(_or_zero(value[RA_RATE] * level), _or_zero(value[DEC_RATE])), EARTH_RATE_RAD_S)
    span[RA_RATE] = span[DEC_RATE] / level
    span[AZ] = 2 * field.half_sector_rad if math.isnan(value[EL]) else sky_sr / max(math.cos(value[EL]), 1e-3)
    span[EL] = field.highest_rad - field.lowest_rad if math.isnan(value[AZ]) else 1.0
    span[RANGE] = field.farthest_km - field.nearest_km if limited else 3 * abs(value[RANGE]) + 1
    span[RANGE_RATE], radius_km = RANGE_RATE_SPAN_KM_S, norm(vec(value, POSITION))
    span[POSITION] = 4 * math.pi * radius_km**2 * max(radius_km - EARTH_RADIUS_KM, 500.0) + 1
    span[VELOCITY] = 2 * max(norm(vec(value, VELOCITY)), 0.1) ** 3


@inner
def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value
