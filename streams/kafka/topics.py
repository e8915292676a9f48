"""The topics' names, and what every client needs to reach them."""

import re
from typing import Any, Literal, NamedTuple, get_args

from ...schemas.errors import InputError, ServiceError
from ...schemas.settings import KafkaSettings
from ..store.outbox import OutputTopic
from .security import security_options

InputTopic = Literal["frames", "images", "commands"]
Topic = InputTopic | OutputTopic
TOPICS: tuple[Topic, ...] = (*get_args(InputTopic), *get_args(OutputTopic))
LARGEST_MESSAGE_BYTES = 64 * 2**20
CONNECT_TIMEOUT_MS = 10_000


class KafkaRecord(NamedTuple):
    topic: str
    partition: int
    offset: int
    timestamp_s: float
    key: bytes | None
    value: bytes | None


def topic_name(settings: KafkaSettings, topic: Topic) -> str:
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
