"""Draining the outbox to Kafka, in order. Every worker runs a relay; the one that holds the lease publishes."""

import asyncio
import logging

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from ...schemas.settings import KafkaSettings
from ..store.connection import PASSING_FAULTS
from ..store.outbox import LEASE_S, OutboxEntry
from ..store.redis_store import Store
from .topics import LARGEST_MESSAGE_BYTES, client_options, topic_name

_ENTRIES_AT_ONCE = 4
_RETRY_S = 1.0

_log = logging.getLogger(__name__)


class Relay:
    def __init__(self, store: Store, brokers: str, settings: KafkaSettings) -> None:
        self._store, self._options, self._settings = store, client_options(brokers, settings), settings
        self._stopping = False

    def stop(self) -> None:
        """Once the outbox is empty."""
        self._stopping = True

    async def run(self) -> None:
        while True:
            producer = AIOKafkaProducer(
                **self._options,
                acks="all",
                max_request_size=LARGEST_MESSAGE_BYTES,
                max_batch_size=2**19,
            )
            try:
                await producer.start()
                await self._drain(producer)
                return
            except (KafkaError, *PASSING_FAULTS) as error:
                _log.warning("Outputs wait in Redis, since they cannot be published now: %r", error)
                await asyncio.sleep(_RETRY_S)
            finally:
                await producer.stop()

    async def _drain(self, producer: AIOKafkaProducer) -> None:
        outbox = self._store.outbox
        while True:
            stopping, entries = self._stopping, await asyncio.to_thread(self._next_entries)
            if entries:
                sent = [
                    await producer.send(topic_name(self._settings, topic), value, key.encode() if key else None)
                    for entry in entries
                    for topic, key, value in entry.outputs
                ]
                await asyncio.gather(*sent)
                await asyncio.to_thread(outbox.remove, entries)
            elif stopping:
                await asyncio.to_thread(outbox.hold_lease, 0.0)
                return
            elif entries is None:
                await asyncio.sleep(LEASE_S / 10)

    def _next_entries(self) -> list[OutboxEntry] | None:
        """None if another relay has the lease."""
        if not self._store.outbox.hold_lease():
            return None
        entries = self._store.outbox.entries(_ENTRIES_AT_ONCE, wait_s=LEASE_S / 10)
        if entries:
            self._store.wait_for_disk()
        return entries
