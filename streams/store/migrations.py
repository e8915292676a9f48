"""Bringing a stored catalog from an older format to this release's, record by record."""

import logging
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from ...schemas.errors import InputError, ServiceError
from .format_1 import to_format_2

FORMAT = 2
# By the format that each reads. A step keeps a record's first eight bytes, its version, or returns b"" to drop it.
STEPS: dict[int, Callable[[str, bytes], bytes]] = {1: to_format_2}

_HOLD_MS = 30_000  # how long workers wait for a migration that has died
_RECORDS_AT_ONCE = 1000

# The one write that anyone can see. Workers check `id` at each commit, but `format` only when they start: the new
# id stops those that are running, and the new format those that start later.
_SWITCH = """
local meta, records, draft, changes, attempts, turn = unpack(KEYS)
local old_id, head, count, new_id, format = unpack(ARGV)
local state = redis.call('HMGET', meta, 'id', 'head')
if state[1] ~= old_id or state[2] ~= head or redis.call('HLEN', draft) ~= tonumber(count) then return 0 end
redis.call('HSET', meta, 'id', new_id, 'migrated_from', old_id, 'format', format)
redis.call('UNLINK', records, changes, attempts, turn)
if count ~= '0' then
  redis.call('RENAME', draft, records)
  redis.call('PERSIST', records)
end
return 1
"""

_log = logging.getLogger(__name__)


def check_readable(stored_format: int, place: str) -> None:
    if stored_format > FORMAT:
        raise InputError(
            f"{place} has format {stored_format}, and this Skyledger reads up to {FORMAT}. Upgrade Skyledger."
        )


def upgraded(stored_format: int, key: str, record: bytes) -> bytes:
    """The record in this release's format; empty if it has no place there."""
    for step in range(stored_format, FORMAT):
        try:
            record = record and STEPS[step](key, record)
        except Exception as error:
            raise ServiceError(
                f"record {key} cannot be converted from format {step} ({error!r:.200}). The catalog is unchanged, "
                "so the release that wrote it can go on. Please report it."
            ) from error
    return record


def migrate(redis: Any, key: Mapping[str, str], place: str) -> None:
    """All or nothing: the records are converted into a draft, which then takes their place in one step."""
    while True:
        stored_format, store_id = redis.hmget(key["meta"], "format", "id")
        if stored_format is None or int(stored_format) >= FORMAT:
            return
        draft, holder = f"{key['records']}:draft:{uuid.uuid4().hex}", f"migration {uuid.uuid4().hex}"
        try:
            # Commits of every format wait while another has the turn.
            head = redis.pipeline().set(key["turn"], holder, px=_HOLD_MS).hget(key["meta"], "head").execute()[1]
            count = _write_draft(redis, key, draft, int(stored_format), store_id)
            keys = key["meta"], key["records"], draft, key["changes"], key["attempts"], key["turn"]
            if redis.eval(_SWITCH, len(keys), *keys, store_id, head, count, uuid.uuid4().hex, FORMAT):
                _log.info(
                    "Converted %s from format %d to %d. Workers of an older release stop now: start this one instead.",
                    *(place, int(stored_format), FORMAT),
                )
        finally:
            redis.unlink(draft)
            if redis.get(key["turn"]) == holder.encode():
                redis.delete(key["turn"])


def _write_draft(redis: Any, key: Mapping[str, str], draft: str, stored_format: int, store_id: bytes) -> int:
    """Returns how many records it should hold. It expires, so that an interrupted migration leaves nothing."""
    written, cursor = set[bytes](), 0
    while True:
        reading = redis.pipeline().hscan(key["records"], cursor, count=_RECORDS_AT_ONCE).hget(key["meta"], "id")
        (cursor, found), current_id = reading.execute()
        if current_id != store_id:  # another process has done it, so these are converted already
            break
        converted = {name: new for name, old in found.items() if (new := upgraded(stored_format, name.decode(), old))}
        writing = redis.pipeline()
        if converted:
            writing.hset(draft, mapping=converted)
        writing.pexpire(draft, _HOLD_MS).pexpire(key["turn"], _HOLD_MS).execute()
        written.update(converted)
        if not cursor:
            break
    return len(written)
