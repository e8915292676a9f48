"""A week of small frames: `track` beside SGP4 alone."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from .survey import saved_frames, tracked_beside_sgp4


def run(arguments: Namespace) -> Iterator[str]:
    data = arguments.data.with_name("week-2024")
    with tempfile.TemporaryDirectory() as scratch:
        frames = saved_frames(data, Path(scratch), 10 if arguments.quick else None)
        yield tracked_beside_sgp4(data, Path(scratch), frames)[1]
