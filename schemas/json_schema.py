"""JSON Schemas of every message and file, generated from the types."""

import json
import sys
from pathlib import Path

import msgspec

from .commands import Command
from .corrections import Correction, StreamRequest
from .frames import Frame
from .images import ImageReference, ImageResult
from .outputs import Event, FrameResult, Reject, TrackState
from .sensors import Sensor
from .settings import Settings

_TYPES = {
    "frame": Frame,
    "command": Command | Correction | StreamRequest,
    "event": Event,
    "track": TrackState,
    "frame-result": FrameResult,
    "image-reference": ImageReference,
    "image-result": ImageResult,
    "reject": Reject,
    "sensor": Sensor,
    "settings": Settings,
}


def write_json_schemas(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, kind in _TYPES.items():
        schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **msgspec.json.schema(kind)}
        # Sections given as defaults are structs themselves.
        text = json.dumps(schema, indent=1, default=msgspec.to_builtins)
        (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    write_json_schemas(Path(sys.argv[1]))
