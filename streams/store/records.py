"""The catalog's rows as the bytes that Redis holds. Every record starts with its version, as eight bytes."""

from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec
import numpy as np

from ...processors.astro.elements import STATE_SIZE
from ...processors.breakup.watch import Watch, WatchTable
from ...processors.catalog.calibration_history import BiasSeries, CalibrationHistory
from ...processors.catalog.calibration_table import CalibrationTable
from ...processors.catalog.tables import HISTORY, HISTORY_LENGTH, TRACK, Catalog, TrackIdentity
from ...processors.catalog.versioned_table import VersionedTable
from ...processors.corrections.observations import Withdrawals
from ...processors.dynamics.orbits import ORBIT
from ...processors.estimation.mixtures import Mixtures
from ...processors.imaging.records import ImageRecord, ImageRecordTable
from ...processors.initiation.pool import Arc, Candidate, Pool
from ...processors.kernels.arrays import Index, Records, as_bytes, offsets_of
from ...processors.maintenance.retrodiction import DoubtfulPass, DoubtfulPasses
from ...processors.sensors.calibration import CalibrationSums
from ...processors.sensors.records import PASS_LOG, PASS_LOG_SLOTS, SensorRecord

T = TypeVar("T")
TRACK_PREFIX, _SENSOR, _ARC, _CANDIDATE, _WATCH = "t:", "s:", "a:", "c:", "w:"
_WATCH_OPENED = "n:watches"  # holds only its version. Workers that each open a watch clash on it, and so count again.
_AT_ONCE = 8192  # tracks unpacked, which bounds the memory that it takes
_LOWER = np.tril_indices(STATE_SIZE)
# A track is its head, its components, its log of observations, and its identity in MessagePack.
_HEAD = np.dtype(
    [
        ("track", TRACK),
        ("orbit", ORBIT),
        ("pass_logs", PASS_LOG, PASS_LOG_SLOTS),
        ("history", HISTORY, HISTORY_LENGTH),
        ("components", "<i4"),
        ("log_bytes", "<i4"),
    ]
)
_COMPONENT = np.dtype([("weight", "<f8"), ("mean", "<f8", STATE_SIZE), ("root", "<f8", len(_LOWER[0]))])
_IDENTITY = msgspec.msgpack.Decoder(TrackIdentity)


def changed_records(catalog: Catalog, stored: Mapping[str, int], cursor: int) -> tuple[dict[str, bytes], set[str]]:
    """The records that uncommitted work has changed, and the keys of all that it rests on.

    `stored` holds the versions in the store. Records that come and go take theirs from the `cursor` in the change
    log, so that one that is made again is never taken for its forerunner.
    """

    def stamp(key: str) -> bytes:
        return (max(stored.get(key, 0), cursor) + 1).to_bytes(8, "little")

    rows = np.flatnonzero(catalog.changed)
    mixtures = catalog.mixtures(rows)
    heads, components = np.empty(len(rows), _HEAD), np.empty(len(mixtures.weight), _COMPONENT)
    _bytes_of(heads, "track")[:], _bytes_of(heads, "orbit")[:] = (
        as_bytes(catalog.tracks)[rows],
        as_bytes(catalog.orbits)[rows],
    )
    _bytes_of(heads, "pass_logs")[:] = as_bytes(catalog.pass_logs.take(rows))
    _bytes_of(heads, "history")[:] = as_bytes(catalog.history.take(rows))
    heads["components"] = mixtures.sizes
    heads["log_bytes"] = [len(catalog.logs[row]) for row in rows.tolist()]
    components["weight"], components["mean"] = mixtures.weight, mixtures.mean
    components["root"] = mixtures.root[:, _LOWER[0], _LOWER[1]]

    head, body, ends = heads.tobytes(), components.tobytes(), (mixtures.offsets * _COMPONENT.itemsize).tolist()
    versions = heads["track"]["version"].tolist()
    records = {
        TRACK_PREFIX + catalog.ids[row]: head[k * _HEAD.itemsize : (k + 1) * _HEAD.itemsize]
        + body[ends[k] : ends[k + 1]]
        + catalog.logs[row]
        + msgspec.msgpack.encode(catalog.identities[row])
        if versions[k]
        else b""
        for k, row in enumerate(rows.tolist())
    }
    for sensor_id in catalog.changed_sensors:
        sensor = catalog.sensors[sensor_id]
        records[_SENSOR + sensor_id] = sensor.version.to_bytes(8, "little") + msgspec.msgpack.encode(sensor)
    pool = catalog.table(Pool)
    for kind, held, changed in (
        (_ARC, pool.arcs, pool.changed_arcs),
        (_CANDIDATE, pool.candidates, pool.changed_candidates),
    ):
        records |= {kind + name: stamp(kind + name) + _pack(held[name]) if name in held else b"" for name in changed}
    used = [TRACK_PREFIX + catalog.ids[row] for row in np.flatnonzero(catalog.used).tolist()]
    evicted: set[str] = set()
    for kind, (table, _) in _tables(catalog).items():
        used += [kind + name for name in table.used]
        evicted.update(kind + name for name in table.evicted)
        for name in table.changed:
            records[kind + name] = stamp(kind + name) + _pack(table.items[name]) if name in table.items else b""
    if any(_WATCH + name not in stored for name in catalog.table(WatchTable).items):
        records[_WATCH_OPENED] = stamp(_WATCH_OPENED)
    return records, {*(records.keys() - evicted), *used, *(_ARC + name for name in pool.used_arcs)}


def version_of(record: bytes) -> int:
    return int.from_bytes(record[:8], "little")


def apply_records(catalog: Catalog, records: Mapping[str, bytes | None]) -> None:
    """Make the catalog's rows equal to these records. None stands for one that Redis does not hold."""
    tracks, absent, tables = {}, [], _tables(catalog)
    for key, record in records.items():
        kind, name = key[:2], key[2:]
        if kind == _SENSOR:
            catalog.sensors[name] = msgspec.msgpack.decode(record[8:], type=SensorRecord) if record else SensorRecord()
        elif kind == _ARC:
            catalog.table(Pool).put_arc(name, _unpack(record, Arc))
        elif kind == _CANDIDATE:
            catalog.table(Pool).put_candidate(name, _unpack(record, Candidate))
        elif kind in tables:
            table, held = tables[kind]
            table.restore(name, _unpack(record, held))
        elif key == _WATCH_OPENED:
            continue
        elif record:
            tracks[name] = record
        else:
            absent.append(name)
    catalog.table(Pool).clear_journal()
    catalog.erase(catalog.rows_for(absent))
    rows, packed = catalog.rows_for(list(tracks)), list(tracks.values())
    for first in range(0, len(rows), _AT_ONCE):
        _unpack_tracks(catalog, rows[first : first + _AT_ONCE], packed[first : first + _AT_ONCE])


def _tables(catalog: Catalog) -> dict[str, tuple[VersionedTable[Any], type]]:
    return {
        _WATCH: (catalog.table(WatchTable), Watch),
        "i:": (catalog.table(ImageRecordTable), ImageRecord),
        "k:": (catalog.table(CalibrationTable), CalibrationSums),
        "h:": (catalog.table(CalibrationHistory), BiasSeries),
        "x:": (catalog.table(Withdrawals), list[tuple[float, float]]),
        "d:": (catalog.table(DoubtfulPasses), list[DoubtfulPass]),
    }


def _bytes_of(heads: Records, name: str) -> Records:
    kind, start = _HEAD.fields[name][:2]  # type: ignore[index]
    return as_bytes(heads)[:, start : start + kind.itemsize]


def _unpack_tracks(catalog: Catalog, rows: Index, records: list[bytes]) -> None:
    heads = np.frombuffer(b"".join(record[: _HEAD.itemsize] for record in records), _HEAD)
    ends = (_HEAD.itemsize + heads["components"] * _COMPONENT.itemsize).tolist()
    bodies = (record[_HEAD.itemsize : end] for record, end in zip(records, ends, strict=True))
    components = np.frombuffer(b"".join(bodies), _COMPONENT)
    root = np.zeros((len(components), STATE_SIZE, STATE_SIZE))
    root[:, _LOWER[0], _LOWER[1]] = components["root"]

    as_bytes(catalog.tracks)[rows], as_bytes(catalog.orbits)[rows] = (
        _bytes_of(heads, "track"),
        _bytes_of(heads, "orbit"),
    )
    catalog.pass_logs.put(rows, _bytes_of(heads, "pass_logs"))
    catalog.history.put(rows, _bytes_of(heads, "history"))
    offsets = offsets_of(heads["components"].astype(np.int64))
    catalog.set_mixtures(rows, Mixtures(offsets, components["weight"], components["mean"], root))
    for row, record, end, size in zip(rows.tolist(), records, ends, heads["log_bytes"].tolist(), strict=True):
        catalog.logs[row], catalog.identities[row] = record[end : end + size], _IDENTITY.decode(record[end + size :])
    catalog.invalidate_caches(rows)


def _pack(item: object) -> bytes:
    """An array is its shape, its type and its bytes."""

    def packed(array: Records) -> tuple[object, ...]:
        return array.shape, "orbit" if array.dtype == ORBIT else array.dtype.str, array.tobytes()

    return msgspec.msgpack.encode(item, enc_hook=packed)


def _unpack(record: bytes | None, kind: type[T]) -> T | None:
    def array_from(_: type, packed: tuple[list[int], str, bytes]) -> Records:
        shape, dtype, data = packed
        return np.frombuffer(data, ORBIT if dtype == "orbit" else np.dtype(dtype)).reshape(shape).copy()

    return msgspec.msgpack.decode(record[8:], type=kind, dec_hook=array_from) if record else None
