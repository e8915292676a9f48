"""Two workers beside one, on a backlog of images and on one of frames."""

import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from skyledger.scenarios.tight_orbit import TightOrbit
from skyledger.schemas import Image
from skyledger.schemas.formats.config import sensors_as_toml
from skyledger.streams.client import Publisher

from .stack import servers
from .survey import saved_frames, served_s

_PARTITIONS, _TELESCOPES = 4, 16


def run(arguments: Namespace) -> Iterator[str]:
    one, two = (_images_per_s(workers, 4 if arguments.quick else 160) for workers in (1, 2))
    yield f"1024 x 1024 images a second: {one:.1f} with one worker, {two:.1f} with two; {two / one:.2f} times as many"
    count = 10 if arguments.quick else 1200
    for workers in (1, 2):
        with servers(_PARTITIONS) as stack:
            saved_frames(arguments.data, stack.folder, count)
            rate = count / served_s(stack, arguments.data, stack.folder, count, workers)
            clashes, commits = stack.metric("commit_clashes_total"), stack.store.head()
        yield f"survey frames with {workers}: {rate:.1f} a second; {clashes:.0f} clashes in {commits} commits"


def _images_per_s(workers: int, count: int) -> float:
    scene = TightOrbit(1024, rng := np.random.default_rng(0))
    names = [f"scope-{number}" for number in range(_TELESCOPES)]
    shots = [scene.fits(600.0 * k, 0.0, rng, 150)[0] for k in range(2 + count // _TELESCOPES)]
    images = [Image(name, shot) for shot in shots for name in names][: _TELESCOPES + count]
    with servers(_PARTITIONS) as stack, Publisher(stack.broker) as publisher:
        (sensors := stack.folder / "sensors").write_text(sensors_as_toml(dict.fromkeys(names, scene.telescope.sensor)))
        for _ in range(workers):
            stack.start_worker(sensors)
        publisher.publish(images[:_TELESCOPES])  # each worker loads its kernels
        stack.wait_for(_TELESCOPES)
        start_s = time.perf_counter()
        publisher.publish(images[_TELESCOPES:])
        stack.wait_for(len(images))
        return count / (time.perf_counter() - start_s)
