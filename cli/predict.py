"""`skyledger predict`: where the tracks will be, and where to point."""

import logging
from argparse import Namespace

from ..schemas import InputError
from ..schemas.formats.config import read_sensors
from ..schemas.formats.tables import write_predictions
from .progress import counted
from .state_folder import made_folder
from .stored import row_of, some_of, stored_tracker

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    if arguments.out.is_dir():
        raise InputError(f"--out: {arguments.out} is a folder. Name a file in it.")
    sensors = read_sensors(arguments.sensors) if arguments.sensors else {}
    sensor_id = arguments.sensor or (next(iter(sensors)) if len(sensors) == 1 else None)
    if bool(sensors) != bool(sensor_id):
        raise InputError("to say where to point, predict needs both --sensors FILE and --sensor ID.")
    tracker = stored_tracker(arguments, sensors)
    named = [tracker.catalog.ids[row_of(tracker, name)] for name in arguments.track]
    wanted = named or [tracker.catalog.ids[row] for row in tracker.catalog.live_rows().tolist()]
    by_time = [tracker.predict(time, wanted, sensor_id) for time in arguments.at]
    made_folder(arguments.out.parent, "--out")
    write_predictions([one for found in by_time for one in found], arguments.out, pointing=bool(sensor_id))
    for time, found in zip(arguments.at, by_time, strict=True):
        if lost := sorted(set(wanted) - {one.track_id for one in found}):
            _log.warning(
                "At %s there is no prediction for %s: re-entered by then, or over [orbits] max_gap_days from its "
                "epoch.",
                *(f"{time:%Y-%m-%dT%H:%M:%SZ}", some_of(lost)),
            )
    _log.info("Wrote %s.", counted(sum(map(len, by_time)), "prediction"))
