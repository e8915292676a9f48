"""`skyledger detect`: the blind search of images, with no catalog."""

import logging
from argparse import Namespace
from collections import Counter

from ..schemas import InputError
from ..schemas.formats.config import read_sensors, read_settings
from ..schemas.formats.tables import write_detections
from ..schemas.sensors import unknown_sensor
from .image_files import image_file
from .progress import NOTHING_USABLE, counted

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    settings = read_settings(arguments.config).images
    sensors = read_sensors(arguments.sensors) if arguments.sensors else {}
    if arguments.sensor is not None and arguments.sensor not in sensors:
        raise InputError(f"--sensor: {unknown_sensor(arguments.sensor)}")
    files = [image_file(path, settings) for path in dict.fromkeys(arguments.images)]
    for file in files:
        if file.fault:
            _log.warning("%s: %s", file.path, file.fault)
    if not (paths := [file.path for file in files if not file.fault]):
        raise InputError(NOTHING_USABLE)

    # Imported late, so that a refusal does not wait for the numerics.
    from .blind_search import search_files
    from .compile_progress import show_compiling
    from .state_folder import made_folder

    show_compiling(tracks=False)
    out = made_folder(arguments.out, "--out")
    rows, images = search_files(paths, sensors, arguments.sensor, settings, out)
    if not images:
        raise InputError(NOTHING_USABLE)
    write_detections(rows, out / "detections.csv")
    kinds = Counter((row.detected.kind, row.detected.moving) for row in rows)
    _log.info(
        "%s: %s, %s, and %s with no other image to tell them from stars. See %s.",
        counted(images, "image"),
        counted(kinds["streak", True], "streak"),
        counted(kinds["point", True], "moving point"),
        counted(kinds["point", False], "point"),
        out / "detections.csv",
    )
