"""A batch of inputs run through the tracker, and what came of it. Nothing here is stored yet."""

from collections import Counter
from collections.abc import Sequence

import msgspec
import numpy as np

from ...processors.astro.timescales import to_datetime, to_seconds
from ...processors.catalog.entries import check_entry
from ...processors.catalog.outcomes import Outcome
from ...processors.tracker import Tracker
from ...schemas import CatalogEntry, Deletion, Event, Frame, ImageResult, InputError, Reject, SpawnAlert
from ..inputs import Input, frame_mark, observation_marks, partition_name
from .outbox import Output

_encode = msgspec.json.Encoder().encode


class TrackerFailure(Exception):
    """A fault of ours, which may have left the catalog in memory half changed."""

    def __init__(self, positions: list[int]) -> None:
        self.positions = positions  # of the inputs in hand


class Batch:
    def __init__(self, tracker: Tracker, done: set[str], horizon_s: float) -> None:
        self._tracker, self._done, self._horizon_s = tracker, done, horizon_s
        self._entries: dict[int, CatalogEntry] = {}  # a run of entries is loaded as one
        self._image_results: dict[Outcome, ImageResult] = {}
        self.frame_marks: dict[str, float] = {}
        self.message_marks: set[str] = set()
        self.offsets: dict[str, int] = {}
        self.outcomes: list[Outcome] = []
        self.events: list[Event] = []
        self.rejects: list[Reject] = []
        self.commands = self.repeated = self.with_unknown_keys = 0

    def run(self, inputs: Sequence[Input]) -> None:
        for position, item in enumerate(inputs):
            if item.provenance.offset is not None:
                partition = partition_name(item.provenance.topic, item.provenance.partition)
                self.offsets[partition] = max(self.offsets.get(partition, 0), item.provenance.offset + 1)
            if item.provenance.mark in self._done:
                continue
            self.with_unknown_keys += bool(item.unknown_keys)
            # A provider's entry is compared with the catalog as it then stands, whatever comes after it.
            if not isinstance(item.content, CatalogEntry) or self._entries_end_unnumbered():
                self._load_entries()
            try:
                self._take(position, item)
            except InputError as error:
                self.rejects.append(item.reject(str(error)))
            except Exception as error:
                raise TrackerFailure([position]) from error
            if item.provenance.mark is not None:
                self._done.add(item.provenance.mark)
                self.message_marks.add(item.provenance.mark)
        self._load_entries()

    def followed_by(self, later: "Batch") -> "Batch":
        """One account of two batches that were committed in turn."""
        for name in ("outcomes", "events", "rejects", "commands", "repeated", "with_unknown_keys"):
            setattr(self, name, getattr(self, name) + getattr(later, name))
        return self

    def counts(self) -> Counter[str]:
        whole = sum(reject.scope == "message" for reject in self.rejects)
        return Counter(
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
        rows = np.flatnonzero(self._tracker.catalog.changed) if with_states else np.empty(0, np.int64)
        results = [self._image_results.get(outcome) or outcome.result() for outcome in self.outcomes]
        return [
            *(
                Output("catalog", state.track_id, None if state.status in ("deleted", "merged") else _encode(state))
                for state in self._tracker.states(rows)
            ),
            *(Output("events", event.track_id, _encode(event)) for event in self.events),
            *(Output("associations", result.sensor_id, _encode(result)) for result in results),
            *(Output("rejects", reject.sensor_id, _encode(reject)) for reject in self.rejects),
        ]

    def _take(self, position: int, item: Input) -> None:
        match item.content:
            case Frame() as frame:
                self._observe(frame, item)
            case CatalogEntry() as entry:
                check_entry(entry)
                self._entries[position] = entry
                self.commands += 1
            case Deletion() as deletion:
                self.events += self._tracker.withdraw(deletion)
                self.commands += 1
            case SpawnAlert() as alert:
                self._tracker.watch(alert)
                self.commands += 1
            case InputError() as error:
                raise error

    def _observe(self, frame: Frame, item: Input) -> None:
        mark, time_s = frame_mark(frame), to_seconds(frame.time)
        own_marks = observation_marks(frame)
        if mark in self._done or (own_marks and self._done.issuperset(own_marks)):
            self.repeated += 1
            return
        if own_marks:
            fresh = [one for one, own in zip(frame.observations, own_marks, strict=True) if own not in self._done]
            frame = msgspec.structs.replace(frame, observations=fresh)
        self._tracker.check(frame)
        if time_s <= self._horizon_s:
            raise InputError(
                f"frame {frame.frame_id} is not after {to_datetime(self._horizon_s):%Y-%m-%dT%H:%M:%SZ}, and older "
                "frames' ids are forgotten, so it could count twice. Raise [store] remembered_inputs to keep more."
            )
        outcome = self._tracker.observe(frame) if item.reduced is None else self._observe_image(frame, item)
        self._done.update([mark, *own_marks])
        self.message_marks.update(own_marks)
        self.frame_marks[mark] = time_s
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
                self.events += self._tracker.load(list(self._entries.values()))
            except Exception as error:
                raise TrackerFailure(list(self._entries)) from error
            self._entries.clear()
