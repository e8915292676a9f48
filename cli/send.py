"""`skyledger send`: observation files and images to Kafka."""

import io
import logging
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ..schemas import Frame, Image, ImageReference, InputError, Reject
from ..schemas.formats.config import read_sensors, read_settings
from ..schemas.formats.files import Reading, frames_in, read_observations
from ..schemas.formats.fits_units import is_fits_file
from ..schemas.formats.image_files import open_image
from ..schemas.formats.recognition import observation_format
from ..schemas.formats.text import read_text
from ..schemas.sensors import Sensors
from ..schemas.settings import ImageSettings
from ..streams.client import Publisher, TooLarge
from .image_files import split_images
from .progress import NOTHING_USABLE, counted, warn_of

_POLL_S = 0.5

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    settings, sensors = read_settings(arguments.config), read_sensors(arguments.sensors)
    if arguments.follow:
        read_observations([path for path in arguments.inputs if not path.exists()], sensors, arguments.sensor)
        readings = _follow(arguments.inputs, sensors, arguments.sensor)
    else:
        images, texts = split_images(_files(arguments.inputs), settings.images)
        readings = iter([(read_observations(texts, sensors, arguments.sensor), [image.path for image in images])])
    with Publisher(arguments.broker, settings.kafka) as publisher:
        for reading, paths in readings:
            too_large = None
            try:
                publisher.publish(frame for _, frame in reading.items)
            except TooLarge as error:
                too_large = error
            sent = 0
            for path in paths:
                try:
                    _send_image(publisher, path, sensors, arguments.sensor, settings.images)
                    sent += 1
                except InputError as error:
                    reading.rejects.append(Reject(source=str(path), reason=str(error)))
            warn_of(reading.rejects)
            if too_large and not arguments.follow:
                raise too_large
            if too_large:
                _log.warning("%s", too_large)
            if paths and not (sent or reading.items or arguments.follow):
                raise InputError(NOTHING_USABLE)
            counts = [counted(len(reading.items), "frame")] * (bool(reading.items) or not paths)
            counts += [counted(sent, "image")] * bool(paths)
            _log.info("Sent %s; %s skipped.", " and ".join(counts), counted(len(reading.rejects), "bad input"))


def _send_image(
    publisher: Publisher, path: Path, sensors: Sensors, default_sensor: str | None, settings: ImageSettings
) -> None:
    """Only its header is read here. A worker rejects what else is wrong with it."""
    from ..schemas.formats.fits import first_header
    from ..schemas.formats.fits_header import sensor_for

    with open_image(path) as file:
        sensor_id = sensor_for(first_header(file, settings), sensors, default_sensor)
        if file.seek(0, io.SEEK_END) <= settings.max_message_mib * 2**20:
            file.seek(0)
            with suppress(TooLarge):
                return publisher.publish([Image(sensor_id, file.read())])
    if settings.folder is None or not path.resolve().is_relative_to(folder := Path(settings.folder).resolve()):
        raise InputError(
            f"it is over {settings.max_message_mib} MiB or its topic's limit, so it must travel as a reference. "
            "Put it under [images] folder, which the workers must see too, or compress it."
        )
    return publisher.publish([ImageReference(path.resolve().relative_to(folder).as_posix(), sensor_id)])


def _files(inputs: Sequence[Path]) -> list[Path]:
    def finished(path: Path) -> bool:
        return path.is_file() and not path.name.startswith(".") and path.suffix not in (".part", ".tmp")

    return [file for path in inputs for file in (sorted(filter(finished, path.iterdir())) if path.is_dir() else [path])]


def _follow(
    inputs: Sequence[Path], sensors: Sensors, default_sensor: str | None
) -> Iterator[tuple[Reading[Frame], list[Path]]]:
    """What is new in each file, once it has stopped changing: frames, or an image."""
    before: dict[Path, tuple[int, int]] = {}
    handled: dict[Path, tuple[int, int]] = {}
    sent: dict[Path, tuple[int, int]] = {}  # how many characters, and their hash
    while True:
        now = {path: state for path in _files(inputs) if (state := _size_and_time(path))}
        for path, state in now.items():
            if not state[0] or state != before.get(path) or state == handled.get(path):
                continue
            handled[path] = state
            if is_fits_file(path):
                yield Reading(), [path]
                continue
            try:
                text, (length, digest) = read_text(path, observation_format), sent.get(path, (0, 0))
                old = text[:length] if hash(text[:length]) == digest else ""
                if text[len(old) :].strip():
                    lines_sent = old.count("\n") + (old[-1:] not in ("", "\n"))
                    reading = frames_in(text, path, sensors, default_sensor, lines_sent)
                    reading.items.sort(key=lambda item: item[1].time)
                    yield reading, []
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
