"""Two workers beside one, each with one thread, on a backlog of images and on one of frames."""

import os
import time
from argparse import Namespace
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
from kafka.partitioner.default import murmur2

from skyledger.scenarios.tight_orbit import TightOrbit
from skyledger.schemas import Image
from skyledger.schemas.formats.config import sensors_as_toml
from skyledger.streams.client import Publisher

from .stack import servers
from .survey import saved_frames, served_s

_PARTITIONS, _TELESCOPES = 4, 16


def run(arguments: Namespace) -> Iterator[str]:
    counts = [2] if arguments.quick else [1, 2]
    with patch.dict(os.environ, SKYLEDGER_THREADS="1"):
        for workers in counts:
            rate, clashes = _images_per_s(workers, 4 if arguments.quick else 240)
            yield f"1024 x 1024 images with {workers}: {rate:.1f} a second; {clashes:.0f} clashes"
        count = 10 if arguments.quick else 600
        for workers in counts:
            with servers(_PARTITIONS) as stack:
                saved_frames(arguments.data, stack.folder, count)
                rate = count / served_s(stack, arguments.data, stack.folder, count, workers)
                clashes, commits = stack.metric("commit_clashes_total"), stack.store.head()
            yield f"survey frames with {workers}: {rate:.1f} a second; {clashes:.0f} clashes in {commits} commits"


def _images_per_s(workers: int, count: int) -> tuple[float, float]:
    """With the number of commits that clashed."""
    scene = TightOrbit(1024, rng := np.random.default_rng(0))
    names = _evenly_partitioned_names()
    shots = [scene.fits(600.0 * k, 0.0, rng, 150)[0] for k in range(2 + count // _TELESCOPES)]
    images = [Image(name, shot) for shot in shots for name in names][: _TELESCOPES + count]
    with servers(_PARTITIONS) as stack, Publisher(stack.broker) as publisher:
        (sensors := stack.folder / "sensors").write_text(sensors_as_toml(dict.fromkeys(names, scene.telescope.sensor)))
        for _ in range(workers):
            stack.start_worker(sensors)
        publisher.publish(images[:_TELESCOPES])  # each worker loads its kernels
        stack.wait_for(_TELESCOPES)
        publisher.publish(images[_TELESCOPES:])
        # The clock starts only now, since the publisher takes a core from the workers.
        start_s, left = time.perf_counter(), len(images) - stack.store.counts()["frames"]
        stack.wait_for(len(images))
        return left / (time.perf_counter() - start_s), stack.metric("commit_clashes_total")


def _evenly_partitioned_names() -> list[str]:
    """A sensor's images go to one partition, so an uneven split would leave a worker idle."""
    names = [f"scope-{number}" for number in range(10 * _TELESCOPES)]
    shares = ([name for name in names if murmur2(name.encode()) % _PARTITIONS == k] for k in range(_PARTITIONS))
    return [name for one_of_each in zip(*shares, strict=False) for name in one_of_each][:_TELESCOPES]
