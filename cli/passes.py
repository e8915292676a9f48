"""`skyledger passes`: what a sensor can see, or a schedule for it."""

import logging
from argparse import Namespace

from ..processors.tasking.requests import sited_sensor, span_s
from ..schemas import InputError, Mount
from ..schemas.formats.config import read_sensors
from ..schemas.formats.tables import write_passes
from .progress import counted
from .state_folder import made_folder
from .stored import row_of, stored_tracker

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    if arguments.out.is_dir():
        raise InputError(f"--out: {arguments.out} is a folder. Name a file in it.")
    sensors = read_sensors(arguments.sensors)
    if not arguments.sensor and len(sensors) != 1:
        raise InputError(f"{arguments.sensors} has {counted(len(sensors), 'sensor')}. Name one with --sensor ID.")
    sensor_id, start = arguments.sensor or next(iter(sensors)), getattr(arguments, "from")
    # Checked before the catalog is read, which may take a while.
    sensor, _ = sited_sensor(sensors, sensor_id), span_s(start, arguments.hours)
    given = {name: getattr(arguments, name) for name in Mount.__struct_fields__}
    mount = Mount(**{name: value for name, value in given.items() if value is not None})

    tracker = stored_tracker(arguments, sensors)
    named = [tracker.catalog.ids[row_of(tracker, name)] for name in arguments.track] or None
    found = tracker.passes(sensor_id, start, arguments.hours, named, mount, plan=arguments.plan)
    made_folder(arguments.out.parent, "--out")
    write_passes(found, arguments.out)
    if not found:
        _log.warning(
            "%s sees nothing then. Check that --from is within [orbits] max_gap_days of the catalog's epochs%s.",
            *(sensor_id, ", and that the span has a dark sky" if sensor.kind == "optical" else ""),
        )
    what = counted(len(found), "look") if arguments.plan else counted(len(found), "pass", "passes")
    _log.info("Wrote %s of %s.", what, counted(len({one.track_id for one in found}), "object"))
