"""Telling a message that kills workers from one that was only there when they died."""

from collections.abc import Iterator

from ...schemas import InputError
from ..inputs import Input
from .redis_store import Store

_DEATHS_BEFORE_SINGLY, _DEATHS_BEFORE_REJECT = 2, 3


class CrashGuard:
    """Counts, in Redis, the workers that began on a message and did not finish."""

    def __init__(self, store: Store) -> None:
        self._redis, self._key = store.connection.redis, store.key["attempts"]
        self._deaths: dict[str, int] = {}  # of what this worker has begun, so that its own retries do not count

    def safe_batches(self, inputs: list[Input]) -> Iterator[list[Input]]:
        """The inputs as one batch; or, if they have been tried before, one by one. Ask for the next once it is done."""
        whole = f"from {inputs[0].provenance.mark}"
        if self._begin(whole) < _DEATHS_BEFORE_SINGLY:
            yield inputs
        else:
            for item in inputs:
                if self._begin(name := f"{item.provenance.mark}") >= _DEATHS_BEFORE_REJECT:
                    item = item._replace(
                        content=InputError("workers keep dying on it. Please report it, with the message.")
                    )
                yield [item]
                self._end(name)
        self._end(whole)

    def _begin(self, name: str) -> int:
        if name not in self._deaths:
            self._deaths[name] = (
                self._redis.pipeline().hincrby(self._key, name, 1).expire(self._key, 86400).execute()[0] - 1
            )
        return self._deaths[name]

    def _end(self, name: str) -> None:
        self._redis.hdel(self._key, name)
        del self._deaths[name]
