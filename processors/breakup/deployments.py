"""A watch on a formation. It keeps the radar returns, sorts them from time to time, and brings the catalog into line.

Its members' tracks take part in each scan like any others. Where they have gone wrong, the next solution claims the
returns back and replaces the orbits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.optimize import linear_sum_assignment

from ...schemas import Claim
from ..astro.elements import MEAN_MOTION
from ..catalog.outcomes import Outcome
from ..catalog.tables import Catalog, is_numbered
from ..dynamics.motion import Motion
from ..kernels.arrays import Array, Index, Mask, best_in_group
from ..maintenance.divergence import Gaussians
from ..maintenance.track_manager import TrackManager
from . import formation
from .census import census_of
from .following import UNDETECTED, GatedWatch
from .formation import FormationSolution
from .member_evidence import UNSOLVED
from .new_tracks import track_for
from .orbit_candidates import ScanConditions
from .relative_motion import ReferencePath, confusable, linearised, orbits_of, path_of, problem_of, relative_orbits
from .settling import Settled
from .watch import Returns, TrackletId, Watch

_MOST_SCANS, _MOST_REVOLUTIONS = 60, 8  # that are kept
_SCAN_RAD = 0.02  # of the orbit, between the scans that are kept of one sensor
_WAITING_SCANS, _QUIET_S = 8, 300.0  # a solution is due after so many scans, or so long with none
_LEAST_RETURNS, _LEAST_ATTENDANCE = 6, 0.6  # of a member that is an object
_MOST_CONFUSABLE, _LIKELY = 0.4, 0.8  # of a scan's returns, for it to be kept; and a return's chance, for a claim
_PROBABILITY = 0.999  # that such a member exists
_ASTRAY = 0.3  # the share of its member's new returns that a track must lack, for its orbit to be replaced
_NOBODY = -1


class Resolved(NamedTuple):
    returns: Returns
    rows: Index  # of the members that have tracks,
    orbits: Gaussians  # and their mean elements,
    time_s: float  # at this time
    born: Index


def with_returns(
    watch: Watch,
    gated: GatedWatch,
    conditions: ScanConditions,
    tracklet_id: Callable[[int], TrackletId],
    motion: Motion,
    outcome: Outcome,
) -> tuple[Watch, Mask]:
    """Also returns which of the scan's tracklets are in the formation."""
    updates, mixtures, scan, old = gated.candidates.updates, gated.predicted.mixtures, conditions.scan, watch.returns
    own = np.flatnonzero(mixtures.owner[updates.component] == UNDETECTED)
    log_ratio = updates.log_ratio[own] + np.log(mixtures.weight[updates.component[own]])
    best = best_in_group(updates.measurement[own], log_ratio, len(scan.representative))
    tracklets, soon_s = np.flatnonzero(best >= 0), _SCAN_RAD / gated.parent[MEAN_MOTION]
    if not len(tracklets) or any(
        one.sensor_id == outcome.frame.sensor_id and abs(one.time_s - scan.time_s) < soon_s
        for one in (old.tracklets if old else ())
    ):
        return watch, best >= 0
    new = Returns(
        list(map(tracklet_id, tracklets.tolist())),
        [outcome.track_ids[k] for k in scan.representative[tracklets].tolist()],
        *linearised(motion, gated.predicted, gated.candidates, own[best[tracklets]], scan.time_s),
        np.full(len(tracklets), UNSOLVED),
    )
    # Until a formation has spread, any way to sort its returns fits them, and would mislead the later passes.
    if confusable(new.elements, new.equations).mean() > _MOST_CONFUSABLE:
        return watch, best >= 0
    if old is not None:
        arrays = (np.concatenate(pair) for pair in zip(old[2:], new[2:], strict=True))
        new = Returns._make([old.tracklets + new.tracklets, old.track_ids + new.track_ids, *arrays])
    census = census_of(watch.model, gated.parent, scan.time_s)
    return replace(watch, returns=new, census=census, epoch_s=max(watch.epoch_s, scan.time_s)), best >= 0


def is_due(watch: Watch, time_s: float) -> bool:
    if watch.returns is None or watch.returns.member[-1] != UNSOLVED:
        return False
    waiting = {watch.returns.tracklets[k].frame_id for k in np.flatnonzero(watch.returns.member == UNSOLVED).tolist()}
    return len(waiting) >= _WAITING_SCANS or time_s > min(watch.epoch_s + _QUIET_S, watch.closes_s)


def resolved(manager: TrackManager, parent: int, watch: Watch, returns: Returns, outcome: Outcome) -> Resolved | None:
    """None if the parent's orbit, about which it is solved, has ended."""
    # 1. Sort the latest returns into members.
    catalog, (returns, scan, times_s) = manager.catalog, _latest(returns)
    prediction = manager.predicted(np.array([parent]), times_s[-1])
    path = path_of(prediction, watch.model) if len(prediction.owner) else None
    if path is None or (problem := problem_of(manager.motion, path, returns, scan, times_s)) is None:
        return None
    solution = formation.solved(problem, returns.member)
    member, likely = solution.member, solution.probability > _LIKELY

    # 2. Find each member's track. Another catalog object that flies with them is accounted for, and left alone.
    names = {name for name in returns.track_ids if name and catalog.find(name) is not None}
    surviving = {name: manager.surviving(name) for name in names}
    given = np.array([surviving.get(name or "", _NOBODY) for name in returns.track_ids])
    catalog.use(given[given != _NOBODY])
    sure = (np.bincount(member) >= _LEAST_RETURNS) & (solution.attendance >= _LEAST_ATTENDANCE)
    row_of = _tracks_of(member, sure, given)
    ours = np.array([row != _NOBODY and _is_of_family(catalog, row, parent) for row in row_of.tolist()], bool)

    # 3. Put the tracks right.
    _replace_strayed(manager, path, solution, np.flatnonzero(ours), row_of, given, returns.member == UNSOLVED, outcome)
    for k in np.flatnonzero(wrong := ours[member] & likely & (row_of[member] != given)).tolist():
        name, one, chance = catalog.ids[row_of[member[k]]], returns.tracklets[k], float(solution.probability[k])
        outcome.claim(Claim(name, one.sensor_id, one.frame_id, one.observation_ids, round(chance, 4)))

    # 4. Make those that are lacking.
    fresh = sure & (row_of == _NOBODY) & (np.bincount(member, likely) >= _LEAST_RETURNS)
    if fresh.any():
        orbits, mixtures = orbits_of(manager.motion, path, solution, np.flatnonzero(fresh))
        for k, number in enumerate(np.flatnonzero(fresh).tolist()):
            own = np.flatnonzero((member == number) & likely)[::-1].tolist()
            tracklets = [(returns.tracklets[j], float(solution.probability[j])) for j in own]
            piece = Settled(orbits[k : k + 1], mixtures.of(np.array([k])), _PROBABILITY, tracklets)
            row_of[number] = track_for(manager, piece, outcome)

    given = np.where(wrong | (fresh[member] & likely), row_of[member], given)
    track_ids = [None if row == _NOBODY else catalog.ids[row] for row in given.tolist()]
    tracked, returns = np.flatnonzero(row_of != _NOBODY), returns._replace(track_ids=track_ids, member=member)
    return Resolved(returns, row_of[tracked], relative_orbits(path, solution, tracked), path.time_s, row_of[fresh])


def _latest(returns: Returns) -> tuple[Returns, Index, Array]:
    """Those that are kept; each one's scan; and each scan's time."""
    keys, period_s = (
        [(one.time_s, one.sensor_id) for one in returns.tracklets],
        math.tau / returns.elements[-1, MEAN_MOTION],
    )
    scans = sorted(set(keys))[-_MOST_SCANS:]
    scans = [key for key in scans if key[0] > scans[-1][0] - _MOST_REVOLUTIONS * period_s]
    number = {key: k for k, key in enumerate(scans)}
    kept = [k for k, key in enumerate(keys) if key in number]
    return returns.of(kept), np.array([number[keys[k]] for k in kept]), np.array([time_s for time_s, _ in scans])


def _is_of_family(catalog: Catalog, row: int, parent: int) -> bool:
    numbered = bool(is_numbered(catalog.tracks[row]))
    return row == parent or not numbered or catalog.identities[row].parent_id == catalog.ids[parent]


def _tracks_of(member: Index, sure: Mask, given: Index) -> Index:
    """By member: the track that has had most of its returns, each track for one member at most."""
    own = sure[member] & (given != _NOBODY)
    rows, track = np.unique(given[own], return_inverse=True)
    shared, row_of = np.zeros((len(sure), len(rows))), np.full(len(sure), _NOBODY)
    np.add.at(shared, (member[own], track), 1)
    members, tracks = linear_sum_assignment(shared, maximize=True)
    matched = shared[members, tracks] > 0
    row_of[members[matched]] = rows[tracks[matched]]
    return row_of


def _replace_strayed(
    manager: TrackManager,
    path: ReferencePath,
    solution: FormationSolution,
    members: Index,
    row_of: Index,
    given: Index,
    new: Mask,
    outcome: Outcome,
) -> None:
    """Their misses were the tracks' own fault, and are forgiven."""
    catalog, member, count = manager.catalog, solution.member[new], len(row_of)
    lacking = np.bincount(member, row_of[member] != given[new], count) > _ASTRAY * np.bincount(member, minlength=count)
    members = members[lacking[members] & (catalog.orbits["epoch_s"][row_of[members]] <= path.time_s)]
    if not len(rows := row_of[members]):
        return
    orbits, mixtures = orbits_of(manager.motion, path, solution, members)
    orbits["log_noise_scale"] = catalog.orbits["log_noise_scale"][rows]
    catalog.replace_orbits(rows, orbits, mixtures)
    catalog.tracks["log_odds"][rows] = np.maximum(catalog.tracks["log_odds"][rows], manager.test.upper)
    catalog.tracks["log_miss_probability"][rows], catalog.tracks["review_due"][rows] = 0.0, 1
    for row in rows.tolist():
        outcome.events += manager.update_status(row, outcome.cause)
