"""The Faust app. Its agents only hand messages over: an exception in one would commit the offset and lose them."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any, NamedTuple

import faust
from faust.transport.drivers import aiokafka as driver

from ...schemas.settings import KafkaSettings
from ..inputs import partition_name
from .cluster import Place
from .security import security_options
from .topics import InputTopic, KafkaRecord, broker_list, topic_name

_SESSION_S = 10.0  # how long a dead worker's partitions wait
_FETCH_WAIT_MS = 50
_STALL_S = 30.0


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: Any) -> Any:
        """Faust has a setting for neither. Its wait of 1.5 s delays every message, if the broker sits it out."""
        consumer: Any = super()._create_worker_consumer(transport)
        consumer._isolation_level, consumer._fetch_max_wait_ms = "read_committed", _FETCH_WAIT_MS
        return consumer


class _Consumer(driver.Consumer):
    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)


_Consumer.logger = _ConsumerThread.logger = driver.logger  # or they would log as ours


class _Transport(driver.Transport):
    Consumer = _Consumer


class Delivery(NamedTuple):
    message: KafkaRecord
    stream: Any
    event: Any


class Agents:
    """Messages arrive in batches from `batches`. A message's offset moves only after `acknowledge`."""

    def __init__(
        self,
        brokers: str,
        settings: KafkaSettings,
        group: str,
        topics: Sequence[InputTopic],
        batch_size: int,
        scratch_folder: str,
    ) -> None:
        self._batch_size = batch_size
        self._waiting: asyncio.Queue[Delivery] = asyncio.Queue(self._batch_size)
        self._next_offsets: dict[Place, int] = {}
        self._in_hand = 0
        self._resting: dict[Place, tuple[int, float]] = {}  # where the consumer stands, and since when it should move
        self.stalled: list[Place] = []
        self.app: Any = faust.App(
            group,
            broker_credentials=_credentials(settings),
            broker=[f"kafka://{broker}" for broker in broker_list(brokers)],
            loop=asyncio.get_running_loop(),
            datadir=scratch_folder,
            key_serializer="raw",
            value_serializer="raw",
            web_enabled=False,
            topic_allow_declare=False,
            topic_disable_leader=True,
            table_standby_replicas=0,
            stream_recovery_delay=0.0,
            stream_buffer_maxsize=2 * self._batch_size,
            broker_max_poll_records=2 * self._batch_size,
            broker_commit_interval=1.0,
            broker_session_timeout=_SESSION_S,
            broker_heartbeat_interval=1.0,
        )
        self.app.transport = _Transport(self.app.conf.broker_consumer, self.app)
        for topic in topics:
            self._add_agent(topic, topic_name(settings, topic))

    async def start(self) -> None:
        await self.app.start()

    @property
    def joined(self) -> bool:
        return bool(self.app.consumer.flow_active and not self.app.rebalancing and self.app.rebalancing_count)

    async def batches(self) -> AsyncIterator[list[Delivery]]:
        """Whatever has arrived: one message when idle, a full batch under load."""
        while True:
            batch = [await self._waiting.get()]
            while len(batch) < self._batch_size and not self._waiting.empty():
                batch.append(self._waiting.get_nowait())
            yield batch

    async def acknowledge(self, batch: list[Delivery]) -> None:
        for delivery in batch:
            await delivery.stream.ack(delivery.event)
            self._next_offsets[delivery.message.topic, delivery.message.partition] = delivery.message.offset + 1
        self._in_hand -= len(batch)

    def committed_offsets(self) -> dict[str, int]:
        """Of the partitions that this worker has."""
        return {
            partition_name(*place): offset for place, offset in self.app.consumer._committed_offset.items() if offset
        }

    def resting_positions(self, ends: Mapping[Place, int]) -> dict[Place, int]:
        """Where the consumer has stood since the last call, with nothing in hand. It also finds what is `stalled`."""
        before, now_s, self._resting = self._resting, time.monotonic(), {}
        positions = self._positions() if self.joined and not self._in_hand else {}
        resting = {place: offset for place, offset in positions.items() if before.get(place, (None,))[0] == offset}
        for place, offset in positions.items():
            self._resting[place] = (
                before[place] if place in resting and ends.get(place, 0) > offset else (offset, now_s)
            )
        self.stalled = [place for place, (_, since_s) in self._resting.items() if now_s > since_s + _STALL_S]
        self._next_offsets |= resting
        return resting

    def lag(self, ends: Mapping[Place, int]) -> dict[Place, int]:
        if not self.joined:
            return {}
        consumer, lag = self.app.consumer, {}
        for place in consumer.assignment():
            reached = max(self._next_offsets.get(place, 0), consumer._committed_offset.get(place) or 0)
            lag[place.topic, place.partition] = max(ends.get(place, 0) - reached, 0)
        return lag

    def _positions(self) -> dict[Place, int]:
        """They pass the ends of transactions and what has expired, which no message tells of."""
        subscription = self.app.consumer._thread._consumer._subscription.subscription
        assignment = subscription and subscription.assignment
        states = {place: assignment.state_value(place) for place in assignment.tps} if assignment else {}
        return {
            (place.topic, place.partition): one._position for place, one in states.items() if one._position is not None
        }

    def _add_agent(self, topic: InputTopic, name: str) -> None:
        async def hand_over(stream: Any) -> None:
            stream = stream.noack()
            async for event in stream.events():
                got = event.message
                message = KafkaRecord(got.topic, got.partition, got.offset, got.timestamp, got.key, got.value)
                self._in_hand += 1
                await self._waiting.put(Delivery(message, stream, event))

        self.app.agent(self.app.topic(name, allow_empty=True), name=topic)(hand_over)


def _credentials(settings: KafkaSettings) -> Any:
    options = security_options(settings)
    if not settings.username:
        return options.get("ssl_context")
    return faust.SASLCredentials(
        username=settings.username,
        password=options["sasl_plain_password"],
        mechanism=settings.sasl_mechanism,
        ssl_context=options.get("ssl_context"),
    )
