"""The topics' names, and making them."""

import re
from typing import Any, Literal, get_args

from kafka import KafkaAdminClient
from kafka.errors import KafkaError, TopicAlreadyExistsError

from ...schemas.errors import InputError, ServiceError
from ...schemas.settings import KafkaSettings
from ..store.outbox import OutputTopic
from .security import security_options

InputTopic = Literal["frames", "images", "commands"]
LARGEST_MESSAGE_BYTES = 64 * 2**20
CONNECT_TIMEOUT_MS = 10_000


def topic_name(settings: KafkaSettings, topic: InputTopic | OutputTopic) -> str:
    return f"{settings.prefix}.{topic}"


def broker_list(brokers: str) -> list[str]:
    """From HOST:PORT, or several of them with commas between."""
    listed = [broker.strip().removeprefix("kafka://") for broker in brokers.split(",")]
    for broker in listed:
        found = re.fullmatch(r"(\[[0-9a-fA-F:]+\]|[\w.-]+):(\d{1,5})", broker)
        if not found or int(found[2]) > 65535:
            raise InputError(f"--broker: {broker!r} is not an address. Write it as HOST:PORT, such as localhost:9092.")
    return listed


def client_options(brokers: str, settings: KafkaSettings) -> dict[str, Any]:
    return {"bootstrap_servers": broker_list(brokers), **security_options(settings)}


def unreachable(brokers: str, error: Exception) -> ServiceError:
    return ServiceError(
        f"cannot use Kafka at {brokers} ({type(error).__name__}). Start it, or correct --broker or the credentials."
    )


def create_topics(brokers: str, settings: KafkaSettings) -> None:
    """Those that are missing. Several programs may do this at once."""
    try:
        admin = KafkaAdminClient(**client_options(brokers, settings), bootstrap_timeout_ms=CONNECT_TIMEOUT_MS)
    except KafkaError as error:
        raise unreachable(brokers, error) from None
    try:
        present = set(admin.list_topics())
        for topic in (*get_args(InputTopic), *get_args(OutputTopic)):
            if topic_name(settings, topic) not in present:
                _create(admin, topic, settings)
    except KafkaError as error:
        raise ServiceError(
            f"Kafka at {brokers} would not make the topics ({error}). Check [kafka] replication_factor and your rights."
        ) from None
    finally:
        admin.close()


def _create(admin: Any, topic: InputTopic | OutputTopic, settings: KafkaSettings) -> None:
    configs = {"max.message.bytes": str(LARGEST_MESSAGE_BYTES)}
    if topic == "catalog":
        configs["cleanup.policy"] = "compact"
    options = {
        "num_partitions": settings.input_partitions if topic in get_args(InputTopic) else settings.output_partitions,
        "replication_factor": settings.replication_factor,
        "configs": configs,
    }
    try:
        admin.create_topics({topic_name(settings, topic): options}, wait_for_metadata=True)
    except TopicAlreadyExistsError:
        return
