"""Break-ups that nobody announced. A cheap sign points to a few parents, and tracing decides."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from ..astro.elements import EX, EY, LONGITUDE, MOTION, P, Q, to_cartesian
from ..catalog.tables import is_numbered
from ..dynamics.secular import drift_all
from ..dynamics.short_period import mean_of
from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Mask
from ..maintenance.track_manager import TrackManager
from ..sensors.geometry import POINT
from .lineage import MOST_TRACED, compared, orphans_among
from .scene import ScanConditions, return_density
from .spawn_models import SpawnModel
from .tracing import Origin, trace
from .watch import WatchTable

_CLUMP_RETURNS, _CLUMP_KM = 8, 150.0
_CLUMP_REVOLUTIONS = 0.4  # each half turn a cloud is pinched flat, and its returns look like a train's
# One return says less than an orbit, and a swarm about a track looks like a cloud that has not yet spread.
_CLUMP_GAIN, _YOUNGEST_S = 30.0, 60.0
_GROUP_TRACKS, _GROUP_REVOLUTIONS = 4, 16
_GROUP_TURN_RAD, _GROUP_MOTION = 0.03, 0.15  # how far a piece's plane and relative mean motion may be from another's
_TRIES_PER_GROUP = 2.0  # for each round of news of its tracks
_AGES = 200
_MOST_PARENTS = 3
_EXPECTED_PER_SEEN = 2.0
_MARGIN_S = 15.0  # the trace takes its pieces' errors as independent, and so is too sure

Breakup = tuple[int, SpawnModel]  # the parent's row, and what to watch for


def from_returns(
    manager: TrackManager, rows: Index, prediction: Prediction, view: ScanConditions, stray: Mask
) -> Breakup | None:
    """A young cloud: a clump of stray returns about one of the scan's tracks."""
    geometry, time_s = view.geometry, view.scan.time_s
    tracklets = np.flatnonzero(stray & (geometry.kind == POINT))
    if len(tracklets) < _CLUMP_RETURNS:
        return None
    points_km = geometry.origin_km[tracklets] + geometry.direction[tracklets] * geometry.range_km[tracklets, None]
    if (cdist(points_km, points_km) < 2 * _CLUMP_KM).sum(axis=1).max() < _CLUMP_RETURNS:
        return None
    present = np.flatnonzero(prediction.mixtures.sizes)
    apart_km = cdist(to_cartesian(prediction.elements[prediction.mixtures.offsets[present]])[:, :3], points_km)
    radius_km = np.sort(apart_km, axis=1)[:, _CLUMP_RETURNS - 1]
    near = np.flatnonzero((radius_km < _CLUMP_KM) & _may_break_up(manager, rows[present], time_s))
    traced = []
    for track in near[np.argsort(radius_km[near], kind="stable")[:_MOST_PARENTS]].tolist():
        row, order = int(rows[present[track]]), np.argsort(apart_km[track], kind="stable")
        clump = order[apart_km[track, order] < _CLUMP_KM]
        chosen = tracklets[clump[:: math.ceil(len(clump) / MOST_TRACED)]]
        parent = manager.predicted(np.array([row]), time_s)
        elements = mean_of(parent.elements[:1])[0]
        earliest_s = time_s - _CLUMP_REVOLUTIONS * math.tau / elements[MOTION]
        density = return_density(manager.motion, parent, view, chosen)
        traced.append((row, trace(density, np.ones(len(chosen)), elements, time_s, earliest_s, time_s), len(clump)))
    return _best(manager, [one for one in traced if one[1].gain > _CLUMP_GAIN and one[1].time_s < time_s - _YOUNGEST_S])


def from_tracks(manager: TrackManager, news: Index, time_s: float) -> Breakup | None:
    """An older cloud: new tracks in one plane, whose phases were once those of a track in it."""
    catalog = manager.catalog
    if not len(news := orphans_among(manager, news)):
        return None
    young = young_orphans(manager, time_s)
    news = news[np.isin(news, young)]
    groups = _alike(manager, news, young, time_s)
    for row, members in zip(news.tolist(), groups, strict=True):
        # Each piece has its turn to ask, so a large group need not be traced for all of them.
        lot = (int(catalog.tracks["key"][row]) + 40503 * int(catalog.tracks["detections"][row])) % 65536 / 65536
        if members.sum() < _GROUP_TRACKS or lot * members.sum() > _TRIES_PER_GROUP:
            continue
        group = young[members]
        group = group[np.argsort(-catalog.tracks["first_seen_s"][group], kind="stable")[:MOST_TRACED]]
        traced, latest_s = [], min(float(np.median(catalog.tracks["first_seen_s"][group])), time_s)
        for parent in _likely_parents(manager, row, group, time_s):
            if (found := compared(manager, parent, group, time_s)) is not None:
                earliest_s = latest_s - _GROUP_REVOLUTIONS * math.tau / found[3][MOTION]
                traced.append((parent, trace(*found[1:], time_s, earliest_s, latest_s), int(members.sum())))
        if (best := _best(manager, traced)) is not None:
            return best
    return None


def young_orphans(manager: TrackManager, time_s: float) -> Index:
    """The tracks of ours, with no parent, that are new enough to be traced."""
    catalog = manager.catalog
    rows = np.flatnonzero(~is_numbered(catalog.tracks))
    age_s = time_s - catalog.tracks["first_seen_s"][rows]
    young = age_s * catalog.orbits["reference_elements"][rows, MOTION] < _GROUP_REVOLUTIONS * math.tau
    return orphans_among(manager, rows[young])


def _alike(manager: TrackManager, rows: Index, others: Index, time_s: float) -> Mask:
    """By row and other: whether their reference orbits are near in plane and size."""
    one, other = (_references(manager, some, time_s) for some in (rows, others))
    tilt, other_tilt = one[:, None, Q] + 1j * one[:, None, P], other[:, Q] + 1j * other[:, P]
    turn_rad = 2 * np.abs(tilt - other_tilt) / np.sqrt((1 + np.abs(tilt) ** 2) * (1 + np.abs(other_tilt) ** 2))
    return (turn_rad < _GROUP_TURN_RAD) & (np.abs(other[:, MOTION] / one[:, None, MOTION] - 1) < _GROUP_MOTION)


def _references(manager: TrackManager, rows: Index, time_s: float) -> Array:
    orbits = manager.catalog.orbits
    return drift_all(orbits["reference_elements"][rows], time_s - orbits["reference_epoch_s"][rows])


def _likely_parents(manager: TrackManager, row: int, group: Index, time_s: float) -> list[int]:
    """The tracks whose phase, at some one time, was that of most of a group."""
    catalog = manager.catalog
    elements = catalog.orbits["reference_elements"]
    tilt = np.arctan(np.hypot(elements[: len(catalog), P], elements[: len(catalog), Q]))
    rows = np.flatnonzero(2 * np.abs(tilt - tilt[row]) < _GROUP_TURN_RAD)
    rows = rows[_alike(manager, np.array([row]), rows, time_s)[0]]
    rows = catalog.in_order(np.setdiff1d(rows[_may_break_up(manager, rows, time_s)], group))
    if not len(rows):
        return []
    (rows, parents), (_, pieces) = manager.orbits(rows, time_s), manager.orbits(group, time_s)
    apart, motion_rad_s = pieces.mean - parents.mean[:, None], elements[row, MOTION]
    ages_s = np.linspace(0, _GROUP_REVOLUTIONS * math.tau / motion_rad_s, _AGES)
    then_rad = (apart[..., LONGITUDE, None] - apart[..., MOTION, None] * ages_s + math.pi) % math.tau - math.pi
    # Two orbits through one point differ in mean longitude by up to twice their difference in eccentricity.
    slack_rad = 2 * np.hypot(apart[..., EX], apart[..., EY]) + np.abs(apart[..., MOTION]) * ages_s[1]
    drift_rad = np.sqrt(pieces.covariance[:, MOTION, MOTION, None]) * ages_s
    agreeing = (np.abs(then_rad) < slack_rad[..., None] + 2 * drift_rad).sum(axis=1).max(axis=1)
    distance = np.median(np.abs(apart[..., EX:LONGITUDE]).sum(axis=2), axis=1)
    best = np.lexsort((distance, -agreeing))[:_MOST_PARENTS]
    return [int(rows[k]) for k in best if agreeing[k] >= max(_GROUP_TRACKS, 0.6 * len(group))]


def _may_break_up(manager: TrackManager, rows: Index, time_s: float) -> Mask:
    """Not while it is watched, nor while its last break-up could be found again."""
    catalog = manager.catalog
    since_rad = (time_s - catalog.tracks["broke_up_s"][rows]) * catalog.orbits["reference_elements"][rows, MOTION]
    begun = [
        manager.surviving(name)
        for name, watch in catalog.table(WatchTable).items.items()
        if watch.model.start_s <= time_s
    ]
    watched = np.isin(rows, begun)
    return manager.is_active(rows) & ~watched & (since_rad > 2 * _GROUP_REVOLUTIONS * math.tau)


def _best(manager: TrackManager, traced: list[tuple[int, Origin, int]]) -> Breakup | None:
    """Pieces trace back to one another as well as to their parent, which is the one that was there before."""
    tracks, elements = manager.catalog.tracks, manager.catalog.orbits["reference_elements"]
    for row, origin, seen in sorted(traced, key=lambda one: -one[1].gain):
        if origin.convincing(elements[row, MOTION]) and (
            is_numbered(tracks[row]) or tracks["first_seen_s"][row] < origin.earliest_s
        ):
            expected = min(_EXPECTED_PER_SEEN * seen, manager.settings.spawning.max_pieces)
            return row, SpawnModel(origin.earliest_s - _MARGIN_S, origin.latest_s + _MARGIN_S, expected)
    return None
