"""Commands that put right what the catalog or the stream has wrong."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from .commands import unpadded
from .fields import Name, as_utc

Reason = Annotated[str, Meta(max_length=512)]


class Merge(Struct, kw_only=True, tag_field="type", tag="merge"):
    """`track_id` is a second track of `into`, which takes the newer of their orbits."""

    schema: Literal[1] = 1
    track_id: Name
    into: Name
    reason: Reason = ""

    def __post_init__(self) -> None:
        self.track_id, self.into = unpadded(self.track_id), unpadded(self.into)


class Unmerge(Struct, kw_only=True, tag_field="type", tag="unmerge"):
    """A merged track is an object of its own. Only a command merges the two again."""

    schema: Literal[1] = 1
    track_id: Name
    reason: Reason = ""

    def __post_init__(self) -> None:
        self.track_id = unpadded(self.track_id)


class Detachment(Struct, kw_only=True, tag_field="type", tag="detachment"):
    """A track's observations between two times, of one sensor or of all, were not of its object."""

    schema: Literal[1] = 1
    track_id: Name
    start: datetime
    end: datetime
    sensor_id: Name | None = None
    reason: Reason = ""

    def __post_init__(self) -> None:
        self.track_id, (self.start, self.end) = unpadded(self.track_id), _span(self.start, self.end)


class Withdrawal(Struct, kw_only=True, tag_field="type", tag="withdrawal"):
    """A sensor's frames between two times were wrong. What they did is undone, and they may be sent again."""

    schema: Literal[1] = 1
    sensor_id: Name
    start: datetime
    end: datetime
    reason: Reason = ""

    def __post_init__(self) -> None:
        self.start, self.end = _span(self.start, self.end)


class Retry(Struct, kw_only=True, tag_field="type", tag="retry"):
    """Read rejected frames and images from Kafka again, of one sensor or of all."""

    schema: Literal[1] = 1
    sensor_id: Name | None = None


class Republish(Struct, kw_only=True, tag_field="type", tag="republish"):
    """Publish every live track again, and a tombstone for every other key of the catalog topic."""

    schema: Literal[1] = 1


Correction = Merge | Unmerge | Detachment | Withdrawal
StreamRequest = Retry | Republish


def _span(start: datetime, end: datetime) -> tuple[datetime, datetime]:
    start, end = as_utc(start), as_utc(end)
    if end < start:
        raise ValueError("end must be no earlier than start")
    return start, end
