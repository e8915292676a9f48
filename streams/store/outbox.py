"""Outputs that are committed but not yet published: one entry per commit, in order."""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import msgspec

OutputTopic = Literal["events", "catalog", "associations", "rejects"]
LEASE_S = 5.0
RECENT_KEPT = 10_000  # events, and rejects
VERSION_HEADER = "version"

_HOLD = """
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1
"""
# Two relays may publish one entry, if the first was frozen past its lease. It is counted off once. The catalog
# topic is known to be right only as far as each entry went there once, straight after the one before.
_REMOVE = """
local outbox, meta, published, rejects = unpack(KEYS)
local entries, runs, set_aside, kept = unpack(cmsgpack.unpack(ARGV[1]))
local first = true
for _, entry in ipairs(entries) do
  if redis.call('XDEL', outbox, entry[1]) == 1 then
    redis.call('HINCRBY', meta, 'unpublished', entry[2])
  else
    first = false
  end
end
if not first then return end
for _, run in ipairs(runs) do
  local partition, start, stop = unpack(run)
  if start == tonumber(redis.call('HGET', published, partition) or 0) then
    redis.call('HSET', published, partition, stop)
  end
end
for _, reject in ipairs(set_aside) do
  redis.call('HINCRBY', meta, 'set_aside', 1)
  redis.call('LPUSH', rejects, reject)
  redis.call('LTRIM', rejects, 0, kept - 1)
end
"""


class Output(NamedTuple):
    topic: OutputTopic
    key: str | None
    value: bytes | None  # JSON; None is a tombstone
    version: int | None = None  # for the header of a tombstone, or of a state that is published again


class OutboxEntry(NamedTuple):
    id: bytes
    outputs: list[Output]


class Outbox:
    def __init__(self, redis: Any, key: Mapping[str, str]) -> None:
        self._redis, self._key = redis, key
        self._hold, self._remove = redis.register_script(_HOLD), redis.register_script(_REMOVE)
        self._relay = uuid.uuid4().hex

    def hold_lease(self, seconds: float = LEASE_S) -> bool:
        """Take or renew the right to publish."""
        return bool(self._hold([self._key["lease"]], [self._relay, max(int(seconds * 1000), 1)]))

    def entries(self, count: int, *, after: bytes = b"0", wait_s: float = 0.0) -> list[OutboxEntry]:
        found = self._redis.xread({self._key["outbox"]: after}, count=count, block=int(wait_s * 1000) or None)
        return [
            OutboxEntry(entry_id, msgspec.msgpack.decode(fields[b"outputs"], type=list[Output]))
            for entry_id, fields in (found[0][1] if found else ())
        ]

    def remove(
        self, entries: list[OutboxEntry], runs: Sequence[tuple[int, int, int]] = (), set_aside: Sequence[bytes] = ()
    ) -> None:
        """`runs` are the partitions and unbroken ranges of offsets that their states took on the catalog topic."""
        sizes = [(entry.id.decode(), -len(entry.outputs)) for entry in entries]
        request = msgspec.msgpack.encode((sizes, runs, [one.decode() for one in set_aside], RECENT_KEPT))
        self._remove([self._key[name] for name in ("outbox", "meta", "published", "rejects")], [request])
