"""The rejected frames and images that a later try might take, by their places in Kafka."""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from ...schemas.sensors import Sensors

REFUSALS_KEPT = 100_000


class Refusal(NamedTuple):
    topic: str
    partition: int
    offset: int
    mark: str
    sensor_id: str | None
    description: int  # of its sensor then, as a hash
    reason: int  # a hash too

    def packed(self) -> str:
        return msgspec.json.encode(self).decode()


def description_of(sensor_id: str | None, sensors: Sensors) -> int:
    """Of all the sensors, for a message that names none."""
    return zlib.crc32(msgspec.json.encode(sorted(sensors.items()) if sensor_id is None else sensors.get(sensor_id)))


class Refusals:
    def __init__(self, redis: Any, key: Mapping[str, str]) -> None:
        self._redis, self._key = redis, key

    def all(self) -> list[Refusal]:
        """In the order of their partitions."""
        held = self._redis.zrange(self._key["refused"], 0, -1)
        return sorted((msgspec.json.decode(one, type=Refusal) for one in held), key=lambda one: one[:3])

    def requests(self) -> dict[str, str | None]:
        """The retries that have been asked for, each with its sensor if it has one."""
        return {name.decode(): one.decode() or None for name, one in self._redis.hgetall(self._key["retries"]).items()}

    def answered(self, request: str) -> None:
        self._redis.hdel(self._key["retries"], request)
