"""Access to the image records in the catalog, by kind. Each kind keeps only its newest records."""

from typing import TypeVar

from ..catalog.versioned_table import VersionedTable
from .records import CutOuts, ImageRecord, Particles, StarField

T = TypeVar("T", Particles, StarField, CutOuts)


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


def put(table: VersionedTable[ImageRecord], name: str, content: T, time_s: float, most: int) -> None:
    table.put(_key(type(content), name), ImageRecord(time_s, content))
    for key, _, _ in newest_first(table, type(content))[most:]:
        table.put(key, None)


def delete(table: VersionedTable[ImageRecord], kind: type[T], name: str) -> None:
    if _key(kind, name) in table.items:
        table.put(_key(kind, name), None)


def _key(kind: type, name: str) -> str:
    return f"{kind.__name__} {name}"
