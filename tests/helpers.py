import csv
import json
import os
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from itertools import islice

import msgspec
import pytest
from kafka import KafkaConsumer

from skyledger.scenarios.demo_sky import DemoSky
from skyledger.schemas.formats.config import sensors_as_toml
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.streams.client import Subscription
from skyledger.streams.local_servers import child_process, free_port

EPOCH = datetime(2022, 1, 22, tzinfo=UTC)
COMMAND = [sys.executable, "-m", "skyledger.cli.main"]


def skyledger(*arguments, status=0, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


class SmallWorld:
    """A simulated sky and its frames, as objects and as a user's files."""

    def __init__(self, folder=None, scans=60, objects=80, seed=3):
        self.demo = DemoSky(objects, objects // 8, seed, unknown=4)
        self.sensors, self.catalog = self.demo.sensors, self.demo.catalog
        self.frames = [frame for scan in islice(self.demo.scans(), scans) for frame in scan]
        if folder:
            self.frames_file, self.catalog_file = folder / "frames.jsonl", folder / "catalog.jsonl"
            self.sensors_file = folder / "sensors.toml"
            write_json_lines(self.frames, self.frames_file)
            write_json_lines(self.catalog, self.catalog_file)
            self.sensors_file.write_text(sensors_as_toml(self.sensors))


def settings_file(settings, folder):
    path = folder / "settings.toml"
    sections = msgspec.to_builtins(settings).items()
    path.write_text(
        "".join(
            f"{name}.{key} = {json.dumps(value)}\n"
            for name, one in sections
            for key, value in one.items()
            if value is not None
        )
    )
    return path


class Served:
    def __init__(self, port):
        self.url, self.process = f"http://127.0.0.1:{port}", None

    def get(self, path, **headers):
        """The status and the body, parsed if it is JSON."""
        try:
            answer = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                urllib.request.Request(self.url + path, headers=headers), timeout=60
            )
        except urllib.error.HTTPError as error:
            answer = error
        except OSError:
            return 0, None
        with answer:
            body = answer.read().decode()
            return answer.status, json.loads(body) if "json" in answer.headers["Content-Type"] else body

    def settled(self, frames, rejected=0):
        status = self.get("/api/status")[1] or {}
        return (status.get("frames"), status.get("rejected"), status.get("unpublished")) == (frames, rejected, 0)


@contextmanager
def serving(broker, redis_url, sensors_file, config_file, *more, program=COMMAND):
    served = Served(port := free_port())
    flags = f"--broker={broker}", f"--redis={redis_url}", f"--sensors={sensors_file}", f"--config={config_file}"
    served.log = config_file.with_name(f"worker-{port}.log")
    command = [*program, "serve", *flags, *more, f"--http=127.0.0.1:{port}"]
    with child_process(command, served.log, lambda: served.get("/readyz")[0] == 200) as served.process:
        yield served


def published(broker, settings, topic, count=0):
    """All that a new subscriber gets, which must be at least `count` messages."""
    with Subscription(broker, topic, settings=settings.kafka) as subscription:
        found = []
        until(lambda: found.extend(subscription.poll(0.5)) or len(found) >= max(count, 1))
        while more := subscription.poll(0.5):
            found += more
        return found


def assert_mirrored(broker, settings, worker):
    """The last message of each key, which is what compaction keeps, comes to equal Redis. Returns the versions."""
    last, options = {}, {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 50}
    with closing(KafkaConsumer(f"{settings.kafka.prefix}.catalog", bootstrap_servers=broker, **options)) as consumer:

        def equal():
            while found := consumer.poll(500):
                last.update({one.key.decode(): one.value for records in found.values() for one in records})
            tracks = worker.get("/api/tracks?limit=1000000")[1]
            live = {one["track_id"]: one for one in tracks if one["status"] in ("tentative", "validated")}
            return live == {name: json.loads(value) for name, value in last.items() if value} and live

        versions = {name: one["version"] for name, one in until(equal, 60).items()}
    with Subscription(broker, "catalog", settings=settings.kafka) as mirror:
        until(lambda: (mirror.poll(0.2), {name: one.version for name, one in mirror.tracks.items()} == versions)[1], 60)
    return versions


def tool(name):
    if not shutil.which(name):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return name


def exported(redis_url, config):
    skyledger("export", "--redis", redis_url, "--config", config, "--format", "csv", "--out", config.with_name("e.csv"))
    return rows(config.with_name("e.csv"))


def tracked_world(folder, **sizes):
    """With what `track` makes of it."""
    world = SmallWorld(folder, **sizes)
    skyledger(
        "track", world.frames_file, "--catalog", world.catalog_file, "--sensors", world.sensors_file, "--out", folder
    )
    world.tracks = rows(folder / "tracks.csv")
    world.events = [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]
    return world


class Restartable:
    def __init__(self, start):
        self._start, self._stack = start, ExitStack()
        self.restart()

    def restart(self):
        self.close()
        self.value = self._stack.enter_context(self._start())

    def close(self):
        self._stack.close()
