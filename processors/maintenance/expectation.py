"""What a scan should hold, before its observations are looked at: each track's chance of detection, and the clutter."""

from typing import NamedTuple

import numpy as np

from ..association import attributes, clutter
from ..astro.constants import EARTH_RATE_RAD_S
from ..astro.elements import LONGITUDE, MOTION
from ..kernels.arrays import Array
from ..kernels.threads import in_parts
from ..kernels.vectors import Vec
from ..sensors.coverage import coverage_probability, limiting_magnitude_of, sky_is_dark, sun_direction
from ..sensors.detectability import Sensitivity, sensitivity_of, size_weights
from ..sensors.detection import MIN_COVERAGE, DetectionModel, detection_model
from .scan_update import ScanUpdate
from .track_manager import TrackManager

_STRUNG_OUT_RAD, _PASS_RAD = 0.05, 0.5
_IN_VIEW_SHARE = 0.1  # of a catalog, for a frame that does not say where its sensor looked


class ScanExpectation(NamedTuple):
    clutter_count: float  # false alarms and uncatalogued objects
    log_clutter: Array  # their density, by tracklet
    to_sun: Vec | None  # zero for a radar; None if a miss means nothing
    component_coverage: Array  # the chance of being inside the coverage, lit, and bright enough
    coverage: Array
    detection_probability: float
    detection: DetectionModel
    sensitivity: Sensitivity
    sizes: Array  # by class too
    range_km: Array


def expect(manager: TrackManager, update: ScanUpdate) -> ScanExpectation:
    catalog, sensor, scan = manager.catalog, update.sensor, update.scan
    clutter_count = clutter.clutter_per_scan(sensor, update.record, scan)
    log_clutter = np.log(max(clutter_count, 1e-300)) + clutter.log_density(scan, update.field)
    to_sun = _illumination(update)
    component_coverage = _coverage_by_component(update, to_sun)
    coverage = update.by_track(update.prediction.mixtures.weight * component_coverage)
    coverage[coverage < MIN_COVERAGE] = 0.0
    sensitivity, sizes = sensitivity_of(update.record, sensor.kind), size_weights(update.tracks)
    range_km, present = np.full(len(coverage), 1000.0), update.prediction.mixtures.sizes > 0
    range_km[present] = update.range_km(update.prediction.mixtures.offsets[:-1][present])
    detection = detection_model(
        catalog.pass_logs[update.rows],
        update.tracks["detections"] > 0,
        update.frame.sensor_id,
        scan.time_s,
        manager.settings.validation.pass_s,
        sensitivity,
        sizes,
        range_km,
        coverage,
        _sweep_per_s(update),
        sensor.detection_probability,
    )
    probability = sensor.detection_probability
    if not scan.has_coverage:
        in_view = _IN_VIEW_SHARE * max(int(np.count_nonzero(catalog.tracks["version"])), 1)
        probability = min(len(scan.representative) / in_view, probability)
    return ScanExpectation(
        clutter_count,
        log_clutter,
        to_sun,
        component_coverage,
        coverage,
        probability,
        detection,
        sensitivity,
        sizes,
        range_km,
    )


def _illumination(update: ScanUpdate) -> Vec | None:
    scan = update.scan
    if update.sensor.kind != "optical":
        return (0.0, 0.0, 0.0) if scan.has_coverage else None
    to_sun = sun_direction(scan.time_s)
    dark = update.frame.observer is not None or sky_is_dark(scan.site_row, to_sun)
    return to_sun if scan.has_coverage and dark else None


def _coverage_by_component(update: ScanUpdate, to_sun: Vec | None) -> Array:
    prediction = update.prediction
    if to_sun is None:
        return np.zeros(len(prediction.owner))
    sky, elements, root = (update.field, update.scan.site_row, to_sun), prediction.elements, prediction.mixtures.root
    coverage = np.concatenate(in_parts(lambda k: coverage_probability(*sky, elements[k], root[k]), len(root), 0.4))
    coverage[update.cartesian] = 1.0
    if (faintest := limiting_magnitude_of(update.sensor, update.frame)) is not None:
        known, range_km = update.tracks["attributes"][prediction.owner], update.range_km(np.arange(len(coverage)))
        coverage *= attributes.chance_bright_enough(known, range_km, faintest)
    return coverage


def _sweep_per_s(update: ScanUpdate) -> Array:
    """How fast a track's uncertainty passes through the field, if it is strung out along its orbit."""
    prediction = update.prediction
    strung_out = ((prediction.mixtures.root[:, LONGITUDE] ** 2).sum(axis=1) > _STRUNG_OUT_RAD**2) & ~update.cartesian
    relative_rad_s = np.abs(prediction.elements[:, MOTION] - EARTH_RATE_RAD_S)
    return update.by_track(prediction.mixtures.weight * strung_out * relative_rad_s) / _PASS_RAD
