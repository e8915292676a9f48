"""The clouds on the catalog's shelf, by kind, each kind with a bound."""

from typing import TypeVar

from ..catalog.versioned_table import VersionedTable
from .cloud import Cloud, CutOuts, Particles, StarField

T = TypeVar("T", Particles, StarField, CutOuts)


def recall(table: VersionedTable[Cloud], kind: type[T], name: str) -> T | None:
    cloud = table.use(_key(kind, name))
    return cloud.content if cloud and isinstance(cloud.content, kind) else None


def peek(table: VersionedTable[Cloud], kind: type[T], name: str) -> T | None:
    """For a reader who decides nothing."""
    cloud = table.items.get(_key(kind, name))
    return cloud.content if cloud and isinstance(cloud.content, kind) else None


def newest(table: VersionedTable[Cloud], kind: type[T]) -> list[tuple[str, float, T]]:
    """Each one's key, time and content."""
    held = [(key, one.time_s, one.content) for key, one in table.items.items() if isinstance(one.content, kind)]
    return sorted(held, key=lambda item: (-item[1], item[0]))


def keep(table: VersionedTable[Cloud], name: str, content: T, time_s: float, most: int) -> None:
    table.put(_key(type(content), name), Cloud(time_s, content))
    for key, _, _ in newest(table, type(content))[most:]:
        table.put(key, None)


def forget(table: VersionedTable[Cloud], kind: type[T], name: str) -> None:
    if _key(kind, name) in table.items:
        table.put(_key(kind, name), None)


def _key(kind: type, name: str) -> str:
    return f"{kind.__name__} {name}"
