"""The work of `skyledger detect`, file by file."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..processors.imaging.blind.points import classify_points, fit_peaks, star_field
from ..processors.imaging.calibration.plate import plate_of
from ..processors.imaging.calibration.stars import SNR
from ..processors.imaging.detections import Detection, observations_of, row_of
from ..processors.imaging.pipeline import blind_detections
from ..processors.imaging.records import StarField
from ..processors.imaging.reduction import ReducedImage, reduce_and_search, reduce_image
from ..schemas import Detected, InputError, Sensor
from ..schemas.formats.fits import Exposure, read_exposures
from ..schemas.formats.fits_header import sensor_for, warn_of_doubts
from ..schemas.formats.image_files import open_image
from ..schemas.formats.tables import DetectionRow
from ..schemas.sensors import Sensors
from ..schemas.settings import ImageSettings
from .annotation import write_annotated
from .progress import Progress

_log = logging.getLogger(__name__)


def search_files(
    paths: Sequence[Path], sensors: Sensors, default_sensor: str | None, settings: ImageSettings, out: Path
) -> tuple[list[DetectionRow], int]:
    """What was found, and in how many images. Each gets its PNG."""
    stars = list(_stars_in(paths, settings)) if len(paths) > 1 else []

    rows: list[DetectionRow] = []
    names: Counter[str] = Counter()
    progress = Progress(len(paths), "files")
    for path in paths:
        try:
            exposures = _exposures(path, settings)
        except InputError as error:
            _log.warning("%s: %s", path, error)
            exposures = []
        for exposure in exposures:
            warn_of_doubts(str(path), exposure.header)
            reduced = reduce_and_search(_with_usable_wcs(exposure, path), settings)
            found = _detections(reduced, stars, _sensor(exposure, sensors, default_sensor), settings)
            rows += [DetectionRow(path.name, exposure.unit, exposure.time, one) for one in found]
            names[path.name] += 1
            name = path.name if names[path.name] == 1 else f"{path.name}-{names[path.name]}"
            write_annotated(reduced, found, name, out / f"{name}.png")
        progress.advance(1)
    return rows, names.total()


def _exposures(path: Path, settings: ImageSettings) -> list[Exposure]:
    with open_image(path) as file:
        return read_exposures(file, settings)


def _stars_in(paths: Sequence[Path], settings: ImageSettings) -> Iterator[StarField]:
    """A first pass, so that the earliest image too is compared with others. The second pass reports the faults."""
    for path in paths:
        with suppress(InputError):
            for exposure in _exposures(path, settings):
                if exposure.grid is not None and (field := star_field(reduce_image(exposure), "")):
                    yield field


def _with_usable_wcs(exposure: Exposure, path: Path) -> Exposure:
    try:
        if exposure.grid is not None:
            plate_of(exposure.grid)
    except InputError as error:
        _log.warning("%s: %s Its detections have pixels only.", path, error)
        return exposure._replace(grid=None)
    return exposure


def _sensor(exposure: Exposure, sensors: Sensors, default_sensor: str | None) -> Sensor | None:
    """It only adds its errors and its zero point, so an image can do without."""
    try:
        return sensors[sensor_for(exposure.header, sensors, default_sensor)]
    except InputError:
        return None


def _detections(
    reduced: ReducedImage, stars: list[StarField], sensor: Sensor | None, settings: ImageSettings
) -> list[Detected]:
    own = reduced.exposure
    others = [one for one in stars if one.image_id != own.id and (one.time is None or one.time != own.time)]
    others.sort(key=lambda one: abs((one.time - own.time).total_seconds()) if one.time and own.time else np.inf)
    points = classify_points(reduced, others)
    detections = blind_detections(reduced, points, settings)
    if not points.compared and reduced.image.trail_px is None:
        unclassified = fit_peaks(reduced, points.peaks[points.peaks[:, SNR] >= settings.point_snr])
        detections += [Detection(point, moving=False) for point in unclassified]
    return [row_of(one, reduced, observations_of(one, reduced, sensor)) for one in detections]
