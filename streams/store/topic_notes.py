"""What Redis knows of the Kafka topics: which ones they are, and what the catalog topic still lacks."""

import time
import uuid
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from .records import TRACK_PREFIX

# A topic with a new id was made anew. Its offsets begin again, and so must the consumer group that had the old ones.
_NOTE = """
local meta, topics, offsets, published = unpack(KEYS)
local nonce, catalog_is_empty = ARGV[1], ARGV[2] == '1'
local anew = {}
for i = 3, #ARGV, 3 do
  local name, role, id = ARGV[i], ARGV[i + 1], ARGV[i + 2]
  local known = redis.call('HGET', topics, name)
  if known ~= id then
    redis.call('HSET', topics, name, id)
    if known then table.insert(anew, name) end
    if role == 'input' and known then
      for _, partition in ipairs(redis.call('HKEYS', offsets)) do
        if string.sub(partition, 1, #name + 1) == name .. ',' then redis.call('HDEL', offsets, partition) end
      end
      redis.call('HSET', meta, 'replay', nonce)
    elseif role == 'catalog' then
      redis.call('DEL', published)
      local upgraded = redis.call('HGET', meta, 'format') == '1' or redis.call('HEXISTS', meta, 'migrated_from') == 1
      if known or upgraded then
        redis.call('HSET', meta, 'republish', nonce)
      elseif not catalog_is_empty then -- it holds what an earlier Redis published
        redis.call('HSET', meta, 'restored', nonce)
      end
    end
  end
end
return anew
"""
_SETTLE = """
local meta, published = unpack(KEYS)
for i, field in ipairs({'republish', 'restored'}) do
  if redis.call('HGET', meta, field) == ARGV[i] then redis.call('HDEL', meta, field) end
end
for i = 3, #ARGV, 2 do redis.call('HSET', published, ARGV[i], ARGV[i + 1]) end
"""
_RAISE = """
if tonumber(ARGV[1]) > tonumber(redis.call('HGET', KEYS[1], 'version_base') or 0) then
  redis.call('HSET', KEYS[1], 'version_base', ARGV[1])
end
"""
_CHUNK = 5000


class MirrorState(NamedTuple):
    """The first two are empty, or else name one request each."""

    republish: bytes
    restored: bytes  # Redis has gone back in time, so subscribers may hold higher versions than it does
    published: dict[int, int]  # by partition: up to this offset, the catalog topic is as the outbox said


class TopicNotes:
    def __init__(self, redis: Any, key: Mapping[str, str]) -> None:
        self._redis, self._key = redis, key

    def note(self, topics: Collection[tuple[str, str, str]], *, catalog_is_empty: bool) -> list[str]:
        """Each topic's name, role and id. Returns the names of those that have been made anew."""
        keys = [self._key[name] for name in ("meta", "topics", "offsets", "published")]
        arguments = uuid.uuid4().hex[:8], int(catalog_is_empty), *(part for topic in topics for part in topic)
        return [name.decode() for name in self._redis.eval(_NOTE, len(keys), *keys, *arguments)]

    def mirror_state(self) -> MirrorState:
        asking = self._redis.pipeline().hmget(self._key["meta"], "republish", "restored")
        (republish, restored), published = asking.hgetall(self._key["published"]).execute()
        return MirrorState(republish or b"", restored or b"", {int(one): int(end) for one, end in published.items()})

    def raise_versions(self, highest_published: int) -> None:
        """Also above the clock's seconds, since a subscriber may hold versions that the topic has lost."""
        self._redis.eval(_RAISE, 1, self._key["meta"], max(highest_published, int(time.time())))

    def track_ids(self) -> set[str]:
        names = (name.decode() for name in self._redis.hkeys(self._key["records"]))
        return {name.removeprefix(TRACK_PREFIX) for name in names if name.startswith(TRACK_PREFIX)}

    def mark_stale(self, track_ids: Collection[str], answered: MirrorState, ends: Mapping[int, int]) -> None:
        """The topic has been read up to `ends`, and may be wrong about these tracks and no others."""
        listed = list(track_ids)
        for start in range(0, len(listed), _CHUNK):
            self._redis.sadd(self._key["stale"], *listed[start : start + _CHUNK])
        arguments = answered.republish, answered.restored, *(part for item in ends.items() for part in item)
        self._redis.eval(_SETTLE, 2, self._key["meta"], self._key["published"], *arguments)

    def stale(self, most: int) -> list[str]:
        return sorted(name.decode() for name in self._redis.srandmember(self._key["stale"], most))
