"""The catalog in memory: one row per track, in columns."""

import hashlib
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
from msgspec import Struct

from ...schemas.outputs import Status
from ..astro.constants import DAY_S
from ..dynamics.orbits import ORBIT
from ..estimation.mixtures import Mixtures
from ..kernels.arrays import Array, Index, Mask, Records, as_bytes
from ..sensors.detectability import SIZES
from ..sensors.records import PASS_LOG, PASS_LOG_SLOTS, SensorRecord
from .component_heap import ComponentHeap
from .sparse_column import SparseColumn

STATUSES: tuple[Status, ...] = ("tentative", "validated", "deleted", "merged")
TENTATIVE, VALIDATED, DELETED, MERGED = range(4)
# Whether a track may have been swapped with a neighbour since its entry. After a maneuver, the entry cannot tell.
NEVER_AMBIGUOUS, AMBIGUOUS, AMBIGUITY_CLEARED, MANEUVERED_SINCE_ENTRY = range(4)

# A detection or a miss, as the track's history keeps it.
HISTORY = np.dtype(
    [("time_s", "<f8"), ("sensor", "<u4"), ("probability", "<f4"), ("log_odds", "<f4"), ("residuals", "<f4", 2)]
)
HISTORY_LENGTH = 24
_LONGEST_JUMP_S = 3 * DAY_S

TRACK = np.dtype(
    [
        ("version", "<i8"),
        ("key", "<u8"),  # orders tracks the same way in every process, oldest catalog number first
        ("status", "<i8"),
        ("sequence", "<i8"),  # of the last event
        ("log_odds", "<f8"),  # of being valid
        ("detections", "<i8"),
        ("misses", "<i8"),
        ("history_count", "<i8"),  # looks ever written to its history, which is a ring
        ("last_seen_s", "<f8"),  # -inf if never
        ("first_seen_s", "<f8"),  # or first loaded
        ("log_miss_probability", "<f8"),  # the chance of its misses since it was last seen, if it is where we think
        ("entry_epoch_s", "<f8"),  # of the newest catalog entry loaded,
        ("entry", "<f8", 7),  # and its element set, if it is one
        ("ambiguity_state", "<i8"),  # whether an observation since then could have been another's
        ("identity_confirmed_s", "<f8"),  # when its orbit was last found to be its own
        ("broke_up_s", "<f8"),  # 0 if never
        ("closely_spaced", "<i8"),  # another track flies within a few seconds of it
        ("provisional", "<i8"),  # too vague to look for: its arc waits in the pool for another
        ("possible_duplicate", "<i8"),  # it may be a second track of a known object
        ("review_due", "<i8"),  # its identity is to be reviewed in the next round
        ("deleted_by_command", "<i8"),
        ("host", "<u8"),  # the key of the craft that it seems docked to; 0 if none
        ("shared_returns", "<i8"),  # -1 once seen apart from its host
        ("attributes", "<f4", (2, 3)),  # log cross-section and standard magnitude: count, mean, sum of squares
        ("rows_to_refit", "<i8"),  # its log's next refit is due once this is negative
        ("maneuvered_s", "<f8"),  # when its last reported maneuver was; 0 if never
        ("name_group", "<i8"),  # a hash of its name, less the numbers
        ("size_prior", "<f4", 2),  # the mean and sigma of the log of its area, from its entry
        ("log_size_likelihood", "<f4", SIZES),
    ]
)


class TrackIdentity(Struct, array_like=True, frozen=True, gc=False):
    """What is text in a track's record, or is set for few. `lineage` is its label (Bryant 6.1)."""

    name: str = ""
    parent_id: str | None = None
    merged_into: str | None = None
    lineage: str | None = None
    international_designator: str = ""
    first_arcs: tuple[tuple[str, float], ...] = ()  # the sensors and times that its first orbit was made of
    gave_orbit: bool = False  # to the track that it was merged into
    apart_from: tuple[str, ...] = ()  # the tracks that it has been unmerged from
    offspring: int = 0  # the number in the last label that it gave
    pieces: int | None = None  # these four are as in TrackState
    pieces_interval: tuple[int, int] | None = None
    collided_with: str | None = None
    parent_problem: str | None = None


def key_of(track_id: str) -> int:
    if track_id.isdecimal() and len(track_id) < 18:
        return int(track_id) + 1
    return int.from_bytes(hashlib.blake2b(track_id.encode(), digest_size=8).digest()) | 1 << 63


def is_numbered(tracks: Records) -> Mask:
    """Whether each has a catalog number for its id."""
    return tracks["key"] < 1 << 63


class Journalled(Protocol):
    def clear_journal(self) -> None: ...


T = TypeVar("T", bound=Journalled)


class Catalog:
    """A track keeps its row. Whoever reads a row to decide something calls `use`, and after writing it, `touch`."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self.identities: list[TrackIdentity] = []
        self.logs: list[bytes] = []  # of observations
        self.row_of: dict[str, int] = {}
        self.tracks: Records = np.zeros(0, TRACK)
        self.orbits: Records = np.zeros(0, ORBIT)
        self.pass_logs, self.history = SparseColumn(PASS_LOG, PASS_LOG_SLOTS), SparseColumn(HISTORY, HISTORY_LENGTH)
        self.cache_versions: Index = np.zeros(0, np.int64)  # changes whenever a row does, for caches
        self.used: Mask = np.zeros(0, bool)
        self.changed: Mask = np.zeros(0, bool)
        self.sensors: dict[str, SensorRecord] = {}
        self.changed_sensors: set[str] = set()
        self.version_base = 0  # added to the versions that are published, so that they rise across a restore
        self._tables: dict[type, Any] = {}
        self._heap = ComponentHeap()
        self._last_cache_version = self._newest = 0
        self._vacant: list[int] = []

    def __len__(self) -> int:
        return len(self.ids)

    def table(self, kind: type[T]) -> T:
        """A table that another package keeps beside the tracks, such as the pool. It is empty at first."""
        if kind not in self._tables:
            self._tables[kind] = kind()
        return self._tables[kind]

    def rows_for(self, track_ids: Sequence[str]) -> Index:
        """The rows of these tracks; blank ones, of version 0, are added for those that are new."""
        if not track_ids:
            return np.empty(0, np.int64)
        known = len(self)
        new = [track_id for track_id in dict.fromkeys(track_ids) if track_id not in self.row_of]
        for track_id in new:
            if not self._vacant:
                self._vacant.append(len(self.ids))
                self.ids.append("")
                self.identities.append(TrackIdentity())
                self.logs.append(b"")
            self.row_of[track_id] = self._vacant.pop()
            self.ids[self.row_of[track_id]] = track_id
        if len(self) > len(self.tracks):
            for column in ("tracks", "orbits", "cache_versions", "used", "changed"):
                old = getattr(self, column)
                setattr(self, column, np.zeros(len(self) * 5 // 4, old.dtype))
                as_bytes(getattr(self, column))[:known] = as_bytes(old)[:known]
            for part in (self._heap, self.pass_logs, self.history):
                part.grow(len(self.tracks))
        self.tracks["key"][[self.row_of[track_id] for track_id in new]] = [key_of(track_id) for track_id in new]
        return np.array([self.row_of[track_id] for track_id in track_ids], np.int64)

    def rows(self) -> Index:
        """Every track, in order."""
        return self.in_order(np.flatnonzero(self.tracks["version"]))

    def live_rows(self) -> Index:
        rows = self.rows()
        return rows[self.tracks["status"][rows] <= VALIDATED]

    def is_tracked(self, rows: Index) -> Mask:
        """Whether each is looked for. A deleted track is, so that it can be restored."""
        tracks = self.tracks
        present = (tracks["version"][rows] > 0) & (tracks["status"][rows] != MERGED)
        return present & (tracks["deleted_by_command"][rows] == 0) & (tracks["provisional"][rows] == 0)

    def find(self, track_id: str) -> int | None:
        row = self.row_of.get(track_id)
        return row if row is not None and self.tracks["version"][row] else None

    def count_by_status(self) -> dict[str, int]:
        counts = np.bincount(self.tracks["status"][self.tracks["version"] > 0], minlength=len(STATUSES))
        return dict(zip(STATUSES, counts.tolist(), strict=False))

    def newest_frame_s(self) -> float | None:
        """One that jumped far ahead does not count until another bears it out."""
        records = (record for record in self.sensors.values() if record.version)
        return max((record.jumped_from_s or record.last_frame_s for record in records), default=None)

    def jumped_from_s(self, time_s: float) -> float | None:
        """The time of the last frame before one that is far ahead of the rest, and so may be wrongly dated."""
        newest_s = self.newest_frame_s()
        if newest_s is None or time_s <= newest_s + _LONGEST_JUMP_S:
            return None
        latest_s = [record.last_frame_s for record in self.sensors.values() if record.version]
        if any(abs(time_s - one) <= _LONGEST_JUMP_S for one in latest_s):
            return None
        return max([newest_s, *(one for one in latest_s if one < time_s)])

    def all_orbits_before(self, time_s: float) -> bool:
        """False if there are none. The last row that showed otherwise nearly always does so again."""
        if len(self) and self.tracks["version"][self._newest] and self.orbits["epoch_s"][self._newest] >= time_s:
            return False
        if not len(rows := np.flatnonzero(self.tracks["version"])):
            return False
        self._newest = rows[self.orbits["epoch_s"][rows].argmax()]
        return bool(self.orbits["epoch_s"][self._newest] < time_s)

    def begins_round(self, time_s: float, period_s: float) -> bool:
        """Whether no sensor's last frame is in this period. So late and wrongly dated frames stop no rounds."""
        latest_s = (record.last_frame_s for record in self.sensors.values() if record.version)
        return all(one // period_s != time_s // period_s for one in latest_s)

    def in_order(self, rows: Index) -> Index:
        return rows[np.argsort(self.tracks["key"][rows])]

    def mixtures(self, rows: Index) -> Mixtures:
        return self._heap.get(rows)

    def components(self, rows: Index) -> Index:
        return self._heap.sizes[rows]

    def set_mixtures(self, rows: Index, mixtures: Mixtures) -> None:
        self._heap.put(rows, mixtures)

    def replace_orbits(self, rows: Index, orbits: Records, mixtures: Mixtures) -> None:
        """With ones that did not come of their logs."""
        self.orbits.put(rows, orbits)
        self.tracks["rows_to_refit"][rows] = 0
        self.set_mixtures(rows, mixtures)
        for row in rows.tolist():
            self.logs[row] = b""

    def forget_looks(self, row: int) -> None:
        self.history.clear(row)
        self.pass_logs.clear(row)
        self.tracks["history_count"][row] = 0

    def forget(self, rows: Index) -> None:
        """Remove tracks for good. Their rows are free once that is committed."""
        self._blank(rows)
        self.used[rows] = self.changed[rows] = True

    def erase(self, rows: Index) -> None:
        """Free the rows of tracks that the store does not hold."""
        self._blank(rows)
        self.used[rows] = self.changed[rows] = False
        for row in rows.tolist():
            if self.row_of.pop(self.ids[row], None) is not None:
                self.ids[row] = ""
                self._vacant.append(row)

    def _blank(self, rows: Index) -> None:
        if not len(rows):
            return
        keys = self.tracks["key"][rows]
        as_bytes(self.tracks)[rows] = as_bytes(self.orbits)[rows] = 0
        for part in (self._heap, self.pass_logs, self.history):
            part.clear(rows)
        self.tracks["key"][rows] = keys
        for row in rows.tolist():
            self.identities[row], self.logs[row] = TrackIdentity(), b""
        self.invalidate_caches(rows)

    def erase_all(self) -> None:
        self.erase(np.arange(len(self)))
        self.sensors.clear()
        self._tables.clear()
        self.clear_journal()

    def use(self, rows: Index) -> None:
        self.used[rows] = True

    def touch(self, rows: Index, *, moved: bool = True) -> None:
        """Rows whose orbits have not `moved`, beyond their own errors, keep their place in the screen."""
        self.tracks["version"][rows] += 1
        self.used[rows] = self.changed[rows] = True
        if moved:
            self.invalidate_caches(rows)

    def invalidate_caches(self, rows: Index) -> None:
        self._last_cache_version += 1
        self.cache_versions[rows] = self._last_cache_version

    def touch_sensor(self, sensor_id: str) -> SensorRecord:
        record = self.sensors.setdefault(sensor_id, SensorRecord())
        record.version += 1
        self.changed_sensors.add(sensor_id)
        return record

    def clear_journal(self) -> None:
        changed = np.flatnonzero(self.changed)
        if len(forgotten := changed[self.tracks["version"][changed] == 0]):
            self.erase(forgotten)
        self.used[:] = self.changed[:] = False
        self.changed_sensors.clear()
        for table in self._tables.values():
            table.clear_journal()


def probability_valid(log_odds: Array) -> Array:
    return 1 / (1 + np.exp(-log_odds))
