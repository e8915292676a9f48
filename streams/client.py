"""Publishing input and following events, for programs outside a worker. It needs neither numba nor Faust."""

import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, Self

import msgspec
from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import KafkaError

from ..schemas import (
    CatalogEntry,
    Deletion,
    Event,
    Frame,
    FrameResult,
    Image,
    ImageReference,
    Reject,
    SpawnAlert,
    TrackState,
)
from ..schemas.errors import InputError, ServiceError
from ..schemas.images import decode_result
from ..schemas.settings import KafkaSettings
from .kafka.topics import LARGEST_MESSAGE_BYTES, InputTopic, client_options, create_topics, topic_name
from .store.outbox import OutputTopic

Publishable = Frame | Image | ImageReference | CatalogEntry | Deletion | SpawnAlert
_SENDS_IN_FLIGHT = 256
_DECODERS: dict[OutputTopic, Callable[[bytes], Any]] = {
    "events": msgspec.json.Decoder(Event).decode,
    "catalog": msgspec.json.Decoder(TrackState).decode,
    "associations": decode_result,
    "rejects": msgspec.json.Decoder(Reject).decode,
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

    def publish(self, messages: Iterable[Publishable]) -> None:
        """Returns once the broker has them all."""
        sends = []
        try:
            for message in messages:
                topic, key, value = _addressed(message)
                sends.append(self._producer.send(topic_name(self._settings, topic), value, key.encode() or None))
                while len(sends) > (0 if isinstance(message, Image) else _SENDS_IN_FLIGHT):
                    sends.pop(0).get()
            for send in sends:
                send.get()
        except KafkaError as error:
            raise ServiceError(
                f"Kafka at {self._brokers} did not take everything ({error}). Send it all again: repeats do no harm."
            ) from None


def _addressed(message: Publishable) -> tuple[InputTopic, str, bytes]:
    """Its topic, key and value."""
    if isinstance(message, Image):
        if len(message.fits) > LARGEST_MESSAGE_BYTES - 2**20:
            raise InputError(f"an image of {len(message.fits):,} bytes fits in no message. Send an ImageReference.")
        return "images", message.sensor_id, message.fits
    value = msgspec.json.encode(message)
    if isinstance(message, Frame | ImageReference):
        return "frames" if isinstance(message, Frame) else "images", message.sensor_id or "", value
    return "commands", message.track_id, value


class Subscription:
    """Output topics from their start, decoded. An event that is delivered again is passed on once.

    With the catalog topic among them, `tracks` is a mirror of the catalog, less its deleted and merged tracks.
    """

    def __init__(self, brokers: str, *topics: OutputTopic, settings: KafkaSettings | None = None) -> None:
        settings = settings or KafkaSettings()
        create_topics(brokers, settings)
        self._decoders = {topic_name(settings, topic): _DECODERS[topic] for topic in topics}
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
                message = self._decoders[record.topic](record.value)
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
