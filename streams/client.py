"""Publishing input and following events, for programs outside a worker. It needs neither numba nor Faust."""

import logging
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, Self

import msgspec
from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import KafkaError

from ..schemas import CatalogEntry, Deletion, Event, Frame, FrameResult, Reject, SpawnAlert, TrackState
from ..schemas.errors import ServiceError
from ..schemas.settings import KafkaSettings
from .outbox import OutputTopic
from .topics import LARGEST_MESSAGE_BYTES, client_options, create_topics, topic_name

_SENDS_IN_FLIGHT = 256
_TYPES: dict[OutputTopic, Any] = {
    "events": Event,
    "catalog": TrackState,
    "associations": FrameResult,
    "rejects": Reject,
}

_log = logging.getLogger(__name__)


class Publisher:
    def __init__(self, brokers: str, settings: KafkaSettings | None = None) -> None:
        self._brokers, self._settings = brokers, settings or KafkaSettings()
        create_topics(brokers, self._settings)
        self._producer = KafkaProducer(
            **client_options(brokers, self._settings),
            max_request_size=LARGEST_MESSAGE_BYTES,
            enable_idempotence=False,  # the ledger drops repeats, and not every broker offers it
            max_in_flight_requests_per_connection=1,
            batch_size=2**19,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._producer.close(timeout=5)

    def publish(self, messages: Iterable[Frame | CatalogEntry | Deletion | SpawnAlert]) -> None:
        """Returns once the broker has them all."""
        sends = []
        try:
            for message in messages:
                if isinstance(message, Frame):
                    topic, key = topic_name(self._settings, "frames"), message.sensor_id
                else:
                    topic, key = topic_name(self._settings, "commands"), message.track_id
                sends.append(self._producer.send(topic, msgspec.json.encode(message), key.encode()))
                if len(sends) > _SENDS_IN_FLIGHT:
                    sends.pop(0).get()
            for send in sends:
                send.get()
        except KafkaError as error:
            raise ServiceError(
                f"Kafka at {self._brokers} did not take everything ({error}). Send it all again: repeats do no harm."
            ) from None


class Subscription:
    """Output topics from their start, decoded. An event that is delivered again is passed on once.

    With the catalog topic among them, `tracks` is a mirror of the catalog, less its deleted and merged tracks.
    """

    def __init__(self, brokers: str, *topics: OutputTopic, settings: KafkaSettings | None = None) -> None:
        settings = settings or KafkaSettings()
        create_topics(brokers, settings)
        self._decoders = {topic_name(settings, topic): msgspec.json.Decoder(_TYPES[topic]) for topic in topics}
        self._consumer = KafkaConsumer(
            **client_options(brokers, settings), auto_offset_reset="earliest", fetch_max_wait_ms=100
        )
        partitions = self._consumer.partitions_for_topic
        self._consumer.assign([TopicPartition(name, number) for name in self._decoders for number in partitions(name)])
        self.tracks: dict[str, TrackState] = {}
        self._event_ids: set[str] = set()
        self._sequences: dict[str, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Event | TrackState | FrameResult | Reject]:
        """Without end."""
        while True:
            yield from self.poll(1.0)

    def close(self) -> None:
        self._consumer.close()

    def poll(self, wait_s: float) -> list[Event | TrackState | FrameResult | Reject]:
        """What has arrived, waiting this long for something to."""
        messages = []
        for record in chain.from_iterable(self._consumer.poll(wait_s * 1000).values()):
            if record.value is None:
                self.tracks.pop((record.key or b"").decode(errors="replace"), None)
                continue
            try:
                message = self._decoders[record.topic].decode(record.value)
            except (msgspec.DecodeError, UnicodeError) as error:
                _log.warning("%s, offset %d is not ours (%s), so it is skipped.", record.topic, record.offset, error)
            else:
                if (
                    isinstance(message, TrackState)
                    and self.tracks.get(message.track_id, message).version <= message.version
                ):
                    self.tracks[message.track_id] = message
                if not isinstance(message, Event) or self._is_new(message):
                    messages.append(message)
        return messages

    def _is_new(self, event: Event) -> bool:
        if event.event_id in self._event_ids:
            return False
        if event.sequence > self._sequences.get(event.track_id, event.sequence) + 1:
            _log.warning("Events of track %s before number %d are missing.", event.track_id, event.sequence)
        self._event_ids.add(event.event_id)
        self._sequences[event.track_id] = event.sequence
        return True
