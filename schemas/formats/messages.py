"""Frames and commands as JSON: one Kafka message, or one line of a file."""

import json
import re
from contextlib import suppress
from typing import Any, get_args

import msgspec

from ..commands import CatalogEntry, Command, StateVector
from ..corrections import Correction, StreamRequest
from ..errors import InputError, explain
from ..frames import Frame, Observation
from ..outputs import TrackState
from .json_keys import check_frame_keys, remove_unknown_keys
from .orbit_messages import entry_from, unused_keys
from .text import decode
from .tle import parse_tle
from .values import parse_time

AnyCommand = Command | Correction | StreamRequest
LARGEST_JSON_BYTES = 32 * 2**20
_MOST_OBJECTS = 400_000
_FRAME = msgspec.json.Decoder(Frame)
_STATION_KEYS = {"sensor", "sensorId", "station", "station_id", "site"}


def decode_frame(
    data: bytes | str, default_sensor: str | None = None, unknown_keys: list[str] | None = None
) -> tuple[Frame, list[str]]:
    """A frame with its good observations, and what was wrong with the others. Keys are added to `unknown_keys`."""
    _check_size(data)
    try:
        frame = _FRAME.decode(data)
        check_frame_keys(data)
        return frame, []
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        fields = _json_object(data, "frame")

    unknown = remove_unknown_keys(fields, Frame)
    # A key that may be the station's must not leave the frame to another.
    if default_sensor is not None and not _STATION_KEYS.intersection(unknown):
        fields.setdefault("sensor_id", default_sensor)
    _numbers_as_text(fields, "frame_id", "sensor_id")
    listed, leap_second = fields.get("observations"), _read_leap_second(fields)
    try:
        frame = msgspec.convert({**fields, "observations": []} if isinstance(listed, list) else fields, Frame)
    except msgspec.ValidationError as error:
        aside = f" (and we do not know {', '.join(unknown):.200})" if unknown else ""
        raise InputError(f"not a valid frame: {explain(error)}{aside}. Correct it and send it again.") from None

    faults = []
    for index, item in enumerate(fields["observations"]):
        name = f"{frame.sensor_id}:{frame.frame_id}:{index}"
        if isinstance(item, dict):
            _numbers_as_text(item, "id", "tag")
            name = item["id"] = item.get("id") or name
            if _read_leap_second(item) or (leap_second and item.get("time") is None):
                item |= {"time": item.get("time") or frame.time, "leap_second": True}
        observation, causes = _observation(item)
        faults += [f"observation {name!s:.80}: {cause}" for cause in causes]
        if observation is None:
            frame.coverage = None  # its object was seen, so its absence must not count as a miss
        else:
            frame.observations.append(observation)
    if unknown_keys is not None:
        unknown_keys += unknown
    return frame, faults


def _observation(item: Any) -> tuple[Observation | None, list[str]]:
    """A bad attribute costs only itself."""
    causes: list[str] = []
    while True:
        try:
            return msgspec.convert(item, Observation), causes
        except msgspec.ValidationError as error:
            cause = explain(error)
        if (name := cause.partition(":")[0]) not in ("magnitude", "rcs_m2"):
            return None, [f"{cause}. Correct it and send it in a new frame."]
        del item[name]
        causes.append(f"{cause}. The rest of it is used.")


def _read_leap_second(fields: dict[str, Any]) -> bool:
    """Replaces a `time` whose second is 60, which msgspec refuses. Returns whether it is a leap second."""
    if isinstance(text := fields.get("time"), str) and re.search(r":\d\d:60", text):
        with suppress(InputError):
            fields["time"] = time = parse_time(text)
            return bool(time.fold)
    return False


def decode_command(data: bytes | str, unknown_keys: list[str] | None = None) -> AnyCommand:
    """A command. An entry may give `tle`, its two lines, for `elements`. An OMM or an exported track is one too."""
    _check_size(data)
    fields, unknown = _json_object(data, "command"), [] if unknown_keys is None else unknown_keys
    _numbers_as_text(fields, "track_id", "into", "sensor_id")
    if "MEAN_MOTION" in fields:  # CelesTrak gives numbers, and Space-Track text
        keywords = {key: str(value) for key, value in fields.items() if value not in (None, "")}
        unknown += [remark.name for remark in unused_keys(keywords)]
        return entry_from(keywords)[0]  # mean elements have no optional part to lose
    try:
        if "tle" in fields:
            entry = parse_tle(*msgspec.convert(fields.pop("tle"), tuple[str, str]))
            names = {"track_id": entry.track_id, "international_designator": entry.international_designator}
            fields = {**names, **fields, "elements": entry.elements}
        elif "type" not in fields and "position_km" in fields:
            if fields.get("status") in ("deleted", "merged"):
                raise InputError(f"the track was {fields['status']}. Remove its status to load it all the same.")
            unknown += remove_unknown_keys(fields, TrackState, CatalogEntry, StateVector)
            return msgspec.convert({**fields, "state": msgspec.convert(fields, StateVector)}, CatalogEntry)
        command: AnyCommand = msgspec.convert(fields, AnyCommand)
    except msgspec.ValidationError as error:
        kinds = [kind.__struct_config__.tag for kind in get_args(AnyCommand)]
        fix = "Correct it" if fields.get("type") in kinds else f"Send a `type` of {', '.join(kinds)}"
        raise InputError(f"not a valid command: {explain(error)}. {fix}.") from None
    unknown += remove_unknown_keys(fields, type(command))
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
        fields = json.loads(text := data if isinstance(data, str) else decode(data))
        if "\\u" in text or not text.isascii():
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
