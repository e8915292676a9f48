"""The work of `skyledger detect`, file by file."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..processors.imaging.blind.persistence import is_fixed
from ..processors.imaging.blind.points import classify_points, fit_peaks, star_field
from ..processors.imaging.calibration.plate_fit import PlateSolution
from ..processors.imaging.calibration.stars import SNR
from ..processors.imaging.detections import Detection, observations_of, row_of
from ..processors.imaging.fitting import SourceFit
from ..processors.imaging.pipeline import blind_detections
from ..processors.imaging.records import StarField
from ..processors.imaging.reduction import ReducedImage, reduce_and_search, reduce_image, with_solution
from ..processors.imaging.storage import nearest_in_time
from ..schemas import Detected, InputError, Sensor
from ..schemas.formats.fits import Exposure, read_exposures
from ..schemas.formats.fits_header import sensor_for, warn_of_doubts
from ..schemas.formats.image_files import open_image
from ..schemas.formats.tables import DetectionRow
from ..schemas.sensors import Sensors
from ..schemas.settings import ImageSettings
from ..streams.images import warn_of_cards
from ..streams.plate_solving import solve_plate, with_usable_wcs
from .annotation import write_annotated
from .progress import Progress

_log = logging.getLogger(__name__)


class _Searched(NamedTuple):
    """What is kept of an image until all have been searched: little, so that a night's need not fit in memory."""

    streaks: list[SourceFit]
    solution: PlateSolution | None
    field: StarField


def search_files(
    paths: Sequence[Path], sensors: Sensors, default_sensor: str | None, settings: ImageSettings, out: Path
) -> tuple[list[DetectionRow], int]:
    """What was found, and in how many images. Each gets its PNG.

    It takes two passes, so that the earliest image too is compared with others.
    """
    searched: dict[tuple[Path, int], _Searched] = {}
    progress = Progress(len(paths), "files searched")
    for path in paths:
        warn_of_cards(str(path), exposures := _exposures(path, settings))
        unsolved = []
        for exposure in exposures:
            earlier = nearest_in_time((one.field for one in searched.values()), exposure.time)
            searched[path, exposure.unit], fault = _search(
                exposure, _sensor(exposure, sensors, default_sensor), settings, earlier
            )
            unsolved += [fault] * bool(fault)
        if unsolved:
            _log.warning("%s: %s Its detections have pixels only.", path, unsolved[0])
        progress.advance(1)

    rows: list[DetectionRow] = []
    names: Counter[str] = Counter()
    fields, readable = [one.field for one in searched.values()], list(dict.fromkeys(path for path, _ in searched))
    progress = Progress(len(readable), "files")
    for path in readable:
        for exposure in _exposures(path, settings):
            warn_of_doubts(str(path), exposure.header)
            streaks, solution, _ = searched[path, exposure.unit]
            reduced = reduce_image(with_usable_wcs(exposure)[0])._replace(streaks=streaks)
            reduced = with_solution(reduced, solution) if solution else reduced
            found = _detections(reduced, fields, _sensor(exposure, sensors, default_sensor), settings)
            rows += [DetectionRow(path.name, exposure.unit, exposure.time, one) for one in found]
            names[path.name] += 1
            name = path.name if names[path.name] == 1 else f"{path.name}-{names[path.name]}"
            write_annotated(reduced, found, name, out / f"{name}.png")
        progress.advance(1)
    return rows, names.total()


def _exposures(path: Path, settings: ImageSettings) -> list[Exposure]:
    try:
        with open_image(path) as file:
            return read_exposures(file, settings)
    except InputError as error:
        _log.warning("%s: %s", path, error)
        return []


def _search(
    exposure: Exposure, sensor: Sensor | None, settings: ImageSettings, earlier: list[StarField]
) -> tuple[_Searched, str]:
    """With the reason why it has no place on the sky, if it has none."""
    exposure, wcs_fault = with_usable_wcs(exposure)
    reduced, solution, fault = reduce_and_search(exposure, settings), None, ""
    if wcs_fault:
        try:
            solution = solve_plate(reduced, sensor, settings, earlier)
            reduced = with_solution(reduced, solution)
        except InputError as error:
            fault = f"{wcs_fault} {error}"
    return _Searched(reduced.streaks, solution, star_field(reduced, "")), fault


def _sensor(exposure: Exposure, sensors: Sensors, default_sensor: str | None) -> Sensor | None:
    """It only adds its errors, its scale and its zero point, so an image can do without."""
    try:
        return sensors[sensor_for(exposure.header, sensors, default_sensor)]
    except InputError:
        return None


def _detections(
    reduced: ReducedImage, fields: list[StarField], sensor: Sensor | None, settings: ImageSettings
) -> list[Detected]:
    own = reduced.exposure
    others = nearest_in_time((one for one in fields if one.image_id != own.id), own.time)
    points = classify_points(reduced, others)
    detections = [
        one for one in blind_detections(reduced, points, settings) if not is_fixed(one.source, reduced, others)
    ]
    if not points.compared and reduced.image.trail_px is None:
        unclassified = fit_peaks(reduced, points.peaks[points.peaks[:, SNR] >= settings.point_snr])
        detections += [Detection(point, moving=False) for point in unclassified]
    return [row_of(one, reduced, observations_of(one, reduced, sensor)) for one in detections]
