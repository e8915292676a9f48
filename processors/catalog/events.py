"""Numbering and describing the changes in a track's life."""

import hashlib
import math
from datetime import datetime
from typing import NamedTuple

from ...schemas import Event, Evidence
from ...schemas.outputs import EventType
from .tables import DELETED, TENTATIVE, VALIDATED, Catalog, TrackIdentity


class Cause(NamedTuple):
    """The input behind an event."""

    time: datetime
    sensor_id: str | None = None
    frame_id: str | None = None
    reason: str | None = None


def next_event(catalog: Catalog, row: int, kind: EventType, cause: Cause) -> Event:
    catalog.tracks["sequence"][row] += 1
    track, track_id = catalog.tracks[row], catalog.ids[row]
    sequence, log_odds = int(track["sequence"]), float(track["log_odds"])
    # The cause keeps apart the events of two catalogs that share a topic.
    digest = hashlib.blake2b(f"{cause.time.isoformat()} {cause.sensor_id} {cause.frame_id}".encode(), digest_size=4)
    return Event(
        event_id=f"{track_id}-{sequence}-{digest.hexdigest()}",
        type=kind,
        track_id=track_id,
        sequence=sequence,
        time=cause.time,
        probability_valid=round(1 / (1 + math.exp(-log_odds)), 6),
        evidence=Evidence(
            round(log_odds, 3),
            int(track["detections"]),
            int(track["misses"]),
            cause.sensor_id,
            cause.frame_id,
            cause.reason,
        ),
    )


def first_event(catalog: Catalog, row: int, cause: Cause) -> Event:
    """Of a track that observations have made. If they were withdrawn and sent again, its id has been used before."""
    track = catalog.tracks[row]
    catalog.identities[row] = TrackIdentity()
    catalog.forget_looks(row)
    track["deleted_by_command"] = 0
    return next_event(catalog, row, "restored" if track["sequence"] else "created", cause)


def corrected_events(catalog: Catalog, row: int, before: int, cause: Cause) -> list[Event]:
    """A correction always leaves an event. If no change of status gives one, it restates the status."""
    restating: dict[int, EventType] = {TENTATIVE: "restored", VALIDATED: "validated", DELETED: "deleted"}
    kind = restating.get(int(catalog.tracks["status"][row]))
    return status_events(catalog, row, before, cause) or ([next_event(catalog, row, kind, cause)] if kind else [])


def status_events(catalog: Catalog, row: int, before: int, cause: Cause) -> list[Event]:
    """For a track whose status has just been set."""
    status = catalog.tracks["status"][row]
    kinds: list[EventType] = ["restored"] if before == DELETED else []
    if status != TENTATIVE:
        kinds.append("deleted" if status == DELETED else "validated")
    return [next_event(catalog, row, kind, cause) for kind in kinds] if status != before else []
