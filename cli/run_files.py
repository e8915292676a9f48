"""The files that `track` writes, from the outbox: the same messages that `serve` would publish."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from ..processors.catalog.states import track_states
from ..processors.tracker import Tracker
from ..schemas import Event, Frame, FrameResult, ImageResult, Reject, SensorEstimate, TrackState
from ..schemas.formats.tables import (
    write_associations,
    write_json_lines,
    write_rejects,
    write_sensor_estimates,
    write_tracks,
)
from ..schemas.images import decode_result
from ..streams.store.outbox import Outbox, OutboxEntry


@dataclass
class RunRecord:
    sensors: list[SensorEstimate]
    frames: list[Frame]  # as read; those made of images are added
    warnings: list[str]  # of the readers
    tracks: list[TrackState] = field(default_factory=list)  # those that a report may name
    results: list[FrameResult] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)


def read_outbox(outbox: Outbox, record: RunRecord) -> list[OutboxEntry]:
    entries: list[OutboxEntry] = []
    while found := outbox.entries(16, after=entries[-1].id if entries else b"0"):
        entries += found
    for topic, _, value, _ in (output for entry in entries for output in entry.outputs):
        if value and topic == "associations":
            record.results.append(result := decode_result(value))
            if isinstance(result, ImageResult):
                seen = [one for detected in result.detections for one in detected.observations]
                record.frames.append(
                    Frame(frame_id=result.frame_id, sensor_id=result.sensor_id, time=result.time, observations=seen)
                )
        elif value and topic == "events":
            record.events.append(msgspec.json.decode(value, type=Event))
        elif value and topic == "rejects":
            record.rejects.append(msgspec.json.decode(value, type=Reject))
    return entries


def write_catalog(record: RunRecord, tracker: Tracker, folder: Path) -> None:
    """A few states at a time, since all of them would take more memory than the catalog."""
    named = {event.track_id for event in record.events}

    def states() -> Iterator[TrackState]:
        for state in track_states(tracker.catalog, tracker.motion, tracker.catalog.rows()):
            if state.detections or state.reentry_time or state.track_id in named:
                record.tracks.append(state)
            yield state

    write_tracks(states(), folder / "tracks.csv")


def write_run(record: RunRecord, folder: Path) -> None:
    write_associations(record.results, folder / "associations.csv")
    write_sensor_estimates(record.sensors, folder / "sensors.csv")
    write_json_lines(record.events, folder / "events.jsonl")
    write_rejects(record.rejects, folder / "rejects.csv")
