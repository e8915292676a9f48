"""A worker's watch on its topics: whether Kafka answers, whether they are the same ones, and how they are set up."""

import asyncio
import logging
import time
from typing import get_args

from kafka.errors import KafkaError

from ...schemas.errors import ServiceError
from ..store.connection import PASSING_FAULTS
from ..store.redis_store import Store
from .cluster import Cluster, Place
from .topics import TOPICS, InputTopic, Topic, topic_name

LOOK_S = 2.0
_SILENT_S = 6.0
_MISSING_S = 20.0  # for which an administrator may be making a deleted topic again
_DAY_MS = 86_400_000

_log = logging.getLogger(__name__)


class TopicMonitor:
    def __init__(self, cluster: Cluster, store: Store) -> None:
        self._cluster, self._store = cluster, store
        self._answered_s = self._whole_s = time.monotonic()
        self._fault: str | None = None
        self._checked: set[str] = set()
        self.ends: dict[Place, int] = {}  # of the input

    def problem(self) -> str | None:
        return "Kafka does not answer" if time.monotonic() > self._answered_s + _SILENT_S else self._fault

    async def run(self) -> None:
        while True:
            await asyncio.sleep(LOOK_S)
            try:
                await asyncio.to_thread(self.look)
            except ServiceError as error:
                self._answered_s, self._fault = time.monotonic(), str(error)
            except (KafkaError, *PASSING_FAULTS) as error:
                _log.debug("The topics could not be checked: %r", error)

    def look(self) -> None:
        found = self._cluster.describe(TOPICS)
        self._answered_s = time.monotonic()
        if missing := [topic_name(self._cluster.settings, topic) for topic in TOPICS if topic not in found]:
            self._fault = f"Kafka has no topic {missing[0]}"
            if self._answered_s > self._whole_s + _MISSING_S:
                self._cluster.create(TOPICS)
            return
        self._whole_s, self._fault = self._answered_s, None
        inputs = [place for topic in get_args(InputTopic) for place in found[topic].places]
        ends = self._cluster.end_offsets([*inputs, *found["catalog"].places])
        self.ends = {place: ends[place] for place in inputs}
        roles = [
            (one.name, "input" if topic in get_args(InputTopic) else topic, one.id) for topic, one in found.items()
        ]
        empty = not any(ends[place] for place in found["catalog"].places)
        for name in self._store.topics.note(roles, catalog_is_empty=empty):
            _log.warning("Topic %s has been made anew. What it held and nobody had read is lost.", name)
        if new := [topic for topic, one in found.items() if one.name + one.id not in self._checked]:
            for topic, configs in self._cluster.configs(new).items():
                if fault := _misconfiguration(topic, configs):
                    _log.warning("Topic %s %s", found[topic].name, fault)
            self._checked = {one.name + one.id for one in found.values()}


def _misconfiguration(topic: Topic, configs: dict[str, str]) -> str | None:
    if not configs:
        return "does not show its settings, so they are not checked. Allow DescribeConfigs on it."
    policy = configs.get("cleanup.policy") or "delete"
    if topic == "catalog" and policy != "compact":
        return f"has cleanup.policy={policy}, so tracks that seldom change expire from it. Set it to compact."
    if topic != "catalog" and "compact" in policy:
        return "is compacted, so it keeps only the last message of each key. Set cleanup.policy=delete."
    if topic in get_args(InputTopic) and 0 <= int(configs.get("retention.ms") or -1) < _DAY_MS:
        return "keeps input for under a day, so a longer outage loses some. Raise retention.ms."
    return None
