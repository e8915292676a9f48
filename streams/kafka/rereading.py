"""Input that a consumer did not bring: offsets that it passed over, and rejected messages to be tried again."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from itertools import groupby

from ...schemas import InputError
from ..inputs import Gap, Input, Provenance, partition_name, provenance_of
from ..store.refusals import Refusal
from .cluster import Cluster, Place
from .topics import KafkaRecord

_GONE = "Kafka no longer holds this rejected message, so it cannot be tried again. Send it again."
_NEAR_OFFSETS = 1000  # messages nearer than this are read in one sweep


def gaps_before(cluster: Cluster, group: str, reached: Mapping[Place, int], known: Mapping[str, int]) -> list[Input]:
    """Wherever a consumer has `reached` further than the offset that Redis knows as the next."""
    behind = {place: known.get(partition_name(*place), 0) for place in reached}
    gaps = []
    for place, first in cluster.first_offsets(place for place in reached if reached[place] > behind[place]).items():
        source = f"{partition_name(*place)}, offset {behind[place]}"
        gap = Gap(reached[place], max(min(first, reached[place]) - behind[place], 0))
        gaps.append(Input(Provenance(source, f"{group} {source}", *place, behind[place]), gap))
    return gaps


def read_again(
    cluster: Cluster, refusals: Sequence[Refusal], attempt: str
) -> Iterator[tuple[Provenance, KafkaRecord | InputError]]:
    """Each with a mark for this `attempt`, so that it is tried once however many workers offer it."""
    for place, sweep in _sweeps(refusals):
        waiting = {one.mark: one for one in sweep}
        with closing(cluster.read({place: range(sweep[0].offset, sweep[-1].offset + 1)})) as messages:
            offsets = {one.offset for one in sweep}
            for message in (message for message in messages if message.offset in offsets):
                provenance = provenance_of(message)
                if refusal := waiting.pop(provenance.mark or "", None):
                    yield provenance._replace(mark=f"{refusal.mark} {attempt}", retry_of=refusal), message
        for one in waiting.values():
            source = f"{partition_name(*place)}, offset {one.offset}"
            yield Provenance(source, f"{one.mark} {attempt}", key=one.sensor_id, retry_of=one), InputError(_GONE)


def _sweeps(refusals: Sequence[Refusal]) -> Iterator[tuple[Place, list[Refusal]]]:
    for (topic, partition, _), sweep in groupby(refusals, lambda one: (*one[:2], one.offset // _NEAR_OFFSETS)):
        yield (topic, partition), list(sweep)
