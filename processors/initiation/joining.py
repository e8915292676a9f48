"""Joining a telescope's single detections from frame to frame into arcs, by their tag or by their steady motion."""

import math

import numpy as np

from ..catalog.ids import id_from
from ..sensors.sightlines import RANGE_KM, TIME_S, TURNING_RAD_S, attributable, thinned
from .pool import Arc, Pool
from .screening import off_course, rates_agree

_TAG_GAP_S = 1200.0
_LONGEST_GAP_S = 300.0
_LONGEST_ARC_S = 1800.0
_MOST_SINGLES = 300


def recent_arcs(pool: Pool, new: list[Arc]) -> dict[str, Arc]:
    """Those that some of a scan's arcs might continue: its sensor's, with no range."""
    if not (starts_s := [arc.lines[0, TIME_S] for arc in new if math.isnan(arc.attributable[RANGE_KM])]):
        return {}
    sensor_id, since_s = new[0].sensor_id, min(starts_s) - _TAG_GAP_S
    own = (pool.arcs[arc_id] for arc_id, time_s in pool.times_s.get(sensor_id, {}).items() if time_s >= since_s)
    return {arc.id: arc for arc in own if math.isnan(arc.attributable[RANGE_KM])}


def partners(new: Arc, recent: list[Arc]) -> list[Arc]:
    """The arcs that a new one continues."""
    start_s = new.lines[0, TIME_S]
    recent = [
        arc
        for arc in recent
        if 0 < start_s - arc.time_s <= (_TAG_GAP_S if new.tag else _LONGEST_GAP_S)
        and new.time_s - arc.lines[0, TIME_S] <= _LONGEST_ARC_S
        and arc.tag == new.tag
    ]
    recent.sort(key=lambda arc: (-arc.time_s, arc.id))
    if new.tag or not math.isnan(new.attributable[RANGE_KM]):
        return recent[:1] if math.isnan(new.attributable[RANGE_KM]) else []
    if not math.isnan(new.attributable[TURNING_RAD_S]):
        # In a crowd, where several would do, it is safer to link them through their orbits.
        fitting = [arc for arc in recent if rates_agree(arc.lines[-1], new.attributable)]
        return fitting if len(fitting) == 1 else []

    continued = [
        (share, number)
        for number, arc in enumerate(recent)
        if arc.lines[0, TIME_S] < arc.time_s and (share := off_course(arc.lines[0], arc.lines[-1], new.lines)[0]) < 1
    ]
    if continued:
        return [recent[min(continued)[1]]]
    return _in_line(new, [arc for arc in recent if arc.lacks_rates][:_MOST_SINGLES])


def joined(arcs: list[Arc]) -> Arc:
    arcs = sorted(arcs, key=lambda arc: arc.time_s)
    first, lines = arcs[0], thinned(np.concatenate([arc.lines for arc in arcs]))
    observations = [part for arc in arcs for part in arc.observations]
    arc_id = id_from(*(arc.id for arc in arcs))
    return Arc(
        arc_id,
        first.sensor_id,
        first.tag,
        observations,
        lines,
        attributable(lines),
        first.log_crowding,
        first.doubtfully_associated,
        track_id=first.track_id,
    )


def _in_line(new: Arc, singles: list[Arc]) -> list[Arc]:
    """The most singles, one a frame, on one course with the new one. A crowd needs more, to rule out chance."""
    needed = 2 + (len(singles) > 12) + (len(singles) > 100)
    if len(singles) < needed:
        return []
    lines = np.array([arc.lines[0] for arc in singles])
    best: tuple[int, float, list[int]] = (0, 0.0, [])
    for start in lines:
        shares = off_course(start, new.lines[0], lines)
        on_course = np.flatnonzero((shares < 1) & (lines[:, TIME_S] >= start[TIME_S]))
        if len(on_course) >= needed:
            by_time = {lines[k, TIME_S]: k for k in on_course[np.argsort(-shares[on_course])].tolist()}
            best = max(best, (len(by_time), -float(shares[list(by_time.values())].sum()), list(by_time.values())))
    return [singles[k] for k in best[2]] if best[0] >= needed else []
