"""Keeping the catalog topic equal to Redis.

Redis knows the offset up to which the topic holds just what the outbox did. Whatever lies beyond it was written
twice, or late by a relay that had lost its lease, or by a stranger. The tracks that it names are published again.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

import msgspec

from ..store.redis_store import Store
from .cluster import Cluster

_RECORDS_A_LEASE = 2000

_log = logging.getLogger(__name__)


class _Versioned(msgspec.Struct):
    version: int


def reconcile(cluster: Cluster, store: Store, keep_lease: Callable[[], object]) -> None:
    """For the relay that holds the lease, between its sends."""
    state, topic = store.topics.mirror_state(), cluster.describe(["catalog"]).get("catalog")
    if topic is None:
        return
    ends = cluster.end_offsets(topic.places)
    spans = {place: range(state.published.get(place[1], 0), end) for place, end in ends.items()}
    whole = bool(state.republish or state.restored) or any(span.start > span.stop for span in spans.values())
    if whole:
        spans = {place: range(end) for place, end in ends.items()}
    elif not any(spans.values()):
        return

    track_ids, highest = set[str](), 0
    for count, message in enumerate(cluster.read({place: span for place, span in spans.items() if span})):
        if message.key:
            track_ids.add(message.key.decode(errors="replace"))
        if message.value and state.restored:
            with suppress(msgspec.DecodeError, UnicodeError):
                highest = max(highest, msgspec.json.decode(message.value, type=_Versioned).version)
        if not count % _RECORDS_A_LEASE:
            keep_lease()
    if state.restored:
        store.topics.raise_versions(highest)
    if whole:
        track_ids |= store.topics.track_ids()
        _log.info("Publishing the whole catalog again, with tombstones: %d keys.", len(track_ids))
    store.topics.mark_stale(track_ids, state, {partition: end for (_, partition), end in ends.items()})
