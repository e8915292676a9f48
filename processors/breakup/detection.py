"""Events that nobody announced. A cheap sign points to a few parents, and tracing decides."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.spatial.distance import cdist

from ..astro.elements import EX, EY, LONGITUDE, MEAN_MOTION, P, Q, to_cartesian
from ..catalog.tables import is_numbered
from ..dynamics.secular import drift_all
from ..dynamics.short_period import mean_of
from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Mask, rows_of
from ..kernels.compilation import kernel
from ..kernels.vectors import wrap
from ..maintenance.divergence import Gaussians
from ..maintenance.track_manager import TrackManager
from ..sensors.geometry import POINT
from .lineage import MOST_TRACED, cloud_from, cloud_of, note_no_parent, orphans_among, passes_before
from .orbit_candidates import ScanConditions, return_density
from .spawn_models import SpawnModel
from .tracing import Cloud, TracedEvent, trace
from .watch import WatchTable

_CLUMP_RETURNS, _CLUMP_KM, _STRAYS_PER_TRACK = 6, 150.0, 3
_BREAKUP_REVOLUTIONS = 0.4  # each half turn a cloud is pinched flat, and its returns look like a train's
_DEPLOYMENT_REVOLUTIONS = 4
# One return says less than an orbit, and a swarm about a track looks like a cloud that has not yet spread.
_RETURNS_LOG_ODDS, _YOUNGEST_S = 30.0, 60.0
_ORBITS_LOG_ODDS, _OVER_RIVALS = 12.0, math.log(100)
_GROUP_TRACKS, _GROUP_REVOLUTIONS = 4, 16
_GROUP_TURN_RAD, _GROUP_MOTION = 0.03, 0.15  # how far a piece's plane and relative mean motion may be from another's
_TRIES_PER_GROUP = 2.0  # for each round of news of its tracks
_AGES = 200
_MOST_PARENTS = 3
_EXPECTED_PER_SEEN = 2.0
_MARGIN_S = 15.0  # the trace takes its pieces' errors as independent, and so is too sure


class Finding(NamedTuple):
    parent: int
    model: SpawnModel
    parent_known: bool = True


def from_returns(
    manager: TrackManager, rows: Index, prediction: Prediction, conditions: ScanConditions, stray: Mask
) -> Finding | None:
    """A young cloud: a clump of stray returns about one of the scan's tracks.

    Returns cannot tell a deployment from a train that its "parent" is one of. That waits for their orbits.
    """
    geometry, time_s, watches = conditions.geometry, conditions.scan.time_s, manager.catalog.table(WatchTable).items
    tracklets = np.flatnonzero(stray & (geometry.kind == POINT))
    if len(tracklets) < _CLUMP_RETURNS:
        return None
    points_km = geometry.origin_km[tracklets] + geometry.direction[tracklets] * geometry.range_km[tracklets, None]
    clumped = (cdist(points_km, points_km) < 2 * _CLUMP_KM).sum(axis=1) >= _CLUMP_RETURNS
    if clumped.sum() < _CLUMP_RETURNS:
        return None
    tracklets, present = tracklets[clumped], np.flatnonzero(prediction.mixtures.sizes)
    tracks_km = to_cartesian(prediction.elements[prediction.mixtures.offsets[present]])[:, :3]
    apart_km = cdist(tracks_km, points_km[clumped])
    radius_km = np.sort(apart_km, axis=1)[:, _CLUMP_RETURNS - 1]
    near = np.flatnonzero(radius_km < _CLUMP_KM)
    near = near[_may_spawn(manager, rows[present[near]], time_s, time_s)]
    # Among many tracks, strays are more likely their own returns than a new cloud's.
    near = near[(apart_km[near] < _CLUMP_KM).sum(axis=1) >= _STRAYS_PER_TRACK * len(near)]
    traced, seen = dict[int, TracedEvent](), 0
    for track in near[np.argsort(radius_km[near], kind="stable")[:_MOST_PARENTS]].tolist():
        row = int(rows[present[track]])
        if not traced:  # every candidate explains the same returns
            order = np.argsort(apart_km[track], kind="stable")
            seen = int((apart_km[track] < _CLUMP_KM).sum())
            tracklets = tracklets[order[: seen : math.ceil(seen / MOST_TRACED)]]
        parent = manager.predicted(np.array([row]), time_s)
        density, elements = return_density(manager.motion, parent, conditions, tracklets), mean_of(parent.elements[:1])
        cloud = Cloud(density, np.ones(len(tracklets)), elements[0], time_s, passes_before(manager, row, time_s))
        period_s = math.tau / elements[0, MEAN_MOTION]
        traced[row] = trace(
            cloud, time_s, *(time_s - period_s * np.array([_BREAKUP_REVOLUTIONS, _DEPLOYMENT_REVOLUTIONS]))
        )

    best = _best_parents(manager, traced, _RETURNS_LOG_ODDS)
    if len(best) == 1 and (event := traced[best[0]]).model.breaks_up and event.time_s < time_s - _YOUNGEST_S:
        return _finding(manager, best[0], event, seen)
    if not traced or not conditions.scan.has_coverage or any(manager.catalog.ids[one] in watches for one in traced):
        return None
    row = max(traced, key=lambda row: traced[row].log_odds_over_debris)
    if traced[row].model.breaks_up or traced[row].log_odds_over_debris < _ORBITS_LOG_ODDS:
        return None
    return _finding(manager, row, traced[row], seen)._replace(parent_known=False)


def from_tracks(manager: TrackManager, news: Index, rows: Index, time_s: float) -> Iterator[Finding]:
    """An older cloud: new tracks in one plane, whose phases were once those of a track in it.

    Each of the `news` may ask for its group to be traced. The group is looked for among those and the `rows`.
    """
    tracks, tried = manager.catalog.tracks, set[int]()
    if not len(news := young_orphans(manager, news, time_s)):
        return
    young = young_orphans(manager, np.append(rows, news), time_s)
    for row, members in zip(news.tolist(), _alike(manager, news, young, time_s), strict=True):
        # Each piece has its turn to ask, so a large group need not be traced for all of them.
        lot = (int(tracks["key"][row]) + 40503 * int(tracks["detections"][row])) % 65536 / 65536
        if members.sum() >= _GROUP_TRACKS and lot * members.sum() <= _TRIES_PER_GROUP and row not in tried:
            tried.update((group := young[members]).tolist())
            if found := _from_group(manager, group, time_s):
                yield found


def _from_group(manager: TrackManager, group: Index, time_s: float) -> Finding | None:
    """Its parent must explain it better than any other track does."""
    first_seen_s = manager.catalog.tracks["first_seen_s"][group]
    sample, latest_s = group[np.argsort(-first_seen_s, kind="stable")[:MOST_TRACED]], float(np.median(first_seen_s))
    traced = dict[int, TracedEvent]()
    for parent, from_s, until_s in _likely_parents(manager, sample, time_s, float(first_seen_s.min())):
        if from_s < (until_s := min(until_s, latest_s)) and (found := cloud_of(manager, parent, sample, time_s)):
            traced[parent] = trace(found[1], until_s, from_s, from_s)
    return _verdict(manager, traced, group)


def from_formation(manager: TrackManager, rows: Index, orbits: Gaussians, time_s: float) -> Finding | None:
    """Whether one of its members released the others. Their `orbits` are far better known among themselves."""
    tracks, traced = manager.catalog.tracks, dict[int, TracedEvent]()
    orphan = np.isin(rows, group := orphans_among(manager, rows))
    if len(group) < _GROUP_TRACKS:
        return None
    latest_s, period_s = float(np.median(tracks["first_seen_s"][group])), math.tau / orbits.mean[0, MEAN_MOTION]
    sample = np.flatnonzero(orphan)[:: math.ceil(len(group) / (2 * MOST_TRACED))]
    older = _may_spawn(manager, rows, time_s, tracks["first_seen_s"][group].min())
    for parent in np.flatnonzero(older)[:_MOST_PARENTS].tolist():
        chosen, earliest_s = np.append(parent, sample), latest_s - _DEPLOYMENT_REVOLUTIONS * period_s
        cloud = cloud_from(manager, rows[chosen], rows_of(orbits, chosen), time_s)
        traced[int(rows[parent])] = trace(cloud, min(latest_s, time_s), earliest_s, earliest_s)
    return _verdict(manager, traced, group)


def _verdict(manager: TrackManager, traced: dict[int, TracedEvent], group: Index) -> Finding | None:
    if len(best := _best_parents(manager, traced, _ORBITS_LOG_ODDS)) > 1:
        names = " and ".join(sorted(manager.catalog.ids[row] for row in best))
        note_no_parent(manager.catalog, group, f"it is one of a cloud that {names} explain equally well")
    return _finding(manager, best[0], traced[best[0]], len(group)) if len(best) == 1 else None


def young_orphans(manager: TrackManager, rows: Index, time_s: float) -> Index:
    """The tracks of ours, with no parent, that are new enough to be traced."""
    catalog, rows = manager.catalog, orphans_among(manager, rows)
    age_s = time_s - catalog.tracks["first_seen_s"][rows]
    return rows[age_s * catalog.orbits["reference_elements"][rows, MEAN_MOTION] < _GROUP_REVOLUTIONS * math.tau]


def _alike(manager: TrackManager, rows: Index, others: Index, time_s: float) -> Mask:
    """By row and other: whether their reference orbits are near in plane and size."""
    one, other = (_references(manager, some, time_s) for some in (rows, others))
    tilt, other_tilt = one[:, None, Q] + 1j * one[:, None, P], other[:, Q] + 1j * other[:, P]
    turn_rad = 2 * np.abs(tilt - other_tilt) / np.sqrt((1 + np.abs(tilt) ** 2) * (1 + np.abs(other_tilt) ** 2))
    return (turn_rad < _GROUP_TURN_RAD) & (
        np.abs(other[:, MEAN_MOTION] / one[:, None, MEAN_MOTION] - 1) < _GROUP_MOTION
    )


def _references(manager: TrackManager, rows: Index, time_s: float) -> Array:
    orbits = manager.catalog.orbits
    return drift_all(orbits["reference_elements"][rows], time_s - orbits["reference_epoch_s"][rows])


def _likely_parents(
    manager: TrackManager, group: Index, time_s: float, first_seen_s: float
) -> list[tuple[int, float, float]]:
    """The tracks whose phase was once that of most of a group, and between which times."""
    catalog, probes = manager.catalog, group[:: math.ceil(len(group) / 3)]
    elements = catalog.orbits["reference_elements"]
    inclination = 2 * np.arctan(np.hypot(elements[: len(catalog), P], elements[: len(catalog), Q]))
    rows = np.flatnonzero(np.abs(inclination - np.median(inclination[group])) < _GROUP_TURN_RAD)
    rows = rows[_alike(manager, probes, rows, time_s).any(axis=0)]
    rows = catalog.in_order(np.setdiff1d(rows[_may_spawn(manager, rows, time_s, first_seen_s)], group))
    if not len(rows):
        return []
    (rows, parents), (group, pieces) = manager.orbits(rows, time_s), manager.orbits(group, time_s)
    if not len(rows) or not len(group):
        return []
    apart, period_s = pieces.mean - parents.mean[:, None], math.tau / float(np.median(pieces.mean[:, MEAN_MOTION]))
    ages_s = np.linspace(0, _GROUP_REVOLUTIONS * period_s, _AGES)
    agreeing = _in_phase(apart, np.sqrt(pieces.covariance[:, MEAN_MOTION, MEAN_MOTION]), ages_s)
    distance = np.median(np.abs(apart[..., EX:LONGITUDE]).sum(axis=2), axis=1)
    return [
        (int(rows[k]), time_s - then_s[-1] - period_s / 2, time_s - then_s[0] + period_s / 2)
        for k in np.lexsort((distance, -agreeing.max(axis=1)))[:_MOST_PARENTS]
        if (then_s := ages_s[agreeing[k] >= max(_GROUP_TRACKS, 0.6 * len(group))].tolist())
    ]


@kernel
def _in_phase(apart: Array, sigma_rad_s: Array, ages_s: Array) -> Index:
    """By parent and age: how many pieces then had its phase. They are `apart` [parent, piece] in each element."""
    agreeing = np.zeros((len(apart), len(ages_s)), np.int64)
    for parent in range(len(apart)):
        for piece, one in enumerate(apart[parent]):
            # Two orbits through one point differ in mean longitude by up to twice their difference in eccentricity.
            slack_rad = 2 * math.hypot(one[EX], one[EY]) + abs(one[MEAN_MOTION]) * ages_s[1]
            for k in range(len(ages_s)):
                then_rad = wrap(one[LONGITUDE] - one[MEAN_MOTION] * ages_s[k])
                agreeing[parent, k] += abs(then_rad) < slack_rad + 2 * sigma_rad_s[piece] * ages_s[k]
    return agreeing


def _may_spawn(manager: TrackManager, rows: Index, time_s: float, pieces_seen_s: float) -> Mask:
    """A parent was there before its pieces, and is no passenger. Nor may its last break-up be found again."""
    catalog, tracks = manager.catalog, manager.catalog.tracks[rows]
    since_s = np.where(tracks["broke_up_s"], time_s - tracks["broke_up_s"], math.inf)
    since_rad = since_s * catalog.orbits["reference_elements"][rows, MEAN_MOTION]
    breaking_up = [
        manager.surviving(name)
        for name, watch in catalog.table(WatchTable).items.items()
        if watch.model.breaks_up and watch.model.start_s <= time_s
    ]
    older = is_numbered(tracks) | (tracks["first_seen_s"] < pieces_seen_s)
    free = ~np.isin(rows, breaking_up) & (since_rad > 2 * _GROUP_REVOLUTIONS * math.tau) & (tracks["host"] == 0)
    return manager.is_active(rows) & older & free


def _best_parents(manager: TrackManager, traced: dict[int, TracedEvent], least_log_odds: float) -> list[int]:
    """The best, if it is convincing, and those that cannot be told from it.

    Pieces trace back to one another as well as to their parent, which is the one that was there before.
    """
    tracks = manager.catalog.tracks
    log_odds = {
        row: event.log_odds
        for row, event in traced.items()
        if is_numbered(tracks[row]) or tracks["first_seen_s"][row] < event.model.start_s
    }
    best = max(log_odds.values(), default=-math.inf)
    return [row for row, own in log_odds.items() if best > least_log_odds and own > best - _OVER_RIVALS]


def _finding(manager: TrackManager, parent: int, event: TracedEvent, seen: int) -> Finding:
    model, expected = event.model, min(_EXPECTED_PER_SEEN * seen, manager.settings.spawning.max_pieces)
    return Finding(
        parent, replace(model, start_s=model.start_s - _MARGIN_S, end_s=model.end_s + _MARGIN_S, expected=expected)
    )
