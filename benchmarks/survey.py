"""A whole survey: `track` beside SGP4 alone, and `serve` beside `track`."""

import csv
import resource
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from sgp4.api import Satrec, SatrecArray

from skyledger.processors.warm_up import warm_up
from skyledger.schemas import Frame, Settings
from skyledger.schemas.formats.config import read_sensors
from skyledger.schemas.formats.files import read_observations
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.schemas.formats.text import read_text
from skyledger.streams.local_servers import child_process, free_port, kafka_jars, local_kafka, local_redis, local_tansu
from skyledger.streams.store import Store

_COMMAND = sys.executable, "-m", "skyledger.cli.main"


def run(arguments: Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as scratch:
        frames = _frames(arguments, Path(scratch))
        ours_s = _track(arguments.data, Path(scratch))
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    lines = [line for line in read_text(arguments.data / "catalog.tle.gz").split("\n") if line[:2] in ("1 ", "2 ")]
    catalog = SatrecArray([Satrec.twoline2rv(*pair) for pair in zip(lines[::2], lines[1::2], strict=True)])
    start_s = time.perf_counter()
    for frame in frames:
        catalog.sgp4(np.array([2440587.5]), np.array([frame.time.timestamp() / 86400]))
    theirs_s = time.perf_counter() - start_s
    yield (
        f"track {ours_s:.0f} s in {gigabytes:.2f} GB; SatrecArray {theirs_s:.0f} s; "
        f"{ours_s / theirs_s:.1f} times as long"
    )


def run_stream(arguments: Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        count, track_s = len(_frames(arguments, folder)), _track(arguments.data, folder)
        expected = _statuses(folder / "tracks.csv")
        for broker in ("Apache Kafka", "Tansu") if kafka_jars() else ("Tansu",):
            serve_s = _serve(arguments.data, folder, broker, count)
            same = len(expected.items() & _statuses(folder / "served.csv").items()) / len(expected)
            yield (
                f"{broker} {serve_s:.0f} s; track {track_s:.0f} s; {serve_s / track_s:.1f} times as long; "
                f"{100 * same:.2f}% of statuses equal"
            )


def _frames(arguments: Namespace, folder: Path) -> list[Frame]:
    """Also saved in the folder."""
    warm_up()
    reading = read_observations([arguments.data / "frames.jsonl.gz"], read_sensors(arguments.data / "sensors.toml"))
    frames = [frame for _, frame in reading.items[: 10 if arguments.quick else None]]
    write_json_lines(frames, folder / "frames.jsonl")
    return frames


def _skyledger(*arguments: str | Path) -> float:
    start_s = time.perf_counter()
    subprocess.run([*_COMMAND, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start_s


def _track(data: Path, folder: Path) -> float:
    flags = "--catalog", data / "catalog.tle.gz", "--sensors", data / "sensors.toml", "--out", folder
    return _skyledger("track", folder / "frames.jsonl", *flags)


def _serve(data: Path, folder: Path, broker_name: str, count: int) -> float:
    """From the first frame sent until the last output is published, with every commit on disk."""
    (own := folder / broker_name).mkdir()
    (config := own / "settings.toml").write_text("kafka.input_partitions = 1")
    with ExitStack() as stack:
        jars = kafka_jars() if broker_name != "Tansu" else None
        broker = stack.enter_context(local_kafka(jars, own, free_port()) if jars else local_tansu(own, free_port()))
        url = stack.enter_context(local_redis(own, free_port()))
        _skyledger("load", data / "catalog.tle.gz", "--redis", url)
        store, shared = (
            Store(url, Settings().store),
            (f"--broker={broker}", f"--sensors={data / 'sensors.toml'}", f"--config={config}"),
        )
        command = [*_COMMAND, "serve", *shared, f"--redis={url}", f"--http=127.0.0.1:{free_port()}"]
        worker = stack.enter_context(
            child_process(command, own / "worker.log", lambda: not store.counts()["unpublished"])
        )
        start_s = time.perf_counter()
        _skyledger("send", folder / "frames.jsonl", *shared)
        while (counts := store.counts())["frames"] < count or counts["unpublished"]:
            assert worker.poll() is None, (own / "worker.log").read_text()
            time.sleep(0.2)
        elapsed_s = time.perf_counter() - start_s
        _skyledger("export", "--redis", url, "--format", "csv", "--out", folder / "served.csv")
    return elapsed_s


def _statuses(path: Path) -> dict[str, str]:
    with path.open(newline="", encoding="utf-8") as file:
        return {row["track_id"]: row["status"] for row in csv.DictReader(file)}
