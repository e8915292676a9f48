"""A whole survey: `track` beside SGP4 alone, and `serve` beside `track`."""

import csv
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sgp4.api import Satrec, SatrecArray

from skyledger.schemas import Frame
from skyledger.schemas.formats.config import read_sensors
from skyledger.schemas.formats.files import read_observations
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.schemas.formats.text import read_text
from skyledger.streams.warm_up import warm_up

from .stack import BROKER, Cost, Stack, servers, skyledger


def run(arguments: Namespace) -> Iterator[str]:
    data = arguments.data
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        frames = saved_frames(data, folder, 10 if arguments.quick else None)
        ours, said = tracked_beside_sgp4(data, folder, frames)
        yield said
        with servers() as stack:
            serve_s = served_s(stack, data, folder, len(frames), workers=1)
            skyledger("export", "--redis", stack.url, "--format", "csv", "--out", folder / "served.csv")
            commits, commit_s = stack.store.head(), stack.metric('stage_seconds_sum{stage="commit"}')
            lua_s = stack.store.connection.redis.info("commandstats")["cmdstat_evalsha"]["usec"] / 1e6
        expected = _statuses(folder / "tracks.csv")
        same = len(expected.items() & _statuses(folder / "served.csv").items()) / len(expected)
    yield f"{BROKER} {serve_s:.0f} s; {serve_s / ours.seconds:.2f} times track's; {100 * same:.2f}% of statuses equal"
    yield f"{commits} commits took {commit_s:.1f} s in the worker, and {lua_s:.1f} s in Redis's scripts"


def tracked_beside_sgp4(data: Path, folder: Path, frames: list[Frame]) -> tuple[Cost, str]:
    flags = "--catalog", data / "catalog.tle.gz", "--sensors", data / "sensors.toml", "--out", folder
    ours, theirs_s = skyledger("track", folder / "frames.jsonl", *flags), _propagation_s(data, frames)
    return ours, (
        f"track {ours.seconds:.0f} s in {ours.gigabytes:.2f} GB; SatrecArray {theirs_s:.1f} s; "
        f"{ours.seconds / theirs_s:.2f} times as long"
    )


def saved_frames(data: Path, folder: Path, count: int | None) -> list[Frame]:
    warm_up()
    reading = read_observations([data / "frames.jsonl.gz"], read_sensors(data / "sensors.toml"))
    frames = [frame for _, frame in reading.items[:count]]
    write_json_lines(frames, folder / "frames.jsonl")
    return frames


def served_s(stack: Stack, data: Path, folder: Path, count: int, workers: int) -> float:
    """From the first frame sent until the last output is published."""
    skyledger("load", data / "catalog.tle.gz", "--redis", stack.url)
    for _ in range(workers):
        stack.start_worker(data / "sensors.toml")
    stack.wait_for(0)
    start_s, flags = time.perf_counter(), (f"--sensors={data / 'sensors.toml'}", f"--config={stack.config}")
    skyledger("send", folder / "frames.jsonl", f"--broker={stack.broker}", *flags)
    stack.wait_for(count)
    return time.perf_counter() - start_s


def _propagation_s(data: Path, frames: list[Frame]) -> float:
    lines = [line for line in read_text(data / "catalog.tle.gz").split("\n") if line[:2] in ("1 ", "2 ")]
    catalog = SatrecArray([Satrec.twoline2rv(*pair) for pair in zip(lines[::2], lines[1::2], strict=True)])
    start_s = time.perf_counter()
    for frame in frames:
        catalog.sgp4(np.array([2440587.5]), np.array([frame.time.timestamp() / 86400]))
    return time.perf_counter() - start_s


def _statuses(path: Path) -> dict[str, str]:
    with path.open(newline="", encoding="utf-8") as file:
        return {row["track_id"]: row["status"] for row in csv.DictReader(file)}
