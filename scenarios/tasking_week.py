"""One telescope keeps a catalog of high objects, and new ones that a survey has each seen once.

It asks every hour what to observe: either it follows the plan, or it takes whatever is visible in turn.
Both have the same sky, discoveries, pointing, dwell and slew. The objects follow SGP4, and no night is cloudy.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..processors.astro.constants import EARTH_RATE_RAD_S
from ..processors.astro.timescales import to_seconds
from ..processors.kernels.arrays import Array
from ..processors.sensors.measurement import DEC, RA, measure_all
from ..processors.tasking.visibility import site_rows
from ..processors.tracker import Tracker
from ..schemas import Cone, Frame, FrameResult, Mount, Pass, SensorLimits
from ..schemas.revisions import revise
from .rutten import EPOCH, SLOT_RAD, TELESCOPE
from .sky import CLUTTER, Sky

_SENSOR = replace(TELESCOPE, false_alarms_per_frame=0.05, limits=SensorLimits(el_deg=(15.0, 90.0)))
_FIELD_DEG, _DWELL_S, _EXPOSURES = 0.5, 120.0, 4
_MOUNT = Mount(_FIELD_DEG, _DWELL_S)
_HOUR, _NIGHT_HOURS = timedelta(hours=1), 10
_KEPT_KM = 100.0


class Week(NamedTuple):
    kept: int  # new objects whose validated track is within _KEPT_KM of them at the end
    new_error_km: float  # the median over all new objects, of which one with no track is infinitely far
    known_error_km: float
    looks: int


def simulated_week(
    seed: int, *, planned: bool, known: int = 400, new: int = 30, nights: int = 7, hours: int = _NIGHT_HOURS
) -> Week:
    """`hours` are those of each night that the telescope has."""
    rng = np.random.default_rng(seed)
    ids = [str(number) for number in range(1, known + 1)] + [f"new {number}" for number in range(new)]
    sky, tracker = Sky(ids, _high_orbits(known + new, rng), EPOCH, rng), Tracker({"telescope": _SENSOR})
    tracker.load(sky.catalog()[:known])
    starts = [EPOCH + timedelta(days=night, hours=hour) for night in range(nights) for hour in range(hours)]
    discovered = rng.integers(0, math.ceil(len(starts) / 2), new)

    results, last_look, looks = list[FrameResult](), dict[str, datetime](), 0
    for number, start in enumerate(starts):
        for k in np.flatnonzero(discovered == number).tolist():
            when = start - timedelta(seconds=_DWELL_S + k)
            aim = measure_all(sky.states(when), site_rows(_SENSOR, np.array([to_seconds(when)]))[0])[known + k]
            results.append(tracker.observe(_frame(sky, when, math.degrees(aim[RA]), math.degrees(aim[DEC]))).result())
        schedule = (
            tracker.passes("telescope", start, 1, mount=_MOUNT, plan=True)
            if planned
            else _in_turn(tracker, start, last_look)
        )
        for look in list(schedule):
            results.append(tracker.observe(_frame(sky, look.time, look.ra_deg, look.dec_deg)).result())
            looks += 1
    errors_km = _errors_km(tracker, sky, results, starts[-1] + _HOUR)
    kept = int((errors_km[known:] < _KEPT_KM).sum())
    return Week(kept, float(np.median(errors_km[known:])), float(np.median(errors_km[:known])), looks)


def _high_orbits(count: int, rng: np.random.Generator) -> Array:
    """Near the geostationary ring, within 40 degrees of the telescope's meridian, drifting by a degree a day or so."""
    node, perigee = rng.uniform(0, math.tau, (2, count))
    longitude = SLOT_RAD + np.radians(rng.uniform(-57, 23, count))
    motion_rad_s = EARTH_RATE_RAD_S * (1 + rng.normal(0, 0.003, count))
    shape = rng.uniform(1e-4, 0.03, count), np.radians(rng.uniform(0.5, 15, count))
    return np.column_stack([motion_rad_s, *shape, node, perigee, longitude - node - perigee, np.zeros(count)])


def _in_turn(tracker: Tracker, start: datetime, last_look: dict[str, datetime]) -> Iterator[Pass]:
    """Round and round the sky, by azimuth, as an observer would to keep slews short. Candidates take their turn."""
    visible = sorted(tracker.passes("telescope", start, 1, mount=_MOUNT), key=lambda one: one.az_deg)
    visible.sort(key=lambda one: last_look.get(one.track_id, EPOCH - _HOUR))
    when, slot = start + timedelta(seconds=_DWELL_S / 2), timedelta(seconds=_DWELL_S + 10)
    for one in visible:
        if when + slot / 2 > start + _HOUR:
            return
        if one.start <= when <= one.end:
            wanted = None if one.reason == "candidate" else [one.track_id]
            now = tracker.passes("telescope", when, 0.001, wanted, _MOUNT)
            yield from (look for look in now if look.track_id == one.track_id)
            last_look[one.track_id], when = when, when + slot


def _frame(sky: Sky, middle: datetime, ra_deg: float, dec_deg: float) -> Frame:
    """A dwell's exposures, in which the field turns with the Earth, as one frame of tracklets."""
    observations = []
    for elapsed_s in np.linspace(-_DWELL_S / 2, _DWELL_S / 2, _EXPOSURES).tolist():
        cone = Cone((ra_deg + math.degrees(EARTH_RATE_RAD_S * elapsed_s)) % 360, dec_deg, _FIELD_DEG)
        frame = sky.look("telescope", _SENSOR, middle + timedelta(seconds=elapsed_s), cone)
        observations += [
            replace(one, time=frame.time, tag=None if sky.truth[one.id] == CLUTTER else f"{middle} {sky.truth[one.id]}")
            for one in frame.observations
        ]
    return replace(frame, time=middle, coverage=Cone(ra_deg % 360, dec_deg, _FIELD_DEG), observations=observations)


def _errors_km(tracker: Tracker, sky: Sky, results: list[FrameResult], end: datetime) -> Array:
    """By object: of its own entry, or of the validated track that has most of its observations."""
    revise(results)
    given = defaultdict[str, Counter[str]](Counter)
    validated = {state.track_id for state in tracker.states() if state.status == "validated"}
    for item in (item for result in results for item in result.associations if item.track_id in validated):
        given[sky.truth[item.observation_id]][item.track_id or ""] += 1
    predicted = {one.track_id: one.position_km for one in tracker.predict(end)}
    tracks = [
        name if name.isdecimal() else max(given[name], key=given[name].__getitem__, default="") for name in sky.ids
    ]
    return np.linalg.norm([predicted.get(name, [math.inf] * 3) for name in tracks] - sky.states(end)[:, :3], axis=1)
