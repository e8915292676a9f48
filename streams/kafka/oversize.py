"""Outputs that are too large for their topic: a frame's result is split, and anything else is set aside."""

from typing import Any

import msgspec

from ...schemas import Reject
from ...schemas.images import RESULT_LISTS
from ..store.outbox import Output

FRAMING_BYTES = 256  # of a record and its batch
_encode = msgspec.json.Encoder().encode


def size_of(output: Output) -> int:
    return len(output.value or b"") + len((output.key or "").encode()) + FRAMING_BYTES


def parts_of(output: Output, limit_bytes: int) -> list[Output]:
    """Itself if it fits, and none if it cannot be made to."""
    if size_of(output) <= limit_bytes:
        return [output]
    if output.topic != "associations" or output.value is None:
        return []
    whole: dict[str, Any] = msgspec.json.decode(output.value)
    lists = [name for name in RESULT_LISTS if name in whole]
    bare: dict[str, Any] = whole | {name: [] for name in lists} | {"part": 10**6, "parts": 10**6}
    room, left, parts = limit_bytes - size_of(output._replace(value=_encode(bare))), 0, list[dict[str, Any]]()
    for name, item in ((key, one) for key in lists for one in whole[key]):
        if (size := len(_encode(item)) + 1) > room:
            return []
        if size > left:
            parts.append(bare | {name: [] for name in lists})
            left = room
        parts[-1][name].append(item)
        left -= size
    return [output._replace(value=_encode(one | {"part": k + 1, "parts": len(parts)})) for k, one in enumerate(parts)]


def set_aside(output: Output, topic: str, limit_bytes: int) -> Reject:
    """What is published in its place."""
    return Reject(
        source=topic,
        topic=topic,
        reason=f"an output of {size_of(output):,} bytes was not published, since the topic takes {limit_bytes:,}. "
        "Raise its max.message.bytes.",
        sensor_id=output.key if output.topic in ("associations", "rejects") else None,
        excerpt=(output.value or b"")[:200].decode(errors="replace"),
    )
