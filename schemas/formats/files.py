"""Observation and catalog files, told apart by their content."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Generic, TypeVar

from ..commands import CatalogEntry, Command
from ..errors import InputError
from ..frames import Frame
from ..outputs import Reject
from ..sensors import Sensors, sensor_of, unknown_sensor
from .ades import read_ades
from .cpf import read_cpf
from .crd import read_crd
from .ephemeris import Chosen, Ephemeris, states_near
from .histories import Span, entry_epoch, without_rivals
from .iod import read_iod, with_station_error
from .messages import decode_command, decode_frame
from .mpc import read_mpc
from .observation_csv import read_observation_csv
from .orbit_files import read_omm_table, read_orbit_messages
from .passes import SensorObservation, Stations, frames_from_sightings
from .recognition import catalog_format, observation_format
from .remarks import Caveat, Lines, Remark, Unused, warn_once
from .satcat import SatcatRow, described, read_satcat
from .sp3 import read_sp3
from .starlink import read_starlink
from .tdm import read_tdm
from .text import Check, numbered_lines, read_text
from .tle import read_tle

T = TypeVar("T")
_SIGHTING_READERS: dict[str, Callable[[str, str, Stations], Lines[SensorObservation]]] = {
    "IOD": lambda text, name, _: read_iod(text, name),
    "MPC": lambda text, name, _: read_mpc(text, name),
    "ADES": lambda text, name, _: read_ades(text, name),
    "CRD": lambda text, name, stations: read_crd(text, name, stations.sensors),
    "TDM": read_tdm,
    "CSV": read_observation_csv,
}
_ORBIT_READERS: dict[str, Callable[[str], Lines[CatalogEntry | Ephemeris]]] = {
    "TLE": read_tle,
    "OMM CSV": read_omm_table,
    "SP3": read_sp3,
    "CPF": read_cpf,
    **dict.fromkeys(("OMM", "OPM", "OEM"), read_orbit_messages),
}


@dataclass
class Reading(Generic[T]):
    """What could be read, each with its place, and what could not."""

    items: list[tuple[str, T]] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    spans: dict[tuple[str, datetime], Span] = field(default_factory=dict)  # of the states from ephemerides
    objects: dict[str, SatcatRow] = field(default_factory=dict)  # from a SATCAT


def read_observations(paths: Sequence[Path], sensors: Sensors, default_sensor: str | None = None) -> Reading[Frame]:
    """The frames of all files in time order. A file with nothing usable raises InputError."""
    if default_sensor is not None and default_sensor not in sensors:
        raise InputError(f"--sensor: {unknown_sensor(default_sensor)}")
    reading = _read_all(paths, observation_format, lambda text, path: frames_in(text, path, sensors, default_sensor))
    reading.items.sort(key=lambda item: item[1].time)
    return reading


def read_catalogs(paths: Sequence[Path], near: Sequence[datetime] = ()) -> Reading[Command]:
    """The entries of all files. A file with nothing usable raises InputError.

    An ephemeris gives the states for the sorted times `near`, or else the one nearest its creation.
    """
    reading = _read_all(paths, catalog_format, lambda text, path: _commands_in(text, path, near))
    reading.items, rivals = without_rivals(reading.items, reading.spans)
    reading.rejects += rivals
    if reading.objects:
        if not reading.items:
            raise InputError(f"{paths[0]}: a SATCAT holds no orbits. Give it together with the files that do.")
        reading.items = [
            (place, described(one, reading.objects) if isinstance(one, CatalogEntry) else one)
            for place, one in reading.items
        ]
    return reading


def frames_in(
    text: str, path: Path, sensors: Sensors, default_sensor: str | None, after_line: int = 0
) -> Reading[Frame]:
    stations, found, good = Stations(sensors, default_sensor), Reading[Frame](), []
    with _naming(path):
        form = observation_format(text)
        if form == "JSON":
            # Blank lines stand for the old ones, so that the new keep their numbers.
            return _json_frames("\n" * after_line + text.split("\n", after_line)[-1], path, stations)
        remarks: list[Remark] = []
        for number, item in _SIGHTING_READERS[form](text, path.name, stations):
            if number <= after_line:
                continue
            if isinstance(item, Unused | Caveat):
                remarks.append(item)
            elif isinstance(item, SensorObservation) and item.sensor_id in sensors:
                good.append(with_station_error(item, sensors[item.sensor_id].sigma) if form == "IOD" else item)
            else:
                fault = unknown_sensor(item.sensor_id) if isinstance(item, SensorObservation) else item
                found.rejects.append(Reject(scope="observation", source=f"{path}, line {number}", reason=str(fault)))
    warn_once(path, remarks)
    for frame in frames_from_sightings(good):
        found.items.append((f"{path}, line {frame.observations[0].id.rpartition(':')[2]}", frame))
    return found


def _commands_in(text: str, path: Path, near: Sequence[datetime]) -> Reading[Command]:
    found, remarks = Reading[Command](), list[Remark]()
    with _naming(path):
        form = catalog_format(text)
        if form == "JSON":
            return _json_commands(text, path)
        if form == "SATCAT":
            return _satcat(text, path)
        orbits = read_starlink(text, path.name) if form == "Starlink" else _ORBIT_READERS[form](text)
        for number, item in _with_states_chosen(orbits, near):
            if isinstance(item, Unused | Caveat):
                remarks.append(item)
            elif isinstance(item, InputError):
                found.rejects.append(Reject(source=f"{path}, line {number}", reason=str(item)))
            elif isinstance(item, Chosen):
                found.items.append((f"{path}, line {number}", item.entry))
                found.spans[item.entry.track_id, entry_epoch(item.entry)] = item.span
            else:
                found.items.append((f"{path}, line {number}", item))
    warn_once(path, remarks)
    return found


def _satcat(text: str, path: Path) -> Reading[Command]:
    found = Reading[Command]()
    for number, item in read_satcat(text):
        if isinstance(item, SatcatRow):
            found.objects[item.track_id] = item
        else:
            found.rejects.append(Reject(source=f"{path}, line {number}", reason=str(item)))
    return found


def _with_states_chosen(
    orbits: Lines[CatalogEntry | Ephemeris], near: Sequence[datetime]
) -> Lines[CatalogEntry | Chosen]:
    segments: defaultdict[str, list[Ephemeris]] = defaultdict(list)
    for number, item in orbits:
        if isinstance(item, Ephemeris):
            segments[item.identity.track_id].append(item)
        else:
            yield number, item
    for of_one_object in segments.values():
        yield from states_near(of_one_object, near)


def _read_all(paths: Sequence[Path], check: Check, read: Callable[[str, Path], Reading[T]]) -> Reading[T]:
    reading: Reading[T] = Reading()
    for path in paths:
        found = read(read_text(path, check), path)
        if not (found.items or found.objects):
            cause = found.rejects[0] if found.rejects else f"{path}: it holds no position and no orbit. Check the file."
            raise InputError(f"{cause} Nothing in {path.name} could be used.")
        reading.items += found.items
        reading.rejects += found.rejects
        reading.spans |= found.spans
        reading.objects |= found.objects
    return reading


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A fault of the whole file gets the file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _json_messages(text: str, path: Path) -> Iterator[tuple[str, str]]:
    """One message a line; or the whole file is one indented message, or a list of them."""
    first_line = text.lstrip().partition("\n")[0].strip()
    listed = first_line.startswith("[") or first_line == "{"
    try:
        document = json.loads(text) if listed or not first_line.endswith("}") else None
    except (ValueError, RecursionError) as error:
        if listed:
            raise InputError(f"not valid JSON ({error}). Correct it, or give one message a line.") from None
        document = None
    if document is not None:
        for number, item in enumerate(document if isinstance(document, list) else [document], 1):
            yield f"{path}, item {number}", json.dumps(item)
    else:
        for number, line in numbered_lines(text):
            yield f"{path}, line {number}", line


def _json_commands(text: str, path: Path) -> Reading[Command]:
    found, unknown = Reading[Command](), list[str]()
    for place, message in _json_messages(text, path):
        try:
            if not isinstance(command := decode_command(message, unknown), Command):
                raise InputError("a correction has no place in a catalog. Send it to the commands topic.")
            found.items.append((place, command))
        except InputError as error:
            found.rejects.append(Reject(source=place, reason=str(error)))
    _warn_of_keys(path, unknown)
    return found


def _json_frames(text: str, path: Path, stations: Stations) -> Reading[Frame]:
    found, unknown = Reading[Frame](), list[str]()
    for place, message in _json_messages(text, path):
        try:
            frame, faults = decode_frame(message, stations.default, unknown)
            sensor_of(frame, stations.sensors)
        except InputError as error:
            found.rejects.append(Reject(source=place, reason=str(error)))
        else:
            found.items.append((place, frame))
            found.rejects += [
                Reject(scope="observation", source=place, reason=fault, sensor_id=frame.sensor_id) for fault in faults
            ]
    _warn_of_keys(path, unknown)
    return found


def _warn_of_keys(path: Path, keys: list[str]) -> None:
    counts = Counter(keys)
    most = [
        Caveat(f"the commonest is in {count:,} of the messages.") for _, count in counts.most_common(1) if count > 1
    ]
    warn_once(path, [*(Unused("key", key) for key in counts), *most])
