"""Ten times the catalog, and so ten times the observations.

The sky is copies of a real catalog. Each is turned as a whole, so that it keeps its trains and clouds.
"""

import csv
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
_OBJECTS, _MINUTES = 100_000, 6


def run(arguments: Namespace) -> Iterator[str]:
    warm_up()
    objects = 100 if arguments.quick else _OBJECTS
    base, said = _tracked(arguments, objects)
    yield said
    large, said = _tracked(arguments, 10 * objects)
    yield said
    yield f"{large.seconds / base.seconds:.1f} times the time, {large.gigabytes / base.gigabytes:.1f} times the memory"


def _tracked(arguments: Namespace, objects: int) -> tuple[Cost, str]:
    """Some minutes of the survey's radars."""
    entries = (one for _, one in read_catalogs([arguments.data / "catalog.tle.gz"]).items)
    real = np.array([set_of(one.elements) for one in entries if isinstance(one, CatalogEntry) and one.elements])
    sets, rng = np.resize(real, (objects, real.shape[1])), np.random.default_rng(0)
    turns_rad = rng.uniform(0, math.tau, (objects // len(real) + 1, 3))
    sets[:, 3:6] = (sets[:, 3:6] + turns_rad[np.arange(objects) // len(real)]) % math.tau
    sky = Sky([str(number + 1) for number in range(objects)], sets, _EPOCH, rng)
    radars = {name: one for name, one in read_sensors(arguments.data / "sensors.toml").items() if one.kind == "radar"}
    times = [_EPOCH + timedelta(hours=12, minutes=k) for k in range(2 if arguments.quick else _MINUTES)]
    known = {name for name in sky.ids if rng.random() > _UNKNOWN_SHARE}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_json_lines((entry for entry in sky.catalog() if entry.track_id in known), folder / "catalog")
        write_json_lines((sky.look(*radar, time) for time in times for radar in radars.items()), folder / "frames")
        flags = "--catalog", folder / "catalog", "--sensors", arguments.data / "sensors.toml", "--out", folder
        cost = skyledger("track", folder / "frames", *flags)
        with (folder / "associations.csv").open(newline="", encoding="utf-8") as file:
            pairs = [(row["track_id"], sky.truth[row["observation_id"]]) for row in csv.DictReader(file)]
    precision = np.mean([given == source for given, source in pairs if given in known])
    recall = np.mean([given == source for given, source in pairs if source in known])
    return cost, (
        f"{objects:,} objects, {len(sky.truth):,} observations: {cost.seconds:.1f} s in {cost.gigabytes:.2f} GB; "
        f"precision {precision:.4f}, recall {recall:.4f}"
    )
