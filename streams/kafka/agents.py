"""The Faust app. Its agents only hand messages over: an exception in one would commit the offset and lose them."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import Any, NamedTuple

import faust

from ...schemas.settings import KafkaSettings
from ..inputs import Message, partition_name
from .security import security_options
from .topics import InputTopic, broker_list, topic_name

_SESSION_S = 10.0  # how long a dead worker's partitions wait
_FETCH_WAIT_MS = 50


class Delivery(NamedTuple):
    message: Message
    topic: InputTopic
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
        self._next_offsets: dict[tuple[str, int], int] = {}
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
        for topic in topics:
            self._add_agent(topic, topic_name(settings, topic))

    async def start(self) -> None:
        await self.app.start()
        # Faust fixes this at 1.5 s, which a broker that does not answer early adds to every message's delay.
        self.app.consumer._thread._consumer._fetcher._fetch_max_wait_ms = _FETCH_WAIT_MS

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

    def committed_offsets(self) -> dict[str, int]:
        """Of the partitions that this worker has."""
        return {
            partition_name(*place): offset for place, offset in self.app.consumer._committed_offset.items() if offset
        }

    def lag(self) -> dict[tuple[str, int], int]:
        if not self.joined:
            return {}
        consumer, lag = self.app.consumer, {}
        for place in consumer.assignment():
            reached = max(self._next_offsets.get(place, 0), consumer._committed_offset.get(place) or 0)
            lag[place.topic, place.partition] = max((consumer.highwater(place) or 0) - reached, 0)
        return lag

    def _add_agent(self, topic: InputTopic, name: str) -> None:
        async def hand_over(stream: Any) -> None:
            stream = stream.noack()
            async for event in stream.events():
                got = event.message
                message = Message(got.topic, got.partition, got.offset, got.timestamp, got.key, got.value)
                await self._waiting.put(Delivery(message, topic, stream, event))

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
