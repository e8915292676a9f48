"""Observation and catalog files, told apart by their content."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

from ..commands import CatalogEntry, Command
from ..errors import InputError
from ..frames import Frame
from ..outputs import Reject
from ..sensors import Sensors, sensor_of, unknown_sensor
from .ccsds import kind_of
from .columns import Header, find_header, rows_under
from .iod import looks_like_iod, read_iod, with_station_error
from .messages import decode_command, decode_frame
from .mpc import looks_like_mpc, read_mpc
from .observation_csv import observation_header, read_observation_csv
from .orbit_messages import entry_from, read_orbit_messages
from .passes import Sighting, frames_from_sightings
from .tdm import read_tdm
from .text import numbered_lines, read_text
from .tle import looks_like_tle, read_tle

T = TypeVar("T")
_OBSERVATIONS, _CATALOGS = ("IOD", "MPC", "TDM", "CSV"), ("TLE", "OMM", "OPM", "OEM", "OMM CSV")


@dataclass
class Reading(Generic[T]):
    """What could be read, each with its place, and what could not."""

    items: list[tuple[str, T]] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)


def read_observations(paths: Sequence[Path], sensors: Sensors, default_sensor: str | None = None) -> Reading[Frame]:
    """The frames of all files in time order. A file with nothing usable raises InputError."""
    if default_sensor is not None and default_sensor not in sensors:
        raise InputError(f"--sensor: {unknown_sensor(default_sensor)}")
    reading = _read_all(paths, lambda text, path: frames_in(text, path, sensors, default_sensor))
    reading.items.sort(key=lambda item: item[1].time)
    return reading


def read_catalogs(paths: Sequence[Path]) -> Reading[Command]:
    """The entries of all files. A file with nothing usable raises InputError."""
    return _read_all(paths, _commands_in)


def frames_in(
    text: str, path: Path, sensors: Sensors, default_sensor: str | None, after_line: int = 0
) -> Reading[Frame]:
    if default_sensor is None and len(sensors) == 1:
        default_sensor = next(iter(sensors))
    form = _format_of(text)
    if form == "JSON":
        # Blank lines stand for the old ones, so that the new keep their numbers.
        text = "\n" * after_line + text.split("\n", after_line)[-1]
        return _json_frames(text, path, sensors, default_sensor)
    if form == "CSV" and (header := observation_header(text)):
        sightings = read_observation_csv(text, header, path.name, default_sensor)
    elif form == "TDM":
        sightings = read_tdm(text, path.name, sensors, default_sensor)
    elif form in _OBSERVATIONS:
        sightings = (read_iod if form == "IOD" else read_mpc)(text, path.name)
    elif form in _CATALOGS:
        raise InputError(
            f"{path}: this is a catalog ({form}), not observations. Give it to --catalog or `skyledger load`."
        )
    else:
        raise InputError(f"{path}: {_unknown(text, form)}. Give frames as JSON Lines, or IOD, MPC, TDM or CSV.")

    found: Reading[Frame] = Reading()
    good: list[Sighting] = []
    for number, sighting in _naming(path, sightings):
        if number <= after_line:
            continue
        if isinstance(sighting, Sighting) and sighting.sensor_id in sensors:
            good.append(with_station_error(sighting, sensors[sighting.sensor_id].sigma) if form == "IOD" else sighting)
        else:
            fault = unknown_sensor(sighting.sensor_id) if isinstance(sighting, Sighting) else sighting
            found.rejects.append(Reject(scope="observation", source=f"{path}, line {number}", reason=str(fault)))
    for frame in frames_from_sightings(good):
        found.items.append((f"{path}, line {frame.observations[0].id.rpartition(':')[2]}", frame))
    return found


def _commands_in(text: str, path: Path) -> Reading[Command]:
    form = _format_of(text)
    found: Reading[Command] = Reading()
    if form == "JSON":
        for place, message in _json_messages(text, path):
            try:
                found.items.append((place, decode_command(message)))
            except InputError as error:
                found.rejects.append(Reject(source=place, reason=str(error)))
        return found
    if form == "OMM CSV" and (header := _omm_header(text)):
        entries = _omm_rows(text, header)
    elif form in _CATALOGS:
        entries = read_tle(text) if form == "TLE" else read_orbit_messages(text)
    elif form in _OBSERVATIONS:
        raise InputError(
            f"{path}: these are observations ({form}), not a catalog. Give them to `track` or `send` as input."
        )
    else:
        raise InputError(f"{path}: {_unknown(text, form)}. Give TLE, OMM, OPM or OEM, or entries as JSON Lines.")
    for number, entry in _naming(path, entries):
        if isinstance(entry, InputError):
            found.rejects.append(Reject(source=f"{path}, line {number}", reason=str(entry)))
        else:
            found.items.append((f"{path}, line {number}", entry))
    return found


def _read_all(paths: Sequence[Path], read: Callable[[str, Path], Reading[T]]) -> Reading[T]:
    reading: Reading[T] = Reading()
    for path in paths:
        found = read(read_text(path), path)
        if not found.items:
            cause = found.rejects[0] if found.rejects else f"{path}: it holds no position and no orbit. Check the file."
            raise InputError(f"{cause} Nothing in {path.name} could be used.")
        reading.items += found.items
        reading.rejects += found.rejects
    return reading


def _naming(path: Path, items: Iterable[T]) -> Iterator[T]:
    """A fault of the whole file gets the file's name."""
    try:
        yield from items
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _format_of(text: str) -> str | None:
    head = text.lstrip("\n")[:100_000]
    if head.lstrip().startswith(("{", "[")) and not head.lstrip().startswith("[sensors"):
        return "JSON"
    if _omm_header(text):
        return "OMM CSV"
    if kind := kind_of(head):
        return kind
    if observation_header(text):
        return "CSV"
    for _, line in numbered_lines(head):
        for form, test in (("TLE", looks_like_tle), ("IOD", looks_like_iod), ("MPC", looks_like_mpc)):
            if test(line):
                return form
        if line.lstrip().startswith('{"'):
            return "JSON"
    return None


def _unknown(text: str, form: str | None) -> str:
    if form:
        return f"it is a CCSDS {form}, which we do not use"
    return "the format is not recognised" if text.strip() else "the file is empty"


def _omm_header(text: str) -> Header | None:
    return find_header(text, lambda names: {"epoch", "mean_motion"} <= set(names))


def _omm_rows(text: str, header: Header) -> Iterator[tuple[int, CatalogEntry | InputError]]:
    for number, row in rows_under(header, text):
        try:
            yield (
                number,
                row if isinstance(row, InputError) else entry_from({key.upper(): cell for key, cell in row.items()}),
            )
        except InputError as error:
            yield number, error


def _json_messages(text: str, path: Path) -> Iterator[tuple[str, str]]:
    """One message a line; or the whole file is one indented message, or a list of them."""
    first_line = text.lstrip().partition("\n")[0].strip()
    listed = first_line.startswith("[") or first_line == "{"
    try:
        document = json.loads(text) if listed or not first_line.endswith("}") else None
    except (ValueError, RecursionError) as error:
        if listed:
            raise InputError(f"{path}: not valid JSON ({error}). Correct it, or give one message a line.") from None
        document = None
    if document is not None:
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
