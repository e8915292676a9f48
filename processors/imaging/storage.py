"""Access to the image records in the catalog, by kind. Each kind keeps only so many."""

import math
from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from typing import TypeVar

from ..catalog.versioned_table import VersionedTable
from .records import CutOuts, DeferredMiss, ImageRecord, Particles, StarField

T = TypeVar("T", Particles, StarField, CutOuts, DeferredMiss)


def get(table: VersionedTable[ImageRecord], kind: type[T], name: str) -> T | None:
    record = table.use(_key(kind, name))
    return record.content if record and isinstance(record.content, kind) else None


def peek(table: VersionedTable[ImageRecord], kind: type[T], name: str) -> T | None:
    """Read a record without adding it to the commit's version checks."""
    record = table.items.get(_key(kind, name))
    return record.content if record and isinstance(record.content, kind) else None


def newest_first(table: VersionedTable[ImageRecord], kind: type[T]) -> list[tuple[str, float, T]]:
    """Each one's key, time and content."""
    held = [(key, one.time_s, one.content) for key, one in table.items.items() if isinstance(one.content, kind)]
    return sorted(held, key=lambda item: (-item[1], item[0]))


def star_fields(table: VersionedTable[ImageRecord], sensor_id: str, time: datetime) -> list[StarField]:
    """A sensor's images of other times, the nearest to this one first."""
    held = [field for _, _, field in newest_first(table, StarField) if field.sensor_id == sensor_id]
    return nearest_in_time(held, time)


def nearest_in_time(fields: Iterable[StarField], time: datetime | None) -> list[StarField]:
    """But for those of that very time, such as a mosaic's other chips."""
    others = [one for one in fields if one.time is None or one.time != time]
    return sorted(others, key=lambda one: abs((one.time - time).total_seconds()) if one.time and time else math.inf)


def put(table: VersionedTable[ImageRecord], name: str, content: T, time_s: float, most: int) -> None:
    table.put(_key(type(content), name), ImageRecord(time_s, content))
    for key, _, _ in newest_first(table, type(content))[most:] if len(table.items) > most else ():
        table.evict(key)


def put_star_field(table: VersionedTable[ImageRecord], field: StarField, time_s: float, most: int) -> None:
    """The sensor that has the most gives one up, so that one which reports late, or seldom, keeps its own."""
    table.put(_key(StarField, f"{field.sensor_id} {field.image_id}"), ImageRecord(time_s, field))
    held = newest_first(table, StarField)
    counts = Counter(one.sensor_id for _, _, one in held)
    for _ in held[most:]:
        sensor_id = max(counts, key=lambda name: (counts[name], name == field.sensor_id))
        own = [item for item in held if item[2].sensor_id == sensor_id and item[0] in table.items]
        now_s = time_s if sensor_id == field.sensor_id else own[0][1]
        table.evict(max(own, key=lambda item: abs(item[1] - now_s))[0])
        counts[sensor_id] -= 1


def delete(table: VersionedTable[ImageRecord], kind: type[T], name: str) -> None:
    if _key(kind, name) in table.items:
        table.put(_key(kind, name), None)


def _key(kind: type, name: str) -> str:
    return f"{kind.__name__} {name}"
