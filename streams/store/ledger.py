"""The ledger: a tracker whose every change goes through Redis. `track`, `load` and `serve` all write through it."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime

from ...processors.tracker import Tracker
from ...schemas import Frame, InputError, Republish, Retry, Settings
from ...schemas.sensors import Sensors
from ..inputs import Input
from .batch import Batch, TrackerFailure
from .marks import marks_to_ask_for
from .records import TRACK_PREFIX, apply_records, changed_records, version_of
from .redis_store import Commit, Store

_CLASHES_BEFORE_TURN = 1
_TURN_POLL_S = 0.005
_MOST_OBSERVATIONS = 25_000  # in one commit: each changes some 10 kB, and Redis takes no request over 1 GB

_log = logging.getLogger(__name__)


class Ledger:
    """Its catalog in memory is a cache of the store's. Use it from one thread.

    `with_states` puts each changed track's state in the outbox, for the catalog topic. The `clock` serves only to
    refuse commands that are dated far in the future.
    """

    def __init__(
        self,
        store: Store,
        sensors: Sensors,
        settings: Settings,
        *,
        with_states: bool = True,
        finished: Callable[[str], None] = lambda stage: None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.store, self._with_states, self._finished, self._clock = store, with_states, finished, clock
        self.tracker = Tracker(sensors, settings, finished=finished)
        self.clashes = self.failures = 0
        self._cursor = self._acknowledged = 0  # the last commit that it has seen, and the last that it knows is safe
        self._server_id = store.connection.server_id
        self._versions: dict[str, int] = {}  # of the records in the store, as last read or written
        self._uncommitted = True  # the cache may hold changes that the store does not

    def process(self, inputs: Sequence[Input]) -> Batch:
        """Take inputs exactly once. When this returns they are on disk; if it raises, offer them again."""
        inputs, clashes = list(inputs), 0
        self.store.migrate()
        if len(inputs) > 1 and sum(map(_observations, inputs)) > _MOST_OBSERVATIONS:
            return self._in_halves(inputs, len(inputs) // 2)
        while True:
            while clashes >= _CLASHES_BEFORE_TURN and not self.store.take_turn():
                time.sleep(_TURN_POLL_S)

            # 1. Catch up with the other workers.
            self.catch_up()
            # 2. Ask which inputs are done already.
            frames = [item.content for item in inputs if isinstance(item.content, Frame)]
            of_frames, others = marks_to_ask_for(self.tracker.catalog, frames)
            others += [item.provenance.mark for item in inputs if item.provenance.mark]
            done, horizon_s = self.store.done(of_frames, others)
            self._finished("catch_up")
            # 3. Run the tracker on the rest.
            self._uncommitted = True
            batch = Batch(self.tracker, done, horizon_s, datetime.fromtimestamp(self._clock(), UTC))
            try:
                batch.run(inputs)
            except TrackerFailure as failure:
                if len(failure.positions) > 1:  # halve the batch until the one at fault is alone
                    return self._in_halves(inputs, failure.positions[len(failure.positions) // 2])
                inputs[failure.positions[0]] = _as_reject(inputs[failure.positions[0]], failure)
                self.failures += 1
                continue
            # 4. Commit the changes, the marks and the outputs as one.
            if self._commit(batch):
                # 5. Wait for the disk.
                self.store.wait_for_disk()
                if self._server_id != self.store.connection.server_id:
                    continue  # the server that took it is not the one that was waited for, so ask again
                self._acknowledged = self._cursor
                self._finished("commit")
                return batch
            clashes += 1
            self.clashes += 1

    def use_sensors(self, sensors: Sensors) -> None:
        self.tracker = Tracker(sensors, self.tracker.settings, self.tracker.catalog, self._finished)

    def catch_up(self) -> None:
        awaits_replicas = self.tracker.settings.store.wait_for_replicas
        head = self.store.head(self._acknowledged if awaits_replicas else self._cursor)
        if self._server_id != self.store.connection.server_id or head < self._cursor:
            # After a failover, commits that nobody had been told were safe may be gone, and others in their place.
            self._server_id, self._uncommitted = self.store.connection.server_id, True
        self.tracker.catalog.version_base = self.store.version_base
        if head == self._cursor and not self._uncommitted:
            return
        keys = None if self._uncommitted else self.store.keys_changed(self._cursor, head)
        if keys is None:
            self.tracker.catalog.erase_all()
            self._versions.clear()
        self._apply(self.store.all_records() if keys is None else self.store.records(list(keys)))
        self._cursor, self._uncommitted = head, False

    def _in_halves(self, inputs: list[Input], middle: int) -> Batch:
        return self.process(inputs[:middle]).followed_by(self.process(inputs[middle:]))

    def _commit(self, batch: Batch) -> bool:
        catalog = self.tracker.catalog
        records, used = changed_records(catalog, self._versions, self._cursor)
        used.update(TRACK_PREFIX + name for name in batch.republished)
        commit = Commit(
            self._cursor,
            {key: self._versions.get(key, 0) for key in used},
            records,
            batch.frame_marks,
            batch.message_marks,
            batch.offsets,
            batch.outputs(with_states=self._with_states),
            batch.counts(),
            catalog.version_base,
            {outcome.frame.sensor_id for outcome in batch.outcomes},
            batch.refused,
            batch.retried,
            [request.sensor_id for request in batch.requests if isinstance(request, Retry)],
            Republish() in batch.requests,
            batch.republished,
        )
        while (number := self.store.commit(commit)) == "wait":
            time.sleep(_TURN_POLL_S)
        catalog.clear_journal()
        if number == "clash":
            self._apply(self.store.records(list(records)))
        else:
            self._note_versions(records)
            self._cursor += number == self._cursor + 1
        self._uncommitted = False
        return number != "clash"

    def _apply(self, records: dict[str, bytes | None]) -> None:
        apply_records(self.tracker.catalog, records)
        self._note_versions(records)

    def _note_versions(self, records: Mapping[str, bytes | None]) -> None:
        for key, record in records.items():
            if record:
                self._versions[key] = version_of(record)
            else:
                self._versions.pop(key, None)


def _observations(item: Input) -> int:
    return len(item.content.observations) if isinstance(item.content, Frame) else 0


def _as_reject(item: Input, failure: TrackerFailure) -> Input:
    _log.error("The tracker failed on %s.", item.provenance.source, exc_info=failure.__cause__)
    reason = f"the tracker failed on it ({failure.__cause__!r:.200}). This is a fault in Skyledger: please report it."
    return item._replace(content=InputError(reason))
