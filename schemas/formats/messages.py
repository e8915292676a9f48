"""Frames and commands as JSON: one Kafka message, or one line of a file."""

import json
from typing import Any

import msgspec

from ..commands import CatalogEntry, Command, StateVector
from ..errors import InputError, explain
from ..frames import Frame, Observation
from .orbit_messages import entry_from
from .text import decode
from .tle import parse_tle

LARGEST_JSON_BYTES = 32 * 2**20
_MOST_OBJECTS = 400_000
_FRAME = msgspec.json.Decoder(Frame)


def decode_frame(data: bytes | str, default_sensor: str | None = None) -> tuple[Frame, list[str]]:
    """A frame with its good observations, and what was wrong with each of the others."""
    _check_size(data)
    try:
        return _FRAME.decode(data), []
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        fields = _json_object(data, "frame")

    if default_sensor is not None:
        fields.setdefault("sensor_id", default_sensor)
    _numbers_as_text(fields, "frame_id", "sensor_id")
    listed = fields.get("observations")
    try:
        frame = msgspec.convert({**fields, "observations": []} if isinstance(listed, list) else fields, Frame)
    except msgspec.ValidationError as error:
        raise InputError(f"not a valid frame: {explain(error)}. Correct it and send it again.") from None

    faults = []
    for index, item in enumerate(fields["observations"]):
        name = f"{frame.sensor_id}:{frame.frame_id}:{index}"
        if isinstance(item, dict):
            _numbers_as_text(item, "id", "tag")
            name = item["id"] = item.get("id") or name
        try:
            frame.observations.append(msgspec.convert(item, Observation))
        except msgspec.ValidationError as error:
            faults.append(f"observation {name!s:.80}: {explain(error)}. Correct it and send it in a new frame.")
    # The object behind a dropped observation was seen, so its absence must not count as a miss.
    if faults:
        frame.coverage = None
    return frame, faults


def decode_command(data: bytes | str) -> Command:
    """A command. An entry may give `tle`, its two lines, for `elements`. An OMM or an exported track is one too."""
    _check_size(data)
    fields = _json_object(data, "command")
    _numbers_as_text(fields, "track_id")
    if "MEAN_MOTION" in fields:  # CelesTrak gives numbers, and Space-Track text
        return entry_from({key: str(value) for key, value in fields.items() if value not in (None, "")})
    try:
        if "tle" in fields:
            entry = parse_tle(*msgspec.convert(fields["tle"], tuple[str, str]))
            names = {"track_id": entry.track_id, "international_designator": entry.international_designator}
            fields = {**names, **fields, "elements": entry.elements}
        elif "type" not in fields and "position_km" in fields:
            if fields.get("status") in ("deleted", "merged"):
                raise InputError(f"the track was {fields['status']}. Remove its status to load it all the same.")
            return msgspec.convert({**fields, "state": msgspec.convert(fields, StateVector)}, CatalogEntry)
        command: Command = msgspec.convert(fields, Command)
    except msgspec.ValidationError as error:
        raise InputError(
            f"not a valid command: {explain(error)}. Send a `type` of catalog_entry, deletion or spawn_alert."
        ) from None
    return command


def _check_size(data: bytes | str) -> None:
    # Counting braces costs nothing, and each would become an object many times its size.
    braces = data.count("{") + data.count("[") if isinstance(data, str) else data.count(b"{") + data.count(b"[")
    if len(data) > LARGEST_JSON_BYTES or braces > _MOST_OBJECTS:
        raise InputError(
            f"the message is over {LARGEST_JSON_BYTES >> 20} MiB or {_MOST_OBJECTS:,} objects. Send it in parts."
        )


def _json_object(data: bytes | str, what: str) -> dict[str, Any]:
    """Parse with the standard library, which takes NaN, so that one bad number costs one observation."""
    try:
        fields = json.loads(data if isinstance(data, str) else decode(data))
        json.dumps(fields, ensure_ascii=False).encode()  # half a surrogate pair could not be stored
    except (ValueError, RecursionError) as error:
        cause = f"{error.msg} at character {error.pos + 1}" if isinstance(error, json.JSONDecodeError) else "unreadable"
        raise InputError(f"not valid JSON ({cause}). Send each {what} as one whole JSON object.") from None
    if not isinstance(fields, dict):
        raise InputError(f"not a JSON object. Send each {what} as one JSON object.")
    return fields


def _numbers_as_text(fields: dict[str, Any], *names: str) -> None:
    for name in names:
        if type(fields.get(name)) is int:
            fields[name] = str(fields[name])
