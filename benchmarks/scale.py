"""Ten times the catalog, and so ten times the observations. The sky is copies of a real catalog, turned at random."""

import math
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from skyledger.processors.catalog.entries import set_of
from skyledger.scenarios.sky import Sky
from skyledger.schemas import CatalogEntry
from skyledger.schemas.formats.config import read_sensors
from skyledger.schemas.formats.files import read_catalogs
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.streams.warm_up import warm_up

from .stack import Cost, skyledger

_EPOCH = datetime(2025, 3, 1, tzinfo=UTC)
_UNKNOWN_SHARE = 0.02


def run(arguments: Namespace) -> Iterator[str]:
    warm_up()
    (base, said), (large, large_said) = (_tracked(arguments, copies) for copies in (1, 10))
    yield from (said, large_said)
    yield f"{large.seconds / base.seconds:.1f} times the time, {large.gigabytes / base.gigabytes:.1f} times the memory"


def _tracked(arguments: Namespace, copies: int) -> tuple[Cost, str]:
    """A quarter of an hour of the survey's radars."""
    entries = [
        one for _, one in read_catalogs([arguments.data / "catalog.tle.gz"]).items if isinstance(one, CatalogEntry)
    ]
    real = [set_of(entry.elements) for entry in entries[:: 200 if arguments.quick else 1] if entry.elements]
    sets, rng = np.tile(real, (copies, 1)), np.random.default_rng(0)
    sets[:, 3:6] = rng.uniform(0, math.tau, (len(sets), 3))
    sky = Sky([str(number + 1) for number in range(len(sets))], sets, _EPOCH, rng)
    radars = {name: one for name, one in read_sensors(arguments.data / "sensors.toml").items() if one.kind == "radar"}
    times = [_EPOCH + timedelta(hours=12, minutes=k) for k in range(2 if arguments.quick else 15)]
    frames = [sky.look(name, sensor, time) for time in times for name, sensor in radars.items()]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_json_lines((entry for entry in sky.catalog() if rng.random() > _UNKNOWN_SHARE), folder / "catalog")
        write_json_lines(frames, folder / "frames")
        flags = "--catalog", folder / "catalog", "--sensors", arguments.data / "sensors.toml", "--out", folder
        cost = skyledger("track", folder / "frames", *flags)
    return (
        cost,
        f"{len(sets):,} objects, {len(sky.truth):,} observations: {cost.seconds:.1f} s in {cost.gigabytes:.2f} GB",
    )
