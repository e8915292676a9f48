"""A report's account of each pass: whose it is and how surely, or why it is nobody's."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from ..processors.analysis.entry_offsets import entry_offset
from ..processors.catalog.calibration_table import CalibrationTable
from ..processors.initiation.pool import Pool
from ..processors.tracker import Tracker
from ..schemas import Association, Frame, FrameResult, ImageResult, Observation
from .report_html import MOST_ROWS, Column, table_section
from .run_files import RunRecord

_DIRECTIONS = "ra_deg", "az_deg", "position_km"


@dataclass(slots=True)
class _ObservedPass:
    """One sensor's consecutive observations of one track; or one uncorrelated tracklet."""

    result: FrameResult  # that has its first observation
    first: Association
    frame: Frame | None  # None if that is of an interrupted run, whose input this one was not given
    observation: Observation | None
    least_sure: Association
    last_time: datetime
    size: int = 0

    @property
    def time(self) -> datetime:
        return (self.observation and self.observation.time) or self.result.time


def pass_sections(record: RunRecord, tracker: Tracker) -> str:
    passes = list(_passes(record, tracker.settings.validation.pass_s))
    known, unknown = ([one for one in passes if bool(one.first.track_id) is wanted] for wanted in (True, False))
    remark = "Early, late and off are of the first point, once calibrated, against the catalog's entry of that age."
    if len(known) > MOST_ROWS:
        known.sort(key=lambda one: one.least_sure.probability)
        remark += " The least sure come first."
    if len(unknown) > MOST_ROWS:
        unknown.sort(key=lambda one: -one.size)
    waiting = {
        (arc.sensor_id, seen.frame_id, name)
        for arc in tracker.catalog.table(Pool).arcs.values()
        for seen in arc.observations
        for name in seen.observation_ids
    }
    source = "Sensor", "Points", "The first"
    offsets = (Column(title, "number") for title in ("Along its orbit", "Off its path", "Age (d)"))
    return table_section(
        "Passes",
        ("Time (UTC)", "Object", Column("Probability", "number"), *offsets, Column("Runners-up", "prose"), *source),
        [
            (
                _clock(one),
                _named(one.first.track_id or "", tracker),
                f"{one.least_sure.probability:.3f}",
                *_offsets(one, tracker),
                _runners_up(one.least_sure, tracker),
                *_source(one),
            )
            for one in known[:MOST_ROWS]
        ],
        "associations.csv",
        remark,
        len(known),
    ) + table_section(
        "Left uncorrelated",
        ("Time (UTC)", Column("Why", "prose"), *source),
        [(_clock(one), _why(one, waiting, tracker), *_source(one)) for one in unknown[:MOST_ROWS]],
        "associations.csv",
        f"Waiting for another arc: {sum(_waits(one, waiting) for one in unknown):,} of {len(unknown):,}."
        + " The longest come first." * (len(unknown) > MOST_ROWS),
        len(unknown),
    )


def _passes(record: RunRecord, pass_s: float) -> Iterator[_ObservedPass]:
    """Each is yielded at its first observation, and grows afterwards."""
    frames, latest = {(one.sensor_id, one.frame_id): one for one in record.frames}, dict[object, _ObservedPass]()
    for result in record.results:
        frame = frames.get((result.sensor_id, result.frame_id))
        observations = {one.id: one for one in frame.observations} if frame else {}
        for item in _without_mirrors(result):
            seen = observations.get(item.observation_id)
            key = result.sensor_id, item.track_id or (result.frame_id, (seen and seen.tag) or id(item), item.reason)
            own = latest.get(key)
            if own is None or abs((result.time - own.last_time).total_seconds()) > pass_s:
                yield (own := _ObservedPass(result, item, frame, seen, item, result.time))
            own.size, own.last_time, latest[key] = own.size + 1, result.time, own
            if item.probability < own.least_sure.probability:
                own.least_sure = item


def _without_mirrors(result: FrameResult) -> list[Association]:
    """A streak whose direction is not known is two observations, of which at most one is real."""
    if not isinstance(result, ImageResult):
        return result.associations
    by_id = {item.observation_id: item for item in result.associations}
    streaks = ([by_id[one.id] for one in detected.observations] for detected in result.detections)
    return [max(items, key=lambda item: bool(item.track_id)) for items in streaks if items]


def _clock(one: _ObservedPass) -> str:
    return f"{one.time:%Y-%m-%d %H:%M:%S}"


def _source(one: _ObservedPass) -> tuple[str, int, str]:
    place = Path(one.result.source).name if isinstance(one.result, ImageResult) else one.first.observation_id
    return one.result.sensor_id, one.size, place


def _waits(one: _ObservedPass, waiting: set[tuple[str, str, str]]) -> bool:
    return (one.result.sensor_id, one.result.frame_id, one.first.observation_id) in waiting


def _named(track_id: str, tracker: Tracker) -> str:
    row = tracker.catalog.find(track_id)
    return track_id if row is None else f"{track_id} {tracker.catalog.identities[row].name}".strip()


def _runners_up(item: Association, tracker: Tracker) -> str:
    others = sorted((item.alternatives or {}).items(), key=lambda pair: -pair[1])
    return ", ".join(f"{_named(name, tracker)} ({chance:.2f})" for name, chance in others[:3] if name != item.track_id)


def _offsets(one: _ObservedPass, tracker: Tracker) -> tuple[str, str, str]:
    catalog, name = tracker.catalog, one.result.sensor_id
    if (row := catalog.find(one.first.track_id or "")) is None or one.frame is None or one.observation is None:
        return "", "", ""
    calibration = catalog.table(CalibrationTable).solved(tracker.sensors).of(name, catalog.sensors.get(name))
    if (found := entry_offset(catalog, row, tracker.sensors[name], calibration, one.frame, one.observation)) is None:
        return "", "", ""
    return (
        f"{abs(found.late_s):,.2f} s {'late' if found.late_s > 0 else 'early'}",
        f"{found.off_km:,.2f} km, {found.off_deg:.3f}°",
        f"{found.entry_age_days:.1f}",
    )


def _why(one: _ObservedPass, waiting: set[tuple[str, str, str]], tracker: Tracker) -> str:
    rivals = _runners_up(one.first, tracker)
    if one.first.reason:
        why = f"{one.first.reason[0].upper()}{one.first.reason[1:]}."
    elif rivals:
        why = f"No track is likelier than not. It may be {rivals}."
    else:
        why = "No track fits it."
    if _waits(one, waiting):
        return f"{why} It waits for another arc to link with."
    if one.observation and all(getattr(one.observation, name) is None for name in _DIRECTIONS):
        return f"{why} With no direction, it can start no orbit."
    if one.first.reason or rivals:
        return why
    return f"{why} No other arc was linked to it: a false alarm, or an object seen once."
