"""Whether a break-up was a collision: another track was at its place at its time, more exactly than chance allows."""

import math
from typing import NamedTuple

import numpy as np

from ..astro.elements import cartesian_jacobian, to_cartesian
from ..catalog.tables import is_numbered
from ..dynamics.secular import drift_all
from ..kernels.arrays import Array, Index
from ..kernels.linalg import squares
from ..maintenance.track_manager import TrackManager

_PRIOR_ODDS, _LEAST_ODDS = 0.05, 20.0  # that a break-up is a collision with a catalog object
_TRAFFIC_KM = 500.0  # the tracks that pass within this give the rate of chance encounters
_FASTEST_KM_S, _SLOWEST_KM_S = 16.0, 0.05
_MODEL_ERROR_KM = 0.5
_MOST_REFINED = 3


class Conjunction(NamedTuple):
    row: int
    time_s: float
    miss_km: float
    density_per_km2: float  # of its miss vector, if the two met


def collision_of(manager: TrackManager, parent: int, start_s: float, end_s: float) -> Conjunction | None:
    """Of a parent that broke up between two times."""
    catalog, middle_s = manager.catalog, (start_s + end_s) / 2
    rows = np.flatnonzero(catalog.tracks["version"])
    was_there = is_numbered(catalog.tracks[rows]) | (catalog.tracks["first_seen_s"][rows] < start_s)
    rows = np.append(parent, catalog.in_order(rows[manager.is_active(rows) & was_there & (rows != parent)]))
    orbits = catalog.orbits[rows]
    rough_km = to_cartesian(drift_all(orbits["reference_elements"].copy(), middle_s - orbits["reference_epoch_s"]))[
        :, :3
    ]
    reach_km = 3 * _TRAFFIC_KM + _FASTEST_KM_S * (end_s - middle_s)
    near = rows[1:][np.linalg.norm(rough_km[1:] - rough_km[0], axis=1) < reach_km]
    passing = [
        one
        for one in conjunctions(manager, parent, near, middle_s)
        if start_s <= one.time_s <= end_s and one.miss_km < _TRAFFIC_KM
    ]
    closest = sorted(passing, key=lambda one: one.miss_km)[:_MOST_REFINED]
    refined = [found for one in closest if (found := closest_approach(manager, parent, one.row, one.time_s))]
    best = max(refined, key=lambda one: one.density_per_km2, default=None)
    by_chance = sum(one.density_per_km2 for one in refined if one is not best) * _PRIOR_ODDS
    by_chance += len(passing) / (math.pi * _TRAFFIC_KM**2)
    return best if best and _PRIOR_ODDS * best.density_per_km2 > _LEAST_ODDS * by_chance else None


def closest_approach(manager: TrackManager, parent: int, other: int, near_s: float) -> Conjunction | None:
    for _ in range(2):
        if not (found := conjunctions(manager, parent, np.array([other]), near_s)):
            return None
        near_s = found[0].time_s
    return found[0]


def conjunctions(manager: TrackManager, parent: int, rows: Index, time_s: float) -> list[Conjunction]:
    """In straight lines from a time. Tracks that fly with the parent have none."""
    prediction = manager.predicted(np.append(parent, rows), time_s)
    present = prediction.mixtures.sizes > 0
    if not present[0]:
        return []
    first = prediction.mixtures.offsets[:-1][present]
    states, jacobian = to_cartesian(prediction.elements[first]), cartesian_jacobian(prediction.elements[first])
    covariance = squares(jacobian[:, :3] @ prediction.mixtures.root[first, :6])
    found = []
    for row, apart, own in zip(rows[present[1:]].tolist(), states[1:] - states[0], covariance[1:], strict=True):
        if np.linalg.norm(apart[3:]) > _SLOWEST_KM_S:
            after_s = -float(apart[:3] @ apart[3:] / (apart[3:] @ apart[3:]))
            found.append(Conjunction(row, time_s + after_s, *_miss(apart, own + covariance[0])))
    return found


def _miss(apart: Array, covariance_km2: Array) -> tuple[float, float]:
    """The distance and the density in the encounter plane. An orbit's errors have heavy tails, so it is Student's t."""
    plane = np.linalg.svd(apart[None, 3:])[2][1:]
    miss_km, covariance_km2 = plane @ apart[:3], plane @ covariance_km2 @ plane.T + _MODEL_ERROR_KM**2 * np.eye(2)
    chi2 = miss_km @ np.linalg.solve(covariance_km2, miss_km)
    return math.hypot(*miss_km), float((1 + chi2 / 4) ** -3 / (math.tau * math.sqrt(np.linalg.det(covariance_km2))))
