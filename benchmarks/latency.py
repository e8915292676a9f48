"""From sending a frame to reading its result, beside a Faust agent that only forwards it."""

import sys
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from skyledger.processors.kernels.arrays import Array
from skyledger.scenarios.sky import Sky, low_orbits
from skyledger.schemas import Frame, Sensor, SensorLimits, Sigma
from skyledger.schemas.formats.config import sensors_as_toml
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.schemas.settings import KafkaSettings
from skyledger.streams.client import Publisher
from skyledger.streams.local_servers import child_process

from .stack import BROKER, servers, skyledger

_EPOCH, _GAP_S = datetime(2025, 3, 1, tzinfo=UTC), 0.1
_SIGMA = Sigma(range_km=0.03, range_rate_km_s=0.001, az_deg=0.015, el_deg=0.015)
_LIMITS = SensorLimits(el_deg=(5.0, 90.0), range_km=(0.0, 1300.0))
_RADAR = Sensor("radar", 40.0, 0.0, 0.0, false_alarms_per_frame=3.0, sigma=_SIGMA, limits=_LIMITS)


def run(arguments: Namespace) -> Iterator[str]:
    (objects, count), rng = (300, 10) if arguments.quick else (30_000, 600), np.random.default_rng(0)
    sky = Sky([str(number + 1) for number in range(objects)], low_orbits(objects, rng), _EPOCH, rng)
    frames = [sky.look("radar", _RADAR, _EPOCH + timedelta(hours=6, seconds=k)) for k in range(count)]
    with servers() as stack:
        write_json_lines(sky.catalog(), stack.folder / "catalog")
        (stack.folder / "sensors").write_text(sensors_as_toml({"radar": _RADAR}))
        skyledger("load", stack.folder / "catalog", "--redis", stack.url)
        log, forwarder = stack.folder / "forwarder", [sys.executable, "-m", f"{__package__}.forwarder", stack.broker]
        with child_process(forwarder, log, lambda: "ready" in log.read_text()):
            theirs_ms = _delays_ms(stack.broker, "forwarded", frames)
        ready_s = stack.start_worker(stack.folder / "sensors")
        stack.wait_for(0)
        ours_ms = _delays_ms(stack.broker, "skyledger", frames)
        commit_ms = 1e3 * stack.metric('stage_seconds_sum{stage="commit"}') / count
    size = np.mean([len(frame.observations) for frame in frames])
    yield f"a worker with {objects:,} tracks is ready in {ready_s:.1f} s"
    yield (
        f"{size:.0f} observations a frame on {BROKER}, median and p99: {ours_ms[0]:.0f} and {ours_ms[1]:.0f} ms, "
        f"{commit_ms:.0f} of them to commit; forwarding {theirs_ms[0]:.0f} and {theirs_ms[1]:.0f} ms; "
        f"p99 {ours_ms[1] / theirs_ms[1]:.1f} times as long"
    )


def _delays_ms(broker: str, prefix: str, frames: list[Frame]) -> Array:
    """The median and the 99th percentile. The first sixth warm the broker and the caches, and are left out."""
    sent_s, read_s = list[float](), list[float]()
    with Publisher(broker, KafkaSettings(prefix=prefix, input_partitions=1)) as publisher:
        consumer = KafkaConsumer(bootstrap_servers=broker, auto_offset_reset="earliest", consumer_timeout_ms=60_000)
        consumer.assign([TopicPartition(f"{prefix}.associations", 0)])
        reader = threading.Thread(
            target=lambda: read_s.extend(time.perf_counter() for _ in zip(frames, consumer, strict=False))
        )
        reader.start()
        start_s = time.perf_counter()
        for number, frame in enumerate(frames):
            time.sleep(max(start_s + number * _GAP_S - time.perf_counter(), 0.0))
            sent_s.append(time.perf_counter())
            publisher.publish([frame])
        reader.join()
        consumer.close()
    return 1e3 * np.percentile(np.subtract(read_s, sent_s)[len(frames) // 6 :], [50, 99])
