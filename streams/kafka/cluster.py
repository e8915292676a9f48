"""Asking Kafka about our topics, making them, and reading a stretch of one. It needs only rights on those topics."""

import time
from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self, get_args

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition
from kafka.admin import ConfigResource, OffsetSpec
from kafka.errors import (
    InvalidConfigurationError,
    KafkaError,
    KafkaTimeoutError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    TopicAuthorizationFailedError,
)

from ...schemas.errors import ServiceError
from ...schemas.settings import KafkaSettings
from .topics import CONNECT_TIMEOUT_MS, InputTopic, KafkaRecord, Topic, client_options, topic_name, unreachable

Place = tuple[str, int]  # a topic's name, and a partition
_SMALLER_LIMIT_BYTES = 8 * 2**20  # for a host that refuses ours
_REQUEST_TIMEOUT_MS, _SILENCE_S = 10_000, 10.0


class TopicInfo(NamedTuple):
    name: str
    id: str  # changes if it is made anew
    places: list[Place]


class Cluster:
    """Its methods raise KafkaError while Kafka does not answer."""

    def __init__(self, brokers: str, settings: KafkaSettings) -> None:
        self.brokers, self.settings, self.options = brokers, settings, client_options(brokers, settings)
        try:
            self._admin = KafkaAdminClient(
                **self.options, bootstrap_timeout_ms=CONNECT_TIMEOUT_MS, request_timeout_ms=_REQUEST_TIMEOUT_MS
            )
        except KafkaError as error:
            raise unreachable(brokers, error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._admin.close()

    def describe(self, topics: Iterable[Topic]) -> dict[Topic, TopicInfo]:
        """Those that exist."""
        wanted, found = {topic_name(self.settings, topic): topic for topic in topics}, {}
        for one in self._admin.describe_topics(list(wanted)):
            if one["error_code"] == TopicAuthorizationFailedError.errno:
                raise no_rights(one["name"])
            if not one["error_code"] and one["partitions"]:
                places = sorted((one["name"], partition["partition_index"]) for partition in one["partitions"])
                found[wanted[one["name"]]] = TopicInfo(one["name"], str(one.get("topic_id")), places)
        return found

    def create(self, topics: Iterable[Topic]) -> None:
        """Those that are missing. Several programs may do this at once."""
        topics = list(topics)
        try:
            present = self.describe(topics)
            for topic in topics:
                if topic not in present:
                    self._create(topic)
        except KafkaError as error:
            raise ServiceError(
                f"Kafka at {self.brokers} would not make the topics ({error}). Have its administrator make them, "
                "or check [kafka] replication_factor and your rights."
            ) from None

    def configs(self, topics: Iterable[Topic]) -> dict[Topic, dict[str, str]]:
        """A topic's are empty if we may not see them."""
        names = {topic: topic_name(self.settings, topic) for topic in topics}
        asked = [ConfigResource("TOPIC", name) for name in names.values()]
        found = self._admin.describe_configs(asked, config_filter="all").get("topic", {})
        return {topic: {key: one["value"] for key, one in found.get(name, {}).items()} for topic, name in names.items()}

    def first_offsets(self, places: Iterable[Place]) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.EARLIEST)

    def end_offsets(self, places: Iterable[Place]) -> dict[Place, int]:
        """They stop short of an open transaction."""
        return self._offsets(places, OffsetSpec.LATEST)

    def read(self, spans: Mapping[Place, range]) -> Generator[KafkaRecord, None, None]:
        """What is left of these offsets."""
        consumer = new_consumer(self.options)
        try:
            for place, first in self.first_offsets(spans).items():
                consumer.assign([partition := TopicPartition(*place)])
                consumer.seek(partition, max(first, spans[place].start))
                yield from _read_to(consumer, partition, spans[place].stop)
        finally:
            consumer.close()

    def _offsets(self, places: Iterable[Place], which: Any) -> dict[Place, int]:
        asked = {TopicPartition(*place): which for place in places}
        found = self._admin.list_partition_offsets(asked, "read_committed") if asked else {}
        return {(place.topic, place.partition): one.offset for place, one in found.items()}

    def _create(self, topic: Topic) -> None:
        settings, name = self.settings, topic_name(self.settings, topic)
        options = {
            "num_partitions": settings.input_partitions
            if topic in get_args(InputTopic)
            else settings.output_partitions,
            "replication_factor": settings.replication_factor or -1,
        }
        policy = {"cleanup.policy": "compact"} if topic == "catalog" else {}
        limits = sorted({settings.max_message_bytes, min(settings.max_message_bytes, _SMALLER_LIMIT_BYTES)})
        for limit in (*reversed(limits), None):
            configs = policy | ({"max.message.bytes": str(limit)} if limit else {})
            try:
                self._admin.create_topics({name: options | {"configs": configs}}, wait_for_metadata=True)
            except TopicAlreadyExistsError:
                self._admin.wait_for_topics([name])
            except (PolicyViolationError, InvalidConfigurationError):
                if limit:
                    continue
                raise
            return


def new_consumer(options: Mapping[str, Any]) -> Any:
    """In no group. It makes no topic, and passes over aborted transactions."""
    return KafkaConsumer(
        **options,
        auto_offset_reset="earliest",
        fetch_max_wait_ms=100,
        allow_auto_create_topics=False,
        isolation_level="read_committed",
    )


def no_rights(topic: str) -> ServiceError:
    return ServiceError(f"Kafka gives you no right to {topic}. Ask for those that docs/operations.md lists.")


def _read_to(consumer: Any, partition: Any, stop: int) -> Iterator[KafkaRecord]:
    heard_s = time.monotonic()
    while consumer.position(partition) < stop:
        for got in consumer.poll(200).get(partition, ()):
            if got.offset < stop:
                yield KafkaRecord(got.topic, got.partition, got.offset, got.timestamp / 1000, got.key, got.value)
            heard_s = time.monotonic()
        if consumer.position(partition) >= (consumer.highwater(partition) or stop):
            return
        if time.monotonic() > heard_s + _SILENCE_S:
            raise KafkaTimeoutError(f"{partition.topic} cannot be read")
