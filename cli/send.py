"""`skyledger send`: observation files to Kafka."""

import logging
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..schemas import Frame, InputError
from ..schemas.formats.config import read_sensors, read_settings
from ..schemas.formats.files import Reading, frames_in, read_observations
from ..schemas.formats.text import read_text
from ..schemas.sensors import Sensors
from ..streams.client import Publisher
from .progress import counted, warn_of

_POLL_S = 0.5

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    settings, sensors = read_settings(arguments.config), read_sensors(arguments.sensors)
    if arguments.follow:
        read_observations([path for path in arguments.inputs if not path.exists()], sensors, arguments.sensor)
        readings = _follow(arguments.inputs, sensors, arguments.sensor)
    else:
        readings = iter([read_observations(_files(arguments.inputs), sensors, arguments.sensor)])
    with Publisher(arguments.broker, settings.kafka) as publisher:
        for reading in readings:
            warn_of(reading.rejects)
            publisher.publish(frame for _, frame in reading.items)
            _log.info(
                "Sent %s; %s skipped.", counted(len(reading.items), "frame"), counted(len(reading.rejects), "bad input")
            )


def _files(inputs: Sequence[Path]) -> list[Path]:
    def finished(path: Path) -> bool:
        return path.is_file() and not path.name.startswith(".") and path.suffix not in (".part", ".tmp")

    return [file for path in inputs for file in (sorted(filter(finished, path.iterdir())) if path.is_dir() else [path])]


def _follow(inputs: Sequence[Path], sensors: Sensors, default_sensor: str | None) -> Iterator[Reading[Frame]]:
    """What is new in each file, once it has stopped changing."""
    before: dict[Path, tuple[int, int]] = {}
    handled: dict[Path, tuple[int, int]] = {}
    sent: dict[Path, tuple[int, int]] = {}  # how many characters, and their hash
    while True:
        now = {path: state for path in _files(inputs) if (state := _size_and_time(path))}
        for path, state in now.items():
            if not state[0] or state != before.get(path) or state == handled.get(path):
                continue
            handled[path] = state
            try:
                text, (length, digest) = read_text(path), sent.get(path, (0, 0))
                old = text[:length] if hash(text[:length]) == digest else ""
                if text[len(old) :].strip():
                    lines_sent = old.count("\n") + (old[-1:] not in ("", "\n"))
                    reading = frames_in(text, path, sensors, default_sensor, lines_sent)
                    reading.items.sort(key=lambda item: item[1].time)
                    yield reading
                    if reading.rejects and not text.endswith("\n"):  # the last line may be half written
                        text = text[: text.rfind("\n") + 1]
                sent[path] = len(text), hash(text)
            except InputError as error:
                _log.warning("%s", error)
        before = now
        time.sleep(_POLL_S)


def _size_and_time(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
