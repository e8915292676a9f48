"""Publishing input and following events, for programs outside a worker. It needs neither numba nor Faust."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, Self

import msgspec
from kafka import KafkaProducer, TopicPartition
from kafka.errors import KafkaError, MessageSizeTooLargeError, TopicAuthorizationFailedError

from ..schemas import Event, Frame, FrameResult, Image, ImageReference, Reject, TrackState
from ..schemas.commands import Command
from ..schemas.corrections import Correction, StreamRequest
from ..schemas.errors import InputError, ServiceError
from ..schemas.images import RESULT_LISTS, decode_result
from ..schemas.settings import KafkaSettings
from .kafka.cluster import Cluster, TopicInfo, new_consumer, no_rights
from .kafka.topics import LARGEST_MESSAGE_BYTES, InputTopic, Topic, topic_name
from .store.outbox import VERSION_HEADER, OutputTopic

Publishable = Frame | Image | ImageReference | Command | Correction | StreamRequest
Received = Event | TrackState | FrameResult | Reject
_LOOK_FOR_TOPICS_S, _BROKER_DOWN_S = 2.0, 30.0
_SENDS_IN_FLIGHT = 256
_DECODERS: dict[OutputTopic, Callable[[bytes], Any]] = {
    "events": msgspec.json.Decoder(Event).decode,
    "catalog": msgspec.json.Decoder(TrackState).decode,
    "associations": decode_result,
    "rejects": msgspec.json.Decoder(Reject).decode,
}

_log = logging.getLogger(__name__)


class TooLarge(InputError):
    """A message that its topic does not take."""


class Publisher:
    """It touches only the topics that it publishes to, and makes one only if it is missing."""

    def __init__(self, brokers: str, settings: KafkaSettings | None = None) -> None:
        self._brokers, self._settings = brokers, settings or KafkaSettings()
        self._cluster, self._present = Cluster(brokers, self._settings), set[InputTopic]()
        self._producer = KafkaProducer(
            **self._cluster.options,
            max_request_size=LARGEST_MESSAGE_BYTES,
            enable_idempotence=False,  # the ledger drops repeats, and not every broker offers it
            allow_auto_create_topics=False,
            max_in_flight_requests_per_connection=1,
            batch_size=min(2**19, self._settings.max_message_bytes // 2),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._producer.close(timeout=5)
        self._cluster.close()

    def publish(self, messages: Iterable[Publishable]) -> None:
        """Returns once the broker has them all. If some are too large, it sends the rest and then raises."""
        sends, too_large = list[tuple[Any, str, str]](), list[str]()

        def wait(in_flight: int) -> None:
            while len(sends) > in_flight:
                send, topic, described = sends.pop(0)
                try:
                    send.get()
                except MessageSizeTooLargeError:
                    too_large.append(described)
                except TopicAuthorizationFailedError:
                    raise no_rights(topic) from None

        try:
            for message in messages:
                topic, key, value = _addressed(message)
                if topic not in self._present:
                    self._cluster.create([topic])
                    self._present.add(topic)
                name = topic_name(self._settings, topic)
                described = f"frame {message.frame_id}" if isinstance(message, Frame) else "a message"
                described += f" of {len(value):,} bytes is more than {name} takes"
                if len(value) > self._settings.max_message_bytes - 2**12:
                    too_large.append(described)
                    continue
                sends.append((self._producer.send(name, value, key.encode() or None), name, described))
                wait(0 if isinstance(message, Image) else _SENDS_IN_FLIGHT)
            wait(0)
        except KafkaError as error:
            raise ServiceError(
                f"Kafka at {self._brokers} did not take everything ({error}). Send it all again: repeats do no harm."
            ) from None
        if too_large:
            raise TooLarge(
                f"{too_large[0]}{f', as are {len(too_large) - 1} more' * (len(too_large) > 1)}. Send a frame in parts "
                "and an image as an ImageReference, or raise the topic's max.message.bytes."
            )


def _addressed(message: Publishable) -> tuple[InputTopic, str, bytes]:
    """Its topic, key and value."""
    if isinstance(message, Image):
        return "images", message.sensor_id, message.fits
    value = msgspec.json.encode(message)
    if isinstance(message, Frame | ImageReference):
        return "frames" if isinstance(message, Frame) else "images", message.sensor_id or "", value
    return "commands", getattr(message, "track_id", None) or getattr(message, "sensor_id", None) or "", value


class Subscription:
    """Output topics from their start, decoded. It makes no topic, but waits for one that is missing.

    An event that is delivered again is passed on once, and a result that came in parts is passed on whole.
    With the catalog topic among them, `tracks` is a mirror of the catalog, less its deleted and merged tracks.
    """

    def __init__(self, brokers: str, *topics: OutputTopic, settings: KafkaSettings | None = None) -> None:
        settings = settings or KafkaSettings()
        self._cluster, self._topics = Cluster(brokers, settings), topics
        self._decoders = {topic_name(settings, topic): _DECODERS[topic] for topic in topics}
        self._consumer, self._found = new_consumer(self._cluster.options), dict[Topic, TopicInfo]()
        self.tracks: dict[str, TrackState] = {}
        self._gone: dict[str, int] = {}  # the versions of the tracks that have had a tombstone
        self._event_ids: set[str] = set()
        self._sequences: dict[str, int] = {}
        self._parts: dict[tuple[str, str], FrameResult] = {}
        self._looked_s = 0.0
        self._follow_topics()
        for topic in set(topics) - self._found.keys():
            _log.warning("There is no topic %s yet. Waiting for a worker to make it.", topic_name(settings, topic))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Received]:
        """Without end."""
        while True:
            yield from self.poll(1.0)

    def close(self) -> None:
        self._consumer.close()
        self._cluster.close()

    def poll(self, wait_s: float) -> list[Received]:
        """What has arrived, waiting this long for something to."""
        if time.monotonic() > self._looked_s + _LOOK_FOR_TOPICS_S:
            try:
                self._follow_topics()
            except KafkaError:  # the consumer rides out a broker that is down, and asking it takes long
                self._looked_s = time.monotonic() + _BROKER_DOWN_S
        if not self._found:
            time.sleep(wait_s)
            return []
        try:
            records = list(chain.from_iterable(self._consumer.poll(wait_s * 1000).values()))
        except TopicAuthorizationFailedError:
            raise no_rights(" or ".join(self._decoders)) from None
        return [message for record in records if (message := self._received(record))]

    def _follow_topics(self) -> None:
        """One that has been made anew is read from its start, by a consumer that knows nothing of the old."""
        self._looked_s = time.monotonic()
        found = self._found | self._cluster.describe(self._topics)
        if found == self._found:
            return
        same = [one for topic, one in self._found.items() if one.id == found[topic].id]
        positions = {place: self._consumer.position(TopicPartition(*place)) for one in same for place in one.places}
        if self._found:
            self._consumer.close()
            self._consumer = new_consumer(self._cluster.options)
        self._consumer.assign([TopicPartition(*place) for one in found.values() for place in one.places])
        for place, offset in positions.items():
            self._consumer.seek(TopicPartition(*place), offset)
        self._found = found

    def _received(self, record: Any) -> Received | None:
        if record.value is None:
            self._bury((record.key or b"").decode(errors="replace"), dict(record.headers).get(VERSION_HEADER))
            return None
        try:
            message = self._decoders[record.topic](record.value)
        except (msgspec.DecodeError, UnicodeError) as error:
            _log.warning("%s, offset %d is not ours (%s), so it is skipped.", record.topic, record.offset, error)
            return None
        if isinstance(message, FrameResult):
            return self._joined(message)
        if isinstance(message, TrackState):
            name, is_repair = message.track_id, VERSION_HEADER in dict(record.headers)
            least = self._gone.get(name, 0) + (not is_repair)
            if message.version >= (self.tracks[name].version if name in self.tracks else least):
                self.tracks[name] = message
                self._gone.pop(name, None)
        return message if not isinstance(message, Event) or self._is_new(message) else None

    def _bury(self, track_id: str, header: bytes | None) -> None:
        """A tombstone's version is kept, so that an older state that comes late does not bring the track back."""
        held = self.tracks[track_id].version if track_id in self.tracks else self._gone.get(track_id, 0)
        if (version := int(header) if header and header.isdigit() else held) >= held:
            self.tracks.pop(track_id, None)
            self._gone[track_id] = version

    def _joined(self, result: FrameResult) -> FrameResult | None:
        """None until its last part. A relay that is interrupted starts again from the first."""
        key = result.sensor_id, result.frame_id
        if result.part > 1:
            if (whole := self._parts.get(key)) is None or (whole.part + 1, whole.parts) != (result.part, result.parts):
                return None
            for name in RESULT_LISTS:
                getattr(whole, name, []).extend(getattr(result, name, ()))
            whole.part, result = result.part, whole
        if result.part < result.parts:
            self._parts[key] = result
            return None
        self._parts.pop(key, None)
        result.part = result.parts = 1
        return result

    def _is_new(self, event: Event) -> bool:
        if event.event_id in self._event_ids:
            return False
        if event.sequence > self._sequences.get(event.track_id, event.sequence) + 1:
            _log.warning("Events of track %s before number %d are missing.", event.track_id, event.sequence)
        self._event_ids.add(event.event_id)
        self._sequences[event.track_id] = event.sequence
        return True
