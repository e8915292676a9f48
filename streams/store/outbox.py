"""Outputs that are committed but not yet published: one entry per commit, in order."""

import uuid
from typing import Any, Literal, NamedTuple

import msgspec

OutputTopic = Literal["events", "catalog", "associations", "rejects"]
LEASE_S = 5.0

_HOLD = """
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1
"""
# Two relays may publish one entry, if the first was frozen past its lease. It is counted off once.
_REMOVE = """
for i = 1, #ARGV, 2 do
  if redis.call('XDEL', KEYS[1], ARGV[i]) == 1 then redis.call('HINCRBY', KEYS[2], 'unpublished', ARGV[i + 1]) end
end
"""


class Output(NamedTuple):
    topic: OutputTopic
    key: str | None
    value: bytes | None  # JSON; None is a tombstone


class OutboxEntry(NamedTuple):
    id: bytes
    outputs: list[Output]


class Outbox:
    def __init__(self, redis: Any, meta_key: str, stream_key: str, lease_key: str) -> None:
        self._redis, self._meta_key, self._stream_key, self._lease_key = redis, meta_key, stream_key, lease_key
        self._hold, self._remove = redis.register_script(_HOLD), redis.register_script(_REMOVE)
        self._relay = uuid.uuid4().hex

    def hold_lease(self, seconds: float = LEASE_S) -> bool:
        """Take or renew the right to publish."""
        return bool(self._hold([self._lease_key], [self._relay, max(int(seconds * 1000), 1)]))

    def entries(self, count: int, *, after: bytes = b"0", wait_s: float = 0.0) -> list[OutboxEntry]:
        found = self._redis.xread({self._stream_key: after}, count=count, block=int(wait_s * 1000) or None)
        return [
            OutboxEntry(entry_id, msgspec.msgpack.decode(fields[b"outputs"], type=list[Output]))
            for entry_id, fields in (found[0][1] if found else ())
        ]

    def remove(self, entries: list[OutboxEntry]) -> None:
        arguments = [part for entry in entries for part in (entry.id, -len(entry.outputs))]
        self._remove([self._stream_key, self._meta_key], arguments)
