"""`skyledger demo`: a broker, Redis, a worker and simulated sensors, all on this machine."""

import json
import logging
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from argparse import Namespace
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from ..scenarios.demo_sky import DemoSky
from ..scenarios.demo_telescope import DemoTelescopes
from ..schemas import Event, FrameResult, ImageResult, Settings
from ..schemas.errors import ServiceError
from ..schemas.formats.config import sensors_as_toml
from ..streams.client import Publisher, Subscription
from ..streams.local_servers import child_process, free_port, kafka_jars, local_kafka, local_redis, local_tansu
from ..streams.store.ledger import Ledger
from ..streams.store.redis_store import Store
from ..streams.warm_up import warm_up
from .load import load_commands
from .report import detail_of

_SCAN_S = 0.2  # of real time, for each simulated minute
_DRAIN_S = 10.0
_FIRST_IMAGED = 10  # the objects before it are those that burn or break up

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    host, port = arguments.http
    with socket.socket() as probe:
        if probe.connect_ex((host, port)) == 0:
            raise ServiceError(f"{host}:{port} is in use. Stop what listens there, or choose another --http.")
    warm_up()
    sky = DemoSky()
    telescopes = DemoTelescopes(sky.sky, sky.known_ids[_FIRST_IMAGED:])
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="skyledger-demo-")))
        broker = _start_broker(stack, folder)
        (folder / "redis").mkdir()
        redis_url = stack.enter_context(local_redis(folder / "redis", free_port()))
        load_commands(
            Ledger(Store(redis_url, Settings().store), {}, Settings()), [("demo", entry) for entry in sky.catalog]
        )

        (folder / "sensors.toml").write_text(sensors_as_toml(sky.sensors | telescopes.sensors), encoding="utf-8")
        (folder / "settings.toml").touch()  # in place of any that SKYLEDGER_CONFIG names
        flags: dict[str, object] = {"broker": broker, "redis": redis_url, "http": f"{host}:{port}", "http-token": ""}
        flags |= {"sensors": folder / "sensors.toml", "config": folder / "settings.toml"}
        command = [
            sys.executable,
            "-P",
            "-m",
            f"{__package__}.main",
            "serve",
            *(f"--{name}={value}" for name, value in flags.items()),
        ]
        url = f"http://{host}:{port}"
        worker = stack.enter_context(
            child_process(command, folder / "worker.log", lambda: _status(url).get("ready", False))
        )
        _log.info("Kafka is at %s, Redis at %s, and the dashboard at %s/", broker, redis_url, url)
        _log.info("%d objects and %d false entries. Ctrl-C stops.", len(sky.known_ids), len(sky.false_ids))

        publisher = stack.enter_context(Publisher(broker))
        subscriber = _Subscriber(stack.enter_context(Subscription(broker, "events", "associations")), sky)
        _feed(sky, telescopes, publisher, subscriber, worker, arguments.seconds)
    print("\nAgainst the truth:")
    score = sky.score(subscriber.given, subscriber.statuses)
    right = sum(telescopes.truth[image.sensor_id, image.time] in _given(image) for image in subscriber.images)
    for name, (count, total) in (score | {"faint streaks found": (right, len(subscriber.images))}).items():
        print(f"  {name:<32}{count:>7,} of {total:,}")


class _Subscriber:
    """A subscriber that prints the events, and keeps what the score needs."""

    def __init__(self, subscription: Subscription, sky: DemoSky) -> None:
        self._subscription, self._sky = subscription, sky
        self.given: dict[str, str | None] = {}
        self.statuses: dict[str, str] = {}
        self.frames: set[str] = set()
        self.images: list[ImageResult] = []

    def listen(self, seconds: float) -> None:
        end_s = time.monotonic() + seconds
        while (left_s := end_s - time.monotonic()) > 0:
            for message in self._subscription.poll(left_s):
                if isinstance(message, ImageResult):
                    self.images.append(message)
                    for track_id in _given(message):
                        _print_line(message.time, "imaged", track_id, message.sensor_id)
                elif isinstance(message, FrameResult):
                    self.frames.add(message.frame_id)
                    self.given |= {item.observation_id: item.track_id for item in message.associations}
                elif isinstance(message, Event):
                    if message.type not in ("maneuvered", "spawned", "breakup"):
                        self.statuses[message.track_id] = message.type
                    _print_line(message.time, message.type, message.track_id, detail_of(message))


def _given(image: ImageResult) -> list[str]:
    return [item.track_id for item in image.associations if item.track_id]


def _print_line(time: datetime, what: str, track_id: str, detail: str) -> None:
    print(f"{time:%Y-%m-%d %H:%M}  {what:<11}{track_id:<17}{detail}", flush=True)


def _feed(
    sky: DemoSky,
    telescopes: DemoTelescopes,
    publisher: Publisher,
    subscriber: _Subscriber,
    worker: subprocess.Popen[bytes],
    seconds: float,
) -> None:
    end_s, sent = time.monotonic() + seconds, 0
    with suppress(KeyboardInterrupt):
        for frames in sky.scans():
            if worker.poll() is not None:
                raise ServiceError("the worker has stopped. Run `skyledger serve` by hand to see why.")
            publisher.publish([*frames, *telescopes.images(frames[0].time)])
            sent += len(frames)
            subscriber.listen(_SCAN_S)
            if time.monotonic() > end_s:
                break
        while len(subscriber.frames) < sent and time.monotonic() < end_s + _DRAIN_S:
            subscriber.listen(_SCAN_S)


def _start_broker(stack: ExitStack, folder: Path) -> str:
    if jars := kafka_jars():
        _log.info("Starting Apache Kafka, Redis and a worker.")
        return stack.enter_context(local_kafka(jars, folder / "kafka", free_port()))
    _log.info("Java or the Apache Kafka jars are missing, so the broker is Tansu.")
    return stack.enter_context(local_tansu(folder / "tansu", free_port()))


def _status(url: str) -> dict[str, Any]:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"{url}/api/status", timeout=5
        ) as answer:
            return json.load(answer)
    except OSError:
        return {}
