"""Observation and catalog files, told apart by their content."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

from ..commands import Command
from ..errors import InputError
from ..frames import Frame
from ..outputs import Reject
from ..sensors import Sensors, sensor_of, unknown_sensor
from .iod import looks_like_iod, read_iod, with_station_error
from .messages import decode_command, decode_frame
from .passes import frames_from_sightings
from .text import numbered_lines, read_text
from .tle import looks_like_tle, read_tle

T = TypeVar("T")


@dataclass
class Reading(Generic[T]):
    """What could be read, each with its place, and what could not."""

    items: list[tuple[str, T]] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)


def read_observations(paths: Sequence[Path], sensors: Sensors, default_sensor: str | None = None) -> Reading[Frame]:
    """The frames of all files in time order. A file with nothing usable raises InputError."""
    if default_sensor is not None and default_sensor not in sensors:
        raise InputError(f"--sensor: {unknown_sensor(default_sensor)}")
    reading: Reading[Frame] = Reading()
    for path in paths:
        _extend(reading, frames_in(read_text(path), path, sensors, default_sensor), path)
    reading.items.sort(key=lambda item: item[1].time)
    return reading


def frames_in(text: str, path: Path, sensors: Sensors, default_sensor: str | None) -> Reading[Frame]:
    if default_sensor is None and len(sensors) == 1:
        default_sensor = next(iter(sensors))
    form = _format_of(text)
    if form == "json":
        return _json_frames(text, path, sensors, default_sensor)
    if form == "iod":
        return _iod_frames(text, path, sensors)
    if form == "tle":
        raise InputError(f"{path}: this is a catalog, not observations. Give it to --catalog or `skyledger load`.")
    raise InputError(f"{path}: {_unknown(text)}. Give frames as JSON Lines, or IOD lines.")


def read_catalogs(paths: Sequence[Path]) -> Reading[Command]:
    """The entries of all files. A file with nothing usable raises InputError."""
    reading: Reading[Command] = Reading()
    for path in paths:
        text = read_text(path)
        form = _format_of(text)
        found: Reading[Command] = Reading()
        if form == "tle":
            for number, entry in read_tle(text, str(path)):
                if isinstance(entry, Reject):
                    found.rejects.append(entry)
                else:
                    found.items.append((f"{path}, line {number}", entry))
        elif form == "json":
            for place, message in _json_messages(text, path):
                try:
                    found.items.append((place, decode_command(message)))
                except InputError as error:
                    found.rejects.append(Reject(source=place, reason=str(error)))
        elif form == "iod":
            raise InputError(f"{path}: these are observations, not a catalog. Give them to `track` or `send` as input.")
        else:
            raise InputError(f"{path}: {_unknown(text)}. Give TLEs, or catalog entries as JSON Lines.")
        _extend(reading, found, path)
    return reading


def _format_of(text: str) -> str | None:
    for _, line in numbered_lines(text.lstrip()[:100_000]):
        if line.lstrip().startswith(("{", "[{")) or line.strip() == "[":
            return "json"
        if looks_like_tle(line):
            return "tle"
        if looks_like_iod(line):
            return "iod"
    return None


def _unknown(text: str) -> str:
    return "the format is not recognised" if text.strip() else "the file is empty"


def _extend(reading: Reading[T], found: Reading[T], path: Path) -> None:
    if found.rejects and not found.items:
        raise InputError(f"{found.rejects[0]} Nothing in {path.name} could be used.")
    reading.items += found.items
    reading.rejects += found.rejects


def _json_messages(text: str, path: Path) -> Iterator[tuple[str, str]]:
    """One message a line; or the whole file is one indented message, or a list of them."""
    head = text[:100].lstrip()
    if head.startswith("[") or head.partition("\n")[0].strip() == "{":
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid JSON ({error}). Correct it, or give one message a line.") from None
        for number, item in enumerate(document if isinstance(document, list) else [document], 1):
            yield f"{path}, item {number}", json.dumps(item)
    else:
        for number, line in numbered_lines(text):
            yield f"{path}, line {number}", line


def _json_frames(text: str, path: Path, sensors: Sensors, default_sensor: str | None) -> Reading[Frame]:
    found: Reading[Frame] = Reading()
    for place, message in _json_messages(text, path):
        try:
            frame, faults = decode_frame(message, default_sensor)
            sensor_of(frame, sensors)
        except InputError as error:
            found.rejects.append(Reject(source=place, reason=str(error)))
        else:
            found.items.append((place, frame))
            found.rejects += [
                Reject(scope="observation", source=place, reason=fault, sensor_id=frame.sensor_id) for fault in faults
            ]
    return found


def _iod_frames(text: str, path: Path, sensors: Sensors) -> Reading[Frame]:
    found: Reading[Frame] = Reading()
    sightings = []
    for number, sighting in read_iod(text, path.name):
        if isinstance(sighting, InputError):
            fault = sighting
        elif sighting.sensor_id not in sensors:
            fault = unknown_sensor(sighting.sensor_id)
        else:
            sightings.append(with_station_error(sighting, sensors[sighting.sensor_id].sigma))
            continue
        found.rejects.append(Reject(scope="observation", source=f"{path}, line {number}", reason=str(fault)))
    for frame in frames_from_sightings(sightings):
        found.items.append((f"{path}, line {frame.observations[0].id.rpartition(':')[2]}", frame))
    return found
