"""Skies that the catalog does not describe: objects that it lacks, objects that burn, and clutter."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..processors.astro.elements import from_cartesian
from ..processors.astro.timescales import to_seconds
from ..processors.dynamics.element_sets import fit_sets
from ..processors.kernels.arrays import Array
from ..processors.tracker import Tracker
from ..schemas import Frame, FrameResult, Sensor, SensorLimits, Sigma
from ..schemas.revisions import revise
from .rutten import EPOCH, TELESCOPE, cluster_sky, cone_about
from .sky import CLUTTER, Sky, low_orbits

RADAR = Sensor(
    "radar",
    70.0,
    20.0,
    0.0,
    false_alarms_per_frame=3.0,
    sigma=Sigma(range_km=0.03, range_rate_km_s=0.001, az_deg=0.015, el_deg=0.015),
    limits=SensorLimits(el_deg=(3.0, 90.0), range_km=(0.0, 3000.0)),
)
_ARC_FRAMES, _ARC_STEP = 5, timedelta(seconds=30)


class Found(NamedTuple):
    objects: int  # that have a validated track, nine in ten of whose observations are theirs
    false_tracks: int  # the other validated tracks


def short_arcs(sky: Sky, when: datetime, radius_deg: float, tagged: bool) -> list[Frame]:
    """Two minutes of looking: as one frame of tracklets, or as frames of single detections."""
    times = [when + step * _ARC_STEP for step in range(_ARC_FRAMES)]
    frames = [sky.look("telescope", TELESCOPE, time, cone_about(sky, time, radius_deg)) for time in times]
    if not tagged:
        return frames
    observations = [
        replace(item, time=frame.time, tag=None if sky.truth[item.id] == CLUTTER else f"{when} {sky.truth[item.id]}")
        for frame in frames
        for item in frame.observations
    ]
    return [replace(frames[_ARC_FRAMES // 2], observations=observations)]


def nights(count: int, arcs_a_night: int, rng: np.random.Generator) -> Iterator[datetime]:
    for night, arc in np.ndindex(count, arcs_a_night):
        yield EPOCH + timedelta(days=night, hours=9 * (arc + rng.uniform(0.1, 0.9)) / arcs_a_night)


def from_an_empty_catalog(seed: int, half_slot_deg: float = 0.25, tagged: bool = True) -> Found:
    """The 26 objects of Rutten's cluster, in short arcs on three nights."""
    rng = np.random.default_rng(seed)
    sky, tracker = cluster_sky(rng, half_slot_deg), Tracker({"telescope": TELESCOPE})
    frames = (
        frame for when in nights(3, 3, rng) for frame in short_arcs(sky, when, 1.5 * half_slot_deg + 0.15, tagged)
    )
    sources = _sources([tracker.observe(frame).result() for frame in frames], sky)
    validated = [sources[state.track_id] for state in tracker.states() if state.status == "validated"]
    objects = {name for counts in validated for name, count in counts.most_common(1) if count >= 0.9 * counts.total()}
    return Found(len(objects - {CLUTTER}), len(validated) - len(objects - {CLUTTER}))


def after_burns(sky: Sky, when: datetime, delta_v_km_s: Array) -> Sky:
    time_s = np.full(len(sky.ids), to_seconds(when))
    states = sky.states(when) + np.hstack([0 * delta_v_km_s, delta_v_km_s])
    return sky.from_then_on(fit_sets(from_cartesian(states), time_s, sky.sets[:, 6]), when)


def identities_through_burns(seed: int, geostationary: bool) -> float:
    """The share of objects that end under their own number, after a burn of 1 to 10 m/s in any direction."""
    rng = np.random.default_rng(seed)
    if geostationary:
        sky, burn_time = cluster_sky(rng, 13.0), EPOCH + timedelta(hours=rng.uniform(10, 23))
        sky.sets[:, 2] += 0.01  # on the equator itself, no element set has the state after a burn
    else:
        sets = low_orbits(40, rng)
        sets[:, 2] = np.radians(rng.uniform(70, 100, len(sets)))
        sky = Sky([str(number) for number in range(1, len(sets) + 1)], sets, EPOCH, rng)
        burn_time = EPOCH + timedelta(hours=rng.uniform(5, 7))
    # The others go on as they were, which shows that the sensor is sound.
    burning, direction = np.arange(len(sky.ids)) % 4 == 0, rng.normal(size=(len(sky.ids), 3))
    size_km_s = burning * rng.uniform(0.001, 0.01, len(sky.ids)) / np.linalg.norm(direction, axis=1)
    later = after_burns(sky, burn_time, direction * size_km_s[:, None])

    tracker = Tracker({"telescope": TELESCOPE, "radar": RADAR})
    tracker.load(sky.catalog())
    if geostationary:
        frames = [short_arcs(later if when > burn_time else sky, when, 20.0, True)[0] for when in nights(4, 3, rng)]
    else:
        times = [EPOCH + timedelta(minutes=2 * step) for step in range(720)]
        frames = [(later if when > burn_time else sky).look("radar", RADAR, when) for when in times]
    results = [tracker.observe(frame).result() for frame in frames]
    sources = _sources(results, sky, since=results[-1].time - timedelta(hours=10))
    seen, statuses = sum(sources.values(), Counter[str]()), {state.track_id: state.status for state in tracker.states()}
    names = [name for name, burns in zip(sky.ids, burning, strict=True) if burns and seen[name]]
    return math.fsum(statuses[name] == "validated" and sources[name][name] > seen[name] / 2 for name in names) / len(
        names
    )


def _sources(results: Sequence[FrameResult], sky: Sky, since: datetime = EPOCH) -> dict[str | None, Counter[str]]:
    """Whose observations each track ended up with."""
    revise(results)
    sources: defaultdict[str | None, Counter[str]] = defaultdict(Counter)
    for item in (item for result in results if result.time > since for item in result.associations):
        sources[item.track_id][sky.truth[item.observation_id]] += 1
    return sources
