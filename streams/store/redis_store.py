"""The catalog's home in Redis: versioned records, a change log, marks of the inputs done, and the atomic commit."""

import math
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Literal

import msgspec

from ...schemas.errors import InputError, ServiceError
from ...schemas.settings import StoreSettings
from .connection import Connection
from .migrations import FORMAT, check_readable, migrate, upgraded
from .outbox import Outbox, Output

COUNTS = (
    "frames",
    "observations",
    "commands",
    "rejected",
    "rejected_observations",
    "repeated",
    "events",
    "unpublished",
    "with_unknown_keys",
)
RECENT_KEPT = 10_000  # events, and rejects
_CHANGES_KEPT = 1000
_TURN_MS = 30_000
_KEYS = "meta", "records", "changes", "frames", "messages", "outbox", "events", "rejects", "offsets", "turn"


@dataclass
class Commit:
    cursor: int  # the last commit that this one's author had seen
    used: dict[str, int] = field(default_factory=dict)  # the version of each record that it rests on
    records: dict[str, bytes] = field(default_factory=dict)  # an empty one is erased
    frames: dict[str, float] = field(default_factory=dict)  # each frame's mark and time
    messages: set[str] = field(default_factory=set)  # the marks of other inputs
    offsets: dict[str, int] = field(default_factory=dict)  # the next of each Kafka partition
    outputs: list[Output] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)


class Store:
    """`create=False` opens a catalog for reading, and refuses if there is none."""

    def __init__(self, url: str, settings: StoreSettings, *, create: bool = True) -> None:
        self.connection, self._settings = Connection(url), settings
        self._redis, self._worker = self.connection.redis, uuid.uuid4().hex
        self.key = {name: f"{{{settings.prefix}}}:{name}" for name in (*_KEYS, "lease", "synced", "attempts")}
        self._commit = self._redis.register_script((files(__package__) / "commit.lua").read_text(encoding="utf-8"))
        self.outbox = Outbox(self._redis, self.key["meta"], self.key["outbox"], self.key["lease"])

        opening = self._redis.pipeline()
        for name, value in {"format": FORMAT, "id": uuid.uuid4().hex, "head": 0}.items() if create else ():
            opening.hsetnx(self.key["meta"], name, value)
        stored_format, self._id = opening.hmget(self.key["meta"], "format", "id").execute()[-1]
        if stored_format is None:
            raise InputError(f"there is no catalog in {self.connection.name}. Load one, or check [store] prefix.")
        self._format, self._place = int(stored_format), f"the catalog in {self.connection.name}"
        check_readable(self._format, self._place)

    def migrate(self) -> None:
        """Before the first write. Until then an older catalog is converted as it is read, and stays as it is."""
        if self._format < FORMAT:
            migrate(self._redis, self.key, self._place)
            self.head()
            self.wait_for_disk()

    def head(self, cursor: int = 0) -> int:
        """The number of the last commit, which must not have fallen below one that was seen."""
        store_id, head, stored_format, former_id = self._redis.hmget(
            self.key["meta"], "id", "head", "format", "migrated_from"
        )
        if former_id == self._id:
            check_readable(int(stored_format), self._place)
            self._id, self._format = store_id, int(stored_format)
        if store_id != self._id or int(head) < cursor:
            raise self._lost()
        return int(head)

    def keys_changed(self, cursor: int, head: int) -> set[str] | None:
        """By the commits after `cursor` up to `head`; None if the log no longer reaches back that far."""
        entries = self._redis.xrange(self.key["changes"], f"{cursor + 1}-0", f"{head}-0")
        if len(entries) < head - cursor:
            return None
        return {key for _, entry in entries for key in msgspec.msgpack.decode(entry[b"keys"])}

    def records(self, keys: Sequence[str]) -> dict[str, bytes | None]:
        return self._in_our_format(
            lambda: dict(zip(keys, self._redis.hmget(self.key["records"], keys) if keys else (), strict=True))
        )

    def all_records(self) -> dict[str, bytes | None]:
        return self._in_our_format(
            lambda: {key.decode(): record for key, record in self._redis.hscan_iter(self.key["records"], count=5000)}
        )

    def _in_our_format(self, read: Callable[[], dict[str, bytes | None]]) -> dict[str, bytes | None]:
        stored_format, records = self._format, read()
        self.head()  # a migration may have come between
        if stored_format != self._format:
            return self._in_our_format(read)
        if stored_format == FORMAT:
            return records
        return {key: upgraded(stored_format, key, record or b"") or None for key, record in records.items()}

    def done(self, frames: Sequence[str], messages: Sequence[str]) -> tuple[set[str], float]:
        """Which of these marks are set, and the time up to which frames' marks may have been forgotten."""
        asking = self._redis.pipeline()
        asking.zmscore(self.key["frames"], [*frames, ""]).zmscore(self.key["messages"], [*messages, ""])
        of_frames, of_messages, horizon_s = asking.hget(self.key["meta"], "horizon_s").execute()
        scores = zip([*frames, *messages], of_frames[:-1] + of_messages[:-1], strict=True)
        return {mark for mark, score in scores if score is not None}, float(horizon_s or -math.inf)

    def commit(self, commit: Commit) -> int | Literal["clash", "wait"]:
        """Its number. Nothing is written if another worker changed what it used, or has the turn."""

        def newest(wanted: str) -> list[str]:
            return [value.decode() for topic, _, value in commit.outputs if topic == wanted and value][-RECENT_KEPT:]

        request = {
            "store_id": self._id.decode(),
            "worker": self._worker,
            "cursor": commit.cursor,
            "used": list(commit.used),
            "versions": list(commit.used.values()),
            "keys": list(commit.records),
            "sizes": list(map(len, commit.records.values())),
            "frames": [part for mark, time_s in commit.frames.items() for part in (repr(time_s), mark)],
            "messages": [part for mark in commit.messages for part in (0, mark)],
            "events": newest("events"),
            "rejects": newest("rejects"),
            "counts": {**commit.counts, "unpublished": len(commit.outputs)},
            "offsets": commit.offsets,
            "remembered": self._settings.remembered_inputs,
            "changes_kept": _CHANGES_KEPT,
            "recent_kept": RECENT_KEPT,
        }
        # The records go apart, end to end, since the MessagePack of Redis's Lua has no binary type.
        pack = msgspec.msgpack.encode
        arguments = pack(request), b"".join(commit.records.values()), pack(commit.outputs)
        answer = self._commit([self.key[name] for name in _KEYS], arguments)
        if answer == b"lost":
            self.head()  # which says so, if the cause is a newer release
            raise self._lost()
        return answer if isinstance(answer, int) else answer.decode()

    def consumer_group(self, prefix: str, *, replay: bool = False) -> str:
        """A replay starts a new group, which reads the topics from their start. The marks drop what is done."""
        if replay:
            self._redis.hset(self.key["meta"], "replay", uuid.uuid4().hex[:8])
        suffix = self._redis.hget(self.key["meta"], "replay")
        return f"{prefix}-{suffix.decode()}" if suffix else prefix

    def check_offsets(self, committed: Mapping[str, int]) -> None:
        """Kafka must not think that more is done than Redis does."""
        known = self._redis.hgetall(self.key["offsets"])
        for partition, offset in committed.items():
            if offset > int(known.get(partition.encode(), 0)):
                raise ServiceError(
                    f"Redis at {self.connection.name} is empty or older than Kafka's offsets, at {partition}. "
                    "Restore or load the catalog, then start one worker with --replay to read again what Kafka holds."
                )

    def take_turn(self) -> bool:
        """Hold off other workers' commits until this one's next, so that a slow worker is not starved."""
        holder = self._redis.set(self.key["turn"], self._worker, nx=True, px=_TURN_MS, get=True)
        return holder in (None, self._worker.encode())

    def wait_for_disk(self) -> None:
        self.connection.wait_for_disk(self.key["synced"])

    def counts(self) -> dict[str, int]:
        """Over all workers."""
        values = self._redis.hmget(self.key["meta"], COUNTS)
        return {name: int(value or 0) for name, value in zip(COUNTS, values, strict=True)}

    def recent(self, topic: str, count: int) -> list[bytes]:
        """Events or rejects, as JSON, newest first."""
        return self._redis.lrange(self.key[topic], 0, count - 1) if count else []

    def _lost(self) -> ServiceError:
        return ServiceError(
            f"Redis at {self.connection.name} has lost commits that it had acknowledged. "
            "Restore or load the catalog, then start one worker with --replay."
        )
