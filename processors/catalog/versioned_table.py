"""Records that are kept beside the tracks, such as spawn watches, with a journal of uncommitted work."""

from typing import Generic, TypeVar

T = TypeVar("T")


class VersionedTable(Generic[T]):
    """Whoever reads a record to decide something calls `use`. To change one, `put` it again."""

    def __init__(self) -> None:
        self.items: dict[str, T] = {}
        self.changed: set[str] = set()
        self.used: set[str] = set()
        self.evicted: set[str] = set()

    def use(self, name: str) -> T | None:
        self.used.add(name)
        return self.items.get(name)

    def put(self, name: str, item: T | None) -> None:
        """None removes it."""
        self.restore(name, item)
        self.changed.add(name)
        self.evicted.discard(name)

    def evict(self, name: str) -> None:
        """Remove a record to make room. Nothing rests on that, so two workers that both do it do not clash."""
        if name not in self.changed:
            self.evicted.add(name)
        self.restore(name, None)
        self.changed.add(name)

    def restore(self, name: str, item: T | None) -> None:
        """Make a record equal to the store's."""
        if item is None:
            self.items.pop(name, None)
        else:
            self.items[name] = item

    def clear_journal(self) -> None:
        self.changed.clear()
        self.used.clear()
        self.evicted.clear()
