"""A batch of inputs run through the tracker, and what came of it. Nothing here is stored yet."""

import zlib
from collections import Counter
from collections.abc import Sequence
from datetime import datetime

import msgspec
import numpy as np

from ...processors.astro.constants import DAY_S
from ...processors.astro.timescales import to_datetime, to_seconds
from ...processors.catalog.entries import check_entry
from ...processors.catalog.outcomes import Outcome
from ...processors.tracker import Tracker
from ...schemas import (
    CatalogEntry,
    Deletion,
    Event,
    Frame,
    ImageResult,
    InputError,
    Reject,
    Republish,
    Retry,
    SpawnAlert,
    TrackState,
)
from ...schemas.formats.histories import entry_epoch
from ..inputs import Gap, Input, Stale, partition_name
from .marks import FrameMarks
from .outbox import Output
from .refusals import Refusal, description_of

_encode = msgspec.json.Encoder().encode


class TrackerFailure(Exception):
    """A fault of ours, which may have left the catalog in memory half changed."""

    def __init__(self, positions: list[int]) -> None:
        self.positions = positions  # of the inputs in hand


class Batch:
    def __init__(self, tracker: Tracker, done: dict[str, float], horizon_s: float, now: datetime) -> None:
        self._tracker, self._done, self._horizon_s, self._now = tracker, done, horizon_s, now
        self._entries: dict[int, CatalogEntry] = {}  # a run of entries is loaded as one
        self._image_results: dict[Outcome, ImageResult] = {}
        self.frame_marks: dict[str, float] = {}
        self.message_marks: set[str] = set()
        self.offsets: dict[str, int] = {}
        self.outcomes: list[Outcome] = []
        self.events: list[Event] = []
        self.rejects: list[Reject] = []
        self.refused: list[Refusal] = []
        self.retried: list[Refusal] = []
        self.requests: list[Retry | Republish] = []
        self.republished: list[str] = []
        self.entries = Counter[str]()  # added, refreshed and ignored
        self.commands = self.repeated = self.with_unknown_keys = self.expired = 0

    def run(self, inputs: Sequence[Input]) -> None:
        for position, item in enumerate(inputs):
            if item.provenance.offset is not None:
                partition = partition_name(item.provenance.topic, item.provenance.partition)
                reached = item.content.next_offset if isinstance(item.content, Gap) else item.provenance.offset + 1
                self.offsets[partition] = max(self.offsets.get(partition, 0), reached)
            if item.provenance.mark in self._done:
                continue
            self.with_unknown_keys += bool(item.unknown_keys)
            self.retried += filter(None, [item.provenance.retry_of])
            # A provider's entry is compared with the catalog as it then stands, whatever comes after it.
            if not isinstance(item.content, CatalogEntry) or self._entries_end_unnumbered():
                self._load_entries()
            try:
                self._take(position, item)
            except InputError as error:
                self._refuse(item, str(error))
            except Exception as error:
                raise TrackerFailure([position]) from error
            if item.provenance.mark is not None:
                self._done[item.provenance.mark] = 0.0
                self.message_marks.add(item.provenance.mark)
        self._load_entries()

    def followed_by(self, later: "Batch") -> "Batch":
        """One account of two batches that were committed in turn."""
        for name in (
            "outcomes",
            "events",
            "rejects",
            "entries",
            "commands",
            "repeated",
            "with_unknown_keys",
            "expired",
        ):
            setattr(self, name, getattr(self, name) + getattr(later, name))
        return self

    def counts(self) -> Counter[str]:
        whole = sum(reject.scope == "message" for reject in self.rejects)
        return Counter(
            **{f"entries_{fate}": count for fate, count in self.entries.items()},
            expired=self.expired,
            frames=len(self.outcomes),
            observations=sum(len(outcome.track_ids) for outcome in self.outcomes),
            commands=self.commands,
            rejected=whole,
            rejected_observations=len(self.rejects) - whole,
            repeated=self.repeated,
            with_unknown_keys=self.with_unknown_keys,
            events=len(self.events),
        )

    def outputs(self, *, with_states: bool) -> list[Output]:
        """A track's state comes before its events, so that a subscriber who looks it up finds it."""
        catalog = self._tracker.catalog
        again = {name: catalog.find(name) for name in self.republished}
        rows = np.flatnonzero(catalog.changed) if with_states else np.empty(0, np.int64)
        rows = np.union1d(rows, np.array([row for row in again.values() if row is not None], np.int64))
        results = [self._image_results.get(outcome) or outcome.result() for outcome in self.outcomes]
        return [
            *(_state_output(state, state.track_id in again) for state in self._tracker.states(rows)),
            *(Output("catalog", name, None) for name, row in again.items() if row is None),
            *(Output("events", event.track_id, _encode(event)) for event in self.events),
            *(Output("associations", result.sensor_id, _encode(result)) for result in results),
            *(Output("rejects", reject.sensor_id, _encode(reject)) for reject in self.rejects),
        ]

    def _take(self, position: int, item: Input) -> None:
        match item.content:
            case Frame() as frame:
                return self._observe(frame, item)
            case Gap() as gap:
                return self._report(gap, item)
            case Stale(track_ids):
                return self.republished.extend(track_ids)
            case InputError() as error:
                raise error
            case CatalogEntry() as entry:
                check_entry(entry)
                self._check_date(entry.track_id, entry_epoch(entry))
                self._entries[position] = entry
            case Deletion() as deletion:
                self._check_date(deletion.track_id, deletion.time or self._now)
                self.events += self._tracker.withdraw(deletion)
            case SpawnAlert() as alert:
                self._tracker.watch(alert)
            case Retry() | Republish() as request:
                self.requests.append(request)
            case correction:
                self.events += self._tracker.correct(correction)
        self.commands += 1
        return None

    def _check_date(self, track_id: str, time: datetime) -> None:
        """One that is far in the future would outrank every right entry until then."""
        settings, catalog = self._tracker.settings.orbits, self._tracker.catalog
        if (time - self._now).total_seconds() <= settings.max_entry_lead_days * DAY_S:
            return
        # A simulation may be of the future. An empty catalog cannot say, and is given the benefit of the doubt.
        epochs_s = catalog.orbits["epoch_s"][catalog.tracks["version"] > 0]
        usual_s = (
            float(np.median(epochs_s)) if len(epochs_s) else to_seconds(self._now) + settings.max_lead_days * DAY_S
        )
        if to_seconds(time) > max(usual_s, catalog.newest_frame_s() or usual_s) + settings.max_entry_lead_days * DAY_S:
            raise InputError(
                f"the date of {track_id}, {time:%Y-%m-%d}, is far in the future. "
                "Correct it, or raise [orbits] max_entry_lead_days."
            )

    def _report(self, gap: Gap, item: Input) -> None:
        if gap.expired:
            self.expired += gap.expired
            reason = f"{gap.expired:,} offsets from this one expired in Kafka before a worker read them."
            self.rejects.append(item.reject(f"{reason} Send that input again, and raise the topic's retention."))

    def _refuse(self, item: Input, reason: str) -> None:
        """A frame or an image is remembered, for a retry. One that fails again in the same way is not news."""
        reject, origin, code = item.reject(reason), item.provenance, zlib.crc32(reason.encode())
        if not (origin.retry_of and origin.retry_of.reason == code):
            self.rejects.append(reject)
        if not origin.topic or not origin.mark or origin.partition is None or origin.offset is None:
            return
        if isinstance(item.content, Frame) or (
            isinstance(item.content, InputError) and origin.topic.endswith(".images")
        ):
            described = description_of(reject.sensor_id, self._tracker.sensors)
            place = origin.topic, origin.partition, origin.offset, origin.mark.split()[0]
            self.refused.append(Refusal(*place, reject.sensor_id, described, code))

    def _observe(self, frame: Frame, item: Input) -> None:
        marks, time_s = FrameMarks(self._tracker.catalog, frame, self._done), to_seconds(frame.time)
        old = marks.observations_done()
        if marks.frame_is_done() or 0 < len(old) == len(frame.observations):
            self.repeated += 1
            return
        if old:
            fresh = [one for index, one in enumerate(frame.observations) if index not in old]
            frame = msgspec.structs.replace(frame, observations=fresh)
        self._tracker.check(frame)
        if time_s <= self._horizon_s:
            raise InputError(
                f"frame {frame.frame_id} is not after {to_datetime(self._horizon_s):%Y-%m-%dT%H:%M:%SZ}, and older "
                "frames' ids are forgotten, so it could count twice. Raise [store] remembered_inputs to keep more."
            )
        outcome = self._tracker.observe(frame) if item.reduced is None else self._observe_image(frame, item)
        own_marks = [mark for index, mark in enumerate(marks.of_observations) if index not in old]
        self._done |= dict.fromkeys([marks.of_frame, *own_marks], time_s)
        self.message_marks.update(own_marks)
        self.frame_marks[marks.of_frame] = time_s
        self.outcomes.append(outcome)
        self.events += outcome.events
        self.rejects += [item.reject(fault, whole=False) for fault in item.faults]

    def _observe_image(self, frame: Frame, item: Input) -> Outcome:
        assert item.reduced is not None
        outcome, result = self._tracker.observe_image(item.reduced, frame, item.provenance.source)
        self._image_results[outcome] = result
        return outcome

    def _entries_end_unnumbered(self) -> bool:
        return bool(self._entries) and not next(reversed(self._entries.values())).track_id.isdecimal()

    def _load_entries(self) -> None:
        if self._entries:
            try:
                loaded = self._tracker.load_counted(list(self._entries.values()))
            except Exception as error:
                raise TrackerFailure(list(self._entries)) from error
            self.events += loaded.events
            self.entries += loaded.counts
            self._entries.clear()


def _state_output(state: TrackState, again: bool) -> Output:
    if state.status in ("deleted", "merged"):
        return Output("catalog", state.track_id, None, state.version)
    return Output("catalog", state.track_id, _encode(state), state.version if again else None)
