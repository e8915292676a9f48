"""A catalog as one file: everything that Redis holds of it, at one instant."""

import gzip
import uuid
import zlib
from pathlib import Path

import msgspec

from ...schemas import InputError
from .migrations import FORMAT, check_readable, upgraded
from .redis_store import Store

_CHUNK = 1000


class _Backup(msgspec.Struct, tag="skyledger backup"):
    format: int
    hashes: dict[str, dict[bytes, bytes]]
    marks: dict[str, list[tuple[bytes, float]]]
    lists: dict[str, list[bytes]]
    outbox: list[tuple[bytes, dict[bytes, bytes]]]


_HASHES = "meta", "records", "offsets", "topics", "retries", "heard"
_MARKS, _LISTS = ("frames", "messages", "refused"), ("events", "rejects")


def back_up(store: Store, path: Path) -> None:
    """Workers may go on meanwhile."""
    reading = store.connection.redis.pipeline()
    for name in _HASHES:
        reading.hgetall(store.key[name])
    for name in _MARKS:
        reading.zrange(store.key[name], 0, -1, withscores=True)
    for name in _LISTS:
        reading.lrange(store.key[name], 0, -1)
    answers = iter(reading.xrange(store.key["outbox"]).execute())
    hashes, marks, lists = ({name: next(answers) for name in names} for names in (_HASHES, _MARKS, _LISTS))
    draft = path.with_name(f".{path.name}.part")
    backup = _Backup(int(hashes["meta"][b"format"]), hashes, marks, lists, next(answers))
    draft.write_bytes(gzip.compress(msgspec.msgpack.encode(backup), 1))
    draft.replace(path)


def restore(store: Store, path: Path) -> None:
    """All or nothing, and only where there is no catalog yet."""
    try:
        backup = msgspec.msgpack.decode(gzip.decompress(path.read_bytes()), type=_Backup)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error, msgspec.DecodeError):
        raise InputError(f"{path}: this is not a whole backup. Name a file that `skyledger backup` wrote.") from None
    _upgrade(backup, path)

    with store.connection.redis.pipeline() as writing:
        writing.watch(store.key["meta"])
        if store.head():
            raise InputError(
                f"{store.connection.name} holds a catalog already. Restore to an empty Redis, or another prefix."
            )
        writing.multi()
        # Under a new id, so that no worker takes it for the catalog that it has in memory.
        backup.hashes["meta"][b"id"] = backup.hashes["meta"][b"restored"] = uuid.uuid4().hex.encode()
        for name, fields in backup.hashes.items():
            items = list(fields.items())
            for start in range(0, len(items), _CHUNK):
                writing.hset(store.key[name], mapping=dict(items[start : start + _CHUNK]))
        for name, marks in backup.marks.items():
            for start in range(0, len(marks), _CHUNK):
                writing.zadd(store.key[name], dict(marks[start : start + _CHUNK]))
        for name, values in backup.lists.items():
            if values:
                writing.rpush(store.key[name], *values)
        for entry_id, fields in backup.outbox:
            writing.xadd(store.key["outbox"], fields, entry_id)
        writing.execute()
    store.wait_for_disk()


def _upgrade(backup: _Backup, path: Path) -> None:
    meta, records = backup.hashes["meta"], backup.hashes["records"]
    stored_format = max(backup.format, int(meta[b"format"]))
    check_readable(stored_format, f"{path}: it")
    backup.hashes["records"] = {
        key: new for key, record in records.items() if (new := upgraded(stored_format, key.decode(), record))
    }
    meta[b"format"] = b"%d" % FORMAT
    meta.pop(b"migrated_from", None)
