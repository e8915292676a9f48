"""The catalog's home in Redis: versioned records, a change log, marks of the inputs done, and the atomic commit."""

import math
import time
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Literal

import msgspec
import redis

from ...schemas.errors import InputError, ServiceError
from ...schemas.settings import StoreSettings
from .connection import Connection
from .migrations import FORMAT, check_readable, migrate, upgraded
from .outbox import RECENT_KEPT, Outbox, Output
from .refusals import REFUSALS_KEPT, Refusal, Refusals
from .topic_notes import TopicNotes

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
    "entries_added",
    "entries_refreshed",
    "entries_ignored",
    "expired",
    "set_aside",
)
_CHANGES_KEPT = 1000
_TURN_MS = 30_000
_KEYS = (
    *("meta", "records", "changes", "frames", "messages", "outbox", "events", "rejects", "offsets", "turn"),
    *("refused", "retries", "stale", "heard"),
)
_OTHER_KEYS = "lease", "synced", "attempts", "topics", "published"


class ConsumerGroupChanged(Exception):
    """The workers have a new consumer group, after a replay or since an input topic was made anew."""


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
    version_base: int = 0  # that its outputs were made with
    sensors: set[str] = field(default_factory=set)  # whose frames it takes
    refused: list[Refusal] = field(default_factory=list)
    retried: list[Refusal] = field(default_factory=list)
    retries: list[str | None] = field(default_factory=list)  # asked for, by sensor
    republish: bool = False  # asked for
    republished: list[str] = field(default_factory=list)


class Store:
    """`create=False` opens a catalog for reading, and refuses if there is none."""

    def __init__(self, url: str, settings: StoreSettings, *, create: bool = True) -> None:
        self.connection, self._settings = Connection(url, settings.wait_for_replicas), settings
        self._redis, self._worker = self.connection.redis, uuid.uuid4().hex
        self.key = {name: f"{{{settings.prefix}}}:{name}" for name in (*_KEYS, *_OTHER_KEYS)}
        self._commit = self._redis.register_script((files(__package__) / "commit.lua").read_text(encoding="utf-8"))
        self.outbox = Outbox(self._redis, self.key)
        self.topics, self.refusals = TopicNotes(self._redis, self.key), Refusals(self._redis, self.key)
        self.version_base, self._replay = 0, ""  # the first is as of the last `head`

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
        store_id, head, stored_format, former_id, version_base = self._redis.hmget(
            self.key["meta"], "id", "head", "format", "migrated_from", "version_base"
        )
        self.version_base = int(version_base or 0)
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

    def done(self, frames: Sequence[str], messages: Sequence[str]) -> tuple[dict[str, float], float]:
        """Which of these marks are set, a frame's with its time; and up to when frames' marks may be forgotten."""
        asking = self._redis.pipeline()
        asking.zmscore(self.key["frames"], [*frames, ""]).zmscore(self.key["messages"], [*messages, ""])
        of_frames, of_messages, horizon_s = asking.hget(self.key["meta"], "horizon_s").execute()
        scores = zip([*frames, *messages], of_frames[:-1] + of_messages[:-1], strict=True)
        return {mark: score for mark, score in scores if score is not None}, float(horizon_s or -math.inf)

    def commit(self, commit: Commit) -> int | Literal["clash", "wait"]:
        """Its number. Nothing is written if another worker changed what it used, or has the turn."""

        def newest(wanted: str) -> list[str]:
            return [value.decode() for topic, _, value, _ in commit.outputs if topic == wanted and value][-RECENT_KEPT:]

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
            "version_base": commit.version_base,
            "replay": self._replay,
            "heard": [part for name in commit.sensors for part in (name, f"{time.time():.3f}")],
            "refused": [part for one in commit.refused for part in (0, one.packed())],
            "retried": [one.packed() for one in commit.retried],
            "refusals_kept": REFUSALS_KEPT,
            "retries": [name or "" for name in commit.retries],
            "republish": commit.republish,
            "republished": commit.republished,
        }
        # The records go apart, end to end, since the MessagePack of Redis's Lua has no binary type.
        pack = msgspec.msgpack.encode
        arguments = pack(request), b"".join(commit.records.values()), pack(commit.outputs)
        answer = self._commit([self.key[name] for name in _KEYS], arguments)
        if answer == b"lost":
            self.head()  # which says so, if the cause is a newer release
            return "clash"  # and the next catching up tells whether an acknowledged commit is among the lost
        return answer if isinstance(answer, int) else answer.decode()

    def consumer_group(self, prefix: str, *, replay: bool = False) -> str:
        """A replay starts a new group, which reads the topics from their start. The marks drop what is done."""
        if replay:
            name = uuid.uuid4().hex[:8]
            starting = self._redis.pipeline().hset(self.key["meta"], mapping={"replay": name, "restored": name})
            starting.hset(self.key["retries"], name, "").execute()
        self._replay = (self._redis.hget(self.key["meta"], "replay") or b"").decode()
        return f"{prefix}-{self._replay}" if self._replay else prefix

    def check_offsets(self, committed: Mapping[str, int]) -> dict[str, int]:
        """Kafka must not think that more is done than Redis does. Returns Redis's next offset in each partition."""
        asking = self._redis.pipeline().hmget(self.key["meta"], "id", "replay").hgetall(self.key["offsets"])
        (store_id, replay), held = asking.execute()
        if store_id != self._id:
            self.head()
        if (replay or b"").decode() != self._replay:
            raise ConsumerGroupChanged
        known = {partition.decode(): int(offset) for partition, offset in held.items()}
        for partition, offset in committed.items():
            if offset > known.get(partition, 0):
                raise self._lost(f"is empty or older than Kafka's offsets, at {partition}")
        return known

    def check_writable(self) -> None:
        """A Redis that is full, or has become a replica, still answers reads."""
        self._redis.set(self.key["synced"], 1)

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

    def totals(self) -> dict[str, int]:
        """The counts, with what waits to be published again among the `unpublished`."""
        asking = self._redis.pipeline().hmget(self.key["meta"], "head", "republish", "restored", *COUNTS)
        (head, republish, restored, *values), stale = asking.scard(self.key["stale"]).execute()
        counts = {name: int(value or 0) for name, value in zip(COUNTS, values, strict=True)}
        counts["unpublished"] += (stale + bool(republish or restored)) * (int(head or 0) > 0)
        return counts

    def recent(self, topic: str, count: int) -> list[bytes]:
        """Events or rejects, as JSON, newest first."""
        return self._redis.lrange(self.key[topic], 0, count - 1) if count else []

    def last_inputs(self) -> dict[str, float]:
        """When each sensor's last frame was committed, by the clock."""
        return {name.decode(): float(time_s) for name, time_s in self._redis.hgetall(self.key["heard"]).items()}

    def _lost(self, what: str = "has lost commits that it had acknowledged") -> Exception:
        if not self.connection.is_primary():
            self._redis.connection_pool.disconnect(inuse_connections=False)
            return redis.ConnectionError("it has become a replica")
        return ServiceError(
            f"Redis at {self.connection.name} {what}. "
            "Restore or load the catalog, then start one worker with --replay to read again what Kafka holds."
        )
