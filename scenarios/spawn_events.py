"""Explosions, collisions and deployments that nobody announces, seen by radars with biases that nobody states."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace

from ..processors.astro.elements import from_cartesian, from_classical, to_cartesian
from ..processors.astro.timescales import to_seconds
from ..processors.breakup.census import stays_in_orbit
from ..processors.breakup.fragmentation import fragments
from ..processors.breakup.releases import ntw_axes
from ..processors.dynamics.element_sets import fit_sets
from ..processors.dynamics.forces import force_model
from ..processors.dynamics.trajectories import Trajectories
from ..processors.kernels.arrays import Array
from ..processors.tracker import Tracker
from ..schemas import CatalogEntry, Event, Frame, SpawnAlert, TrackState
from ..schemas.revisions import revise
from .bryant_7 import SENSORS
from .sky import CLUTTER, Sky, entry_of

Kind = Literal["explosion", "collision", "deployment"]

START = datetime(2022, 3, 1, tzinfo=UTC)
EVENT = START + timedelta(hours=3)
RADARS = {
    f"radar-{k}": replace(
        sensor,
        detection_probability=0.9,
        false_alarms_per_frame=5.0,
        sigma=replace(sensor.sigma, range_rate_km_s=0.001),
        limits=replace(sensor.limits, range_km=(0.0, 2500.0)),
    )
    for k, sensor in enumerate(SENSORS)
}
_FIELDS = "az_deg", "el_deg", "range_km", "range_rate_km_s"
_BIAS_SIGMAS, _CLOCK_SIGMA_S = 1.5, 0.005
_GRAVITY_DEGREE = 12  # the tracker's is 20
_PURE = 0.9


class SpawningSky(Sky):
    """Integrated objects. Track 1 is the parent, 2 is the other in a collision, and 3 flies in 1's plane."""

    def __init__(self, kind: Kind, count: int, rng: np.random.Generator) -> None:
        self._paths, event_s = Trajectories(force_model(_GRAVITY_DEGREE, True)), to_seconds(EVENT)
        angles = np.array([math.radians(rng.uniform(65, 100)), *rng.uniform(0, math.tau, 3)])
        orbit = np.array([rng.uniform(14.1, 15.2) * math.tau / 86400, rng.uniform(0, 0.003), *angles])
        neighbour = orbit * [1 + rng.normal(0, 0.001), 1, 1, 1, 1, 1] + [0, 0, 0, 0, 0, rng.uniform(0.02, 0.1)]
        states = to_cartesian(from_classical(np.array([orbit, orbit, neighbour])))
        _, along, across = ntw_axes(states[:1])[0]
        turn = rng.uniform(1.9, math.pi - 0.2) if kind == "collision" else 2.5
        states[1, 3:] = np.linalg.norm(states[0, 3:]) * (math.cos(turn) * along + math.sin(turn) * across)
        states[1, :3] *= 1.0 if kind == "collision" else 1.005
        self._starts = np.column_stack([states, np.tile([0.01, 0.01, 0.0, event_s], (3, 1))])
        self._starts[:, :6], self._starts[:, -1] = self._states_at(to_seconds(START)), to_seconds(START)
        sets = fit_sets(from_cartesian(self._starts[:, :6].copy()), self._starts[:, -1].copy(), np.full(3, 5e-5))
        super().__init__(["1", "2", "3"], sets, START, rng)
        self.entries, self.parent_of = self.catalog(), dict[str, str]()

        if kind == "deployment":
            times_s = event_s + np.sort(rng.uniform(0, rng.uniform(300, 3600), count))
            direction = rng.normal([0.0, rng.choice([0.0, -2.0]), 0.0], 1.0, (count, 3))  # every way, or mostly aft
            direction /= np.linalg.norm(direction, axis=1, keepdims=True)
            kicks_km_s = direction * rng.uniform(0.0005, 0.0015) * rng.uniform(1, 2, (count, 1))
            self._release(0, times_s, kicks_km_s, rng.uniform(0.005, 0.03, count))
        for parent in range({"deployment": 0, "explosion": 1, "collision": 2}[kind]):
            _, area_m2_kg, kicks_km_s = fragments(count // (1 + parent), rng, collision=kind == "collision")
            self._release(parent, np.full(len(area_m2_kg), event_s), kicks_km_s, np.minimum(2.2 * area_m2_kg, 1.0))

    def states(self, time: datetime) -> Array:
        return self._states_at(time_s := to_seconds(time)) * np.where(self._starts[:, -1:] <= time_s, 1.0, math.nan)

    def entry_of(self, name: str, track_id: str, time: datetime) -> CatalogEntry:
        """An element set for one object, as it is at a time."""
        elements = from_cartesian(self.states(time)[[self.ids.index(name)]])
        return entry_of(track_id, fit_sets(elements, np.array([to_seconds(time)]), np.array([5e-5]))[0], time)

    def _states_at(self, time_s: float) -> Array:
        # A piece waits at its start until it has left.
        times_s = np.where(np.arange(len(self._starts)) < 3, time_s, np.maximum(self._starts[:, -1], time_s))
        return self._paths.states(self._starts[:, :-1], self._starts[:, -1], times_s)

    def _release(self, parent: int, times_s: Array, kicks_km_s: Array, area_m2_kg: Array) -> None:
        repeated = np.tile(self._starts[parent], (len(times_s), 1))
        states = self._paths.states(repeated[:, :-1], repeated[:, -1], times_s)
        states[:, 3:] += (kicks_km_s[:, None] @ ntw_axes(states))[:, 0]
        starts = np.column_stack([states, area_m2_kg, area_m2_kg / 2, 0 * times_s, times_s])
        self._starts = np.vstack([self._starts, starts[stays_in_orbit(from_cartesian(states))]])
        for number in range(len(self.ids), len(self._starts)):
            self.ids.append(f"piece {number}")
            self.parent_of[self.ids[-1]] = self.ids[parent]

    def frames(self, hours: float) -> Iterator[Frame]:
        """Each radar's, once a minute until so long after the event. Those with only false alarms are left out."""
        biases = self._rng.normal(0, _BIAS_SIGMAS, (len(RADARS), len(_FIELDS)))
        clocks_s = self._rng.normal(0, _CLOCK_SIGMA_S, len(RADARS))
        for minute in range(round((EVENT - START) / timedelta(minutes=1) + 60 * hours)):
            for k, (name, radar) in enumerate(RADARS.items()):
                frame = self.look(name, radar, START + timedelta(minutes=minute, seconds=7 * k))
                if any(self.truth[one.id] != CLUTTER for one in frame.observations):
                    bias = {field: biases[k, j].item() * getattr(radar.sigma, field) for j, field in enumerate(_FIELDS)}
                    observations = [
                        replace(one, **{field: getattr(one, field) + bias[field] for field in _FIELDS})
                        for one in frame.observations
                    ]
                    yield replace(frame, time=frame.time + timedelta(seconds=clocks_s[k]), observations=observations)


class Score(NamedTuple):
    objects: int  # pieces that were detected six times or more
    with_parent: int  # of those: with a validated track that names its parent, nine in ten of whose returns are its own
    false_tracks: int  # the other validated new tracks, but for those that lack only their parent
    events: list[Event]
    states: dict[str, TrackState]

    def of_type(self, kind: str) -> list[Event]:
        return [event for event in self.events if event.type == kind]


def tracked(sky: SpawningSky, hours: float, alert: SpawnAlert | None = None) -> Score:
    (tracker := Tracker(RADARS)).load(sky.entries)
    if alert is not None:
        tracker.watch(alert)
    outcomes = [tracker.observe(frame) for frame in sky.frames(hours)]
    revise(results := [outcome.result() for outcome in outcomes])
    sources = defaultdict[str | None, Counter[str]](Counter)
    for item in (item for result in results for item in result.associations):
        sources[item.track_id][sky.truth[item.observation_id]] += 1
    states, detections = {state.track_id: state for state in tracker.states()}, Counter(sky.truth.values())
    new = [state for state in states.values() if state.status == "validated" and not state.track_id.isdecimal()]
    found = {
        name: state
        for state in new
        for name, count in sources[state.track_id].most_common(1)
        if name in sky.parent_of and count >= _PURE * sources[state.track_id].total()
    }
    findable = [name for name in sky.parent_of if detections[name] >= 6]
    right = sum(name in found and found[name].parent_id == sky.parent_of[name] for name in findable)
    return Score(len(findable), right, len(new) - len(found), [e for one in outcomes for e in one.events], states)
