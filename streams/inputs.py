"""Whatever is offered to the ledger, with where it came from and the mark that it leaves once done."""

import hashlib
from typing import TYPE_CHECKING, NamedTuple

from ..schemas import Frame, InputError, Reject
from ..schemas.formats.messages import AnyCommand, decode_command, decode_frame
from ..schemas.formats.passes import SIGHTINGS, content_of
from ..schemas.formats.remarks import Unused, warn_once
from ..schemas.formats.text import decode
from .kafka.topics import KafkaRecord

if TYPE_CHECKING:
    from ..processors.imaging.reduction import ReducedImage
    from .store.refusals import Refusal

_EXCERPT_BYTES, _MOST_KEYS_NAMED = 1000, 1000
_keys_named: set[tuple[str | None, str]] = set()


class Provenance(NamedTuple):
    """A place in a file, or a Kafka message."""

    source: str
    mark: str | None = None  # of a message, which may be delivered again
    topic: str | None = None
    partition: int | None = None
    offset: int | None = None
    key: str | None = None
    excerpt: str | None = None
    retry_of: "Refusal | None" = None


class Gap(NamedTuple):
    """Offsets that a consumer has passed with no message. Those that had not expired were of transactions."""

    next_offset: int
    expired: int


class Stale(NamedTuple):
    """Tracks that the catalog topic may have wrong."""

    track_ids: list[str]


class Input(NamedTuple):
    provenance: Provenance
    content: Frame | AnyCommand | Gap | Stale | InputError
    faults: tuple[str, ...] = ()  # of the observations left out of a frame
    reduced: "ReducedImage | None" = None  # of an image, whose frame has no observations yet
    unknown_keys: tuple[str, ...] = ()  # of a message that is used without them

    def reject(self, reason: str, *, whole: bool = True) -> Reject:
        provenance = self.provenance
        return Reject(
            scope="message" if whole else "observation",
            reason=reason,
            source=provenance.source,
            topic=provenance.topic,
            partition=provenance.partition,
            offset=provenance.offset,
            sensor_id=self.content.sensor_id if isinstance(self.content, Frame) else provenance.key,
            excerpt=provenance.excerpt if whole else None,
        )


def frame_mark(frame: Frame, withdrawals: int = 0) -> str:
    """A sensor's frames get new marks with each of its withdrawals."""
    return _mark(f"{len(frame.sensor_id)} {frame.sensor_id} {frame.frame_id}".encode(), withdrawals)


def observation_marks(frame: Frame, withdrawals: int = 0) -> list[str]:
    """A pass that has grown in its file makes another frame, so each of its observations is marked too."""
    if not frame.frame_id.startswith(SIGHTINGS):
        return []
    return [_mark(frame.sensor_id.encode() + content_of(one), withdrawals) for one in frame.observations]


def partition_name(topic: str | None, partition: int | None) -> str:
    return f"{topic}, partition {partition}"


def provenance_of(message: KafkaRecord) -> Provenance:
    topic, partition, offset, timestamp_s, key, value = message
    value = value or b""
    source = f"{partition_name(topic, partition)}, offset {offset}"
    # A topic that is made anew counts its offsets from zero again, so the place alone would not do.
    mark = _mark(f"{source} {timestamp_s} ".encode() + value)
    name = key[:200].decode(errors="replace") if key else None
    return Provenance(source, mark, topic, partition, offset, name, decode(value[:_EXCERPT_BYTES]))


def input_from(message: KafkaRecord, *, is_frame: bool, provenance: Provenance | None = None) -> Input:
    provenance, value = provenance or provenance_of(message), message.value or b""
    unknown: list[str] = []
    try:
        content, faults = (
            decode_frame(value, provenance.key, unknown) if is_frame else (decode_command(value, unknown), [])
        )
    except InputError as error:
        return Input(provenance, error)
    _warn_of_new_keys(provenance, unknown)
    return Input(provenance, content, tuple(faults), unknown_keys=tuple(unknown))


def _warn_of_new_keys(provenance: Provenance, keys: list[str]) -> None:
    """Once for each topic and key, since a sender repeats its keys in every message."""
    new = [key for key in keys if (provenance.topic, key) not in _keys_named][: _MOST_KEYS_NAMED - len(_keys_named)]
    _keys_named.update((provenance.topic, key) for key in new)
    warn_once(provenance.source, (Unused("key", key) for key in new))


def _mark(identity: bytes, salt: int = 0) -> str:
    return hashlib.blake2b(identity, digest_size=12, salt=salt.to_bytes(8, "little")).hexdigest()
