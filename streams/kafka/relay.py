"""Draining the outbox to Kafka, in order. Every worker runs a relay; the one that holds the lease publishes."""

import asyncio
import logging
import math
import time
from collections import defaultdict
from typing import Any, get_args

import aiokafka.errors
import kafka.errors
import msgspec
from aiokafka import AIOKafkaProducer

from ...schemas.errors import ServiceError
from ..store.connection import PASSING_FAULTS
from ..store.outbox import LEASE_S, VERSION_HEADER, OutboxEntry, Output, OutputTopic
from ..store.redis_store import Store
from .cluster import Cluster
from .mirror import reconcile
from .monitor import LOOK_S
from .oversize import FRAMING_BYTES, parts_of, set_aside, size_of
from .topics import LARGEST_MESSAGE_BYTES, topic_name

_ENTRIES_AT_ONCE = 4
_RETRY_S, _SEND_TIMEOUT_MS = 1.0, 15_000
_BATCH_BYTES, _USUAL_LIMIT_BYTES = 2**19, 1_000_000  # the second stands for one that we may not see
_FAULTS = (aiokafka.errors.KafkaError, kafka.errors.KafkaError, ServiceError, *PASSING_FAULTS)

_log = logging.getLogger(__name__)


class Relay:
    def __init__(self, store: Store, cluster: Cluster) -> None:
        self._store, self._cluster = store, cluster
        self._limits: dict[OutputTopic, int] = {}  # as the topics state them,
        self._found_limits: dict[OutputTopic, int] = {}  # and as their refusals have shown
        self._stopping, self._checked_s = False, -math.inf
        self.has_lease = False
        self.problem: str | None = None

    def stop(self) -> None:
        """Once the outbox is empty."""
        self._stopping = True

    async def run(self) -> None:
        while True:
            try:
                await asyncio.to_thread(self._read_limits)
                producer = AIOKafkaProducer(
                    **self._cluster.options,
                    acks="all",
                    request_timeout_ms=_SEND_TIMEOUT_MS,
                    max_request_size=LARGEST_MESSAGE_BYTES,
                    max_batch_size=min(_BATCH_BYTES, min(map(self._limit, self._limits)) - FRAMING_BYTES),
                )
                try:
                    await producer.start()
                    return await self._drain(producer)
                finally:
                    await producer.stop()
            except _FAULTS as error:
                if self.problem != (problem := f"outputs cannot be published ({type(error).__name__})"):
                    _log.warning("Outputs wait in Redis, since they cannot be published now: %s", error)
                self.problem, self.has_lease = problem, False
                await asyncio.sleep(_RETRY_S)

    async def _drain(self, producer: AIOKafkaProducer) -> None:
        while True:
            stopping, entries = self._stopping, await asyncio.to_thread(self._next_entries)
            if entries:
                await self._publish(producer, entries)
            elif stopping:
                await asyncio.to_thread(self._store.outbox.hold_lease, 0.0)
                return
            elif entries is None:
                await asyncio.sleep(LEASE_S / 10)
            self.problem = None

    def _next_entries(self) -> list[OutboxEntry] | None:
        """None if another relay has the lease."""
        outbox = self._store.outbox
        self.has_lease = outbox.hold_lease()
        if not self.has_lease:
            return None
        if time.monotonic() > self._checked_s + LOOK_S:
            self._read_limits()
            reconcile(self._cluster, self._store, outbox.hold_lease)
            self._checked_s = time.monotonic()
        entries = outbox.entries(_ENTRIES_AT_ONCE, wait_s=LEASE_S / 10)
        if entries:
            self._store.wait_for_disk()
        return entries

    async def _publish(self, producer: AIOKafkaProducer, entries: list[OutboxEntry]) -> None:
        outputs, notices, settings = list[Output](), list[bytes](), self._cluster.settings
        for output in (output for entry in entries for output in entry.outputs):
            if not (parts := parts_of(output, limit := self._limit(output.topic))):
                _log.warning("Set aside: %s", notice := set_aside(output, topic_name(settings, output.topic), limit))
                notices.append(msgspec.json.encode(notice))
                parts = parts_of(Output("rejects", notice.sensor_id, notices[-1]), self._limit("rejects"))
            outputs += parts
        sends = [
            await producer.send(
                topic_name(settings, topic),
                value,
                key.encode() if key else None,
                headers=None if version is None else [(VERSION_HEADER, b"%d" % version)],
            )
            for topic, key, value, version in outputs
        ]
        answers = await asyncio.gather(*sends, return_exceptions=True)
        failures = [pair for pair in zip(outputs, answers, strict=True) if isinstance(pair[1], BaseException)]
        if failures:
            too_large = [
                output for output, why in failures if isinstance(why, aiokafka.errors.MessageSizeTooLargeError)
            ]
            await asyncio.to_thread(self._lower_limits, too_large)
            raise failures[0][1]
        states = [answer for output, answer in zip(outputs, answers, strict=True) if output.topic == "catalog"]
        await asyncio.to_thread(self._store.outbox.remove, entries, _unbroken_runs(states), notices)

    def _limit(self, topic: OutputTopic) -> int:
        return min(self._limits[topic], self._found_limits.get(topic, LARGEST_MESSAGE_BYTES))

    def _read_limits(self) -> None:
        configs = self._cluster.configs(get_args(OutputTopic))
        for topic in get_args(OutputTopic):
            limit = int(configs[topic].get("max.message.bytes") or _USUAL_LIMIT_BYTES)
            limit = min(limit, self._cluster.settings.max_message_bytes)
            if limit != self._limits.get(topic):
                self._limits[topic] = limit
                self._found_limits.pop(topic, None)

    def _lower_limits(self, refused: list[Output]) -> None:
        """A host may take less than its topics say. If they have just been changed, that is read next."""
        for topic in {output.topic for output in refused}:
            largest = max(size_of(output) for output in refused if output.topic == topic)
            self._found_limits[topic] = max(min(self._limit(topic), max(largest, _BATCH_BYTES)) // 2, 4 * FRAMING_BYTES)


def _unbroken_runs(answers: list[Any]) -> list[tuple[int, int, int]]:
    """Each partition and the range of offsets that they took there, unless another's message came between."""
    offsets = defaultdict[int, list[int]](list)
    for answer in answers:
        offsets[answer.partition].append(answer.offset)
    return [(part, min(own), max(own) + 1) for part, own in offsets.items() if max(own) - min(own) + 1 == len(own)]
