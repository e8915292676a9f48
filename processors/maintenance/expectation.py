"""What a scan should hold, before its observations are looked at: each track's chance of detection, and the clutter."""

from typing import NamedTuple

import numpy as np

from ..association import attributes, clutter
from ..astro.constants import EARTH_RADIUS_KM, EARTH_RATE_RAD_S
from ..astro.elements import LONGITUDE, MEAN_MOTION, semi_major_axis_km
from ..catalog.tables import Catalog
from ..kernels.arrays import Array, Index
from ..kernels.threads import in_parts
from ..kernels.vectors import Vec
from ..sensors.coverage import coverage_probability, limiting_magnitude_of, sky_is_dark, sun_direction
from ..sensors.detectability import Sensitivity, sensitivity_of, size_weights, usual_chance
from ..sensors.detection import MIN_COVERAGE, DetectionModel, detection_model
from ..sensors.preferences import sighting_shares
from ..sensors.records import sensor_code
from .scan_update import ScanUpdate
from .track_manager import TrackManager

_STRUNG_OUT_RAD, _PASS_RAD = 0.05, 0.5
_IN_VIEW_SHARE = 0.1  # of a catalog, for a frame that does not say where its sensor looked
_MIN_DETECTABLE, _CATALOG_SAMPLE = 0.002, 300
# Unknown or misplaced objects in each track's orbit: in a survey, and at most for one who aims at known objects.
_SIBLINGS_SURVEYED, _SIBLINGS_SIGHTED = 0.3, 0.1


class ScanExpectation(NamedTuple):
    clutter_count: float  # false alarms and uncatalogued objects
    log_clutter: Array  # their density, by tracklet
    to_sun: Vec | None  # zero for a radar; None if a miss means nothing
    component_coverage: Array  # the chance of being inside the coverage, lit, and bright enough
    coverage: Array
    detection_probability: Array
    siblings: float  # the unknown objects that would be seen in each track's orbit
    detection: DetectionModel
    sensitivity: Sensitivity
    sizes: Array  # by class too
    range_km: Array
    usual_chance: Array  # by sensitivity, for a frame with no coverage


def expect(manager: TrackManager, update: ScanUpdate, undecided: Index) -> ScanExpectation:
    """`undecided` are the rows of tracks whose evidence in images is still adding up: they are not expected yet."""
    catalog, sensor, scan = manager.catalog, update.sensor, update.scan
    clutter_count = clutter.clutter_per_scan(sensor, update.record, scan)
    log_clutter = np.log(max(clutter_count, 1e-300)) + clutter.log_density(scan, update.field)
    to_sun = _illumination(update)
    component_coverage = _coverage_by_component(update, to_sun)
    if len(undecided):
        component_coverage[np.isin(update.rows, undecided)[update.prediction.owner]] = 0.0
    coverage = update.by_track(update.prediction.mixtures.weight * component_coverage)
    coverage[coverage < MIN_COVERAGE] = 0.0
    sensitivity, sizes = sensitivity_of(update.record, sensor.kind), size_weights(update.tracks)
    range_km, present = np.full(len(coverage), 1000.0), update.prediction.mixtures.sizes > 0
    range_km[present] = update.range_km(update.prediction.mixtures.offsets[:-1][present])
    detection = detection_model(
        catalog.pass_logs.take(update.rows),
        update.tracks["detections"] > 0,
        sensor_code(update.frame.sensor_id),
        scan.time_s,
        float(manager.settings.validation.pass_s),
        sensitivity,
        sizes,
        range_km,
        coverage,
        _sweep_per_s(update),
        float(sensor.detection_probability),
    )
    strength, usual = np.maximum(detection.detectable, _MIN_DETECTABLE), np.ones(0)
    probability = sensor.detection_probability * strength
    siblings = _SIBLINGS_SURVEYED * sensor.detection_probability
    if not scan.has_coverage:
        everyone = np.flatnonzero(catalog.tracks["version"])
        usual = _usual_chance(catalog, everyone, sensitivity)
        seen_passes, groups = detection.if_missed["seen_passes"], catalog.tracks["name_group"][everyone]
        shares = sighting_shares(
            update.record, update.tracks["name_group"], groups, seen_passes, strength / (sensitivity.weights @ usual)
        )
        probability = np.minimum(shares * len(scan.representative) / _IN_VIEW_SHARE, sensor.detection_probability)
        siblings = min(clutter_count / (_IN_VIEW_SHARE * max(len(everyone), 1)), _SIBLINGS_SIGHTED)
    return ScanExpectation(
        clutter_count,
        log_clutter,
        to_sun,
        component_coverage,
        coverage,
        probability,
        siblings,
        detection,
        sensitivity,
        sizes,
        range_km,
        usual,
    )


def _usual_chance(catalog: Catalog, rows: Index, sensitivity: Sensitivity) -> Array:
    """Of a sample of the catalog, each at a usual range for its height."""
    keys = catalog.tracks["key"][rows] * np.uint64(0x9E3779B97F4A7C15)
    rows = rows[np.argsort(keys)[:_CATALOG_SAMPLE]]
    motion_rad_s = np.maximum(catalog.orbits["reference_elements"][rows, MEAN_MOTION], 1e-6)
    height_km = semi_major_axis_km(motion_rad_s) - EARTH_RADIUS_KM
    return usual_chance(
        sensitivity, size_weights(catalog.tracks.take(rows)), height_km + np.minimum(height_km / 2, 2000.0)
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
    relative_rad_s = np.abs(prediction.elements[:, MEAN_MOTION] - EARTH_RATE_RAD_S)
    return update.by_track(prediction.mixtures.weight * strung_out * relative_rad_s) / _PASS_RAD
