"""Track swaps among closely spaced catalog objects, found by comparing each orbit with the loaded entries."""

import math

import numpy as np

from ...schemas import Transfer
from ..astro.constants import DAY_S
from ..astro.timescales import to_datetime
from ..catalog.entries import element_set_priors, reset_to_entries
from ..catalog.events import Cause
from ..catalog.tables import AMBIGUITY_CLEARED, AMBIGUOUS, MANEUVERED_SINCE_ENTRY, NEVER_AMBIGUOUS, is_numbered
from ..estimation.prediction import predict
from ..kernels.arrays import Array, Index, Mask, sum_by
from .track_manager import MAX_DUPLICATE_PROBABILITY, IdentityChanges, TrackManager, mark_merged
from .track_to_track import compare_tracks, confident_pairs, neighbours

_SURE_TO_RENAME, _SURE_TO_STAY = 0.9, 0.9999
_STAYING_LOG_ODDS = 1.0  # the filter's own verdict counts for something
_MIN_DETECTIONS = 4  # for an orbit to be its observations' and not its entry's
_OLDEST_ENTRY_S = 30 * DAY_S


def undo_swaps(
    manager: TrackManager, due: Index, near: Index, time_s: float, cause: Cause, changes: IdentityChanges
) -> Index:
    """Assign the orbits of a group to its catalog entries afresh. `due` and `near` are pairs.

    Returns the rows whose orbits probably belong to one of those entries.
    """
    catalog, tracks = manager.catalog, manager.catalog.tracks
    open_to_doubt = _has_entry(manager, near, time_s) & (
        (tracks["ambiguity_state"][near] != NEVER_AMBIGUOUS) | (tracks["detections"][near] == 0)
    )
    open_to_doubt &= np.where(
        is_numbered(tracks[due]), _has_entry(manager, due, time_s), tracks["ambiguity_state"][near] != NEVER_AMBIGUOUS
    )
    group = catalog.in_order(np.unique([*due[open_to_doubt], *near[open_to_doubt]]).astype(np.int64))
    measured = (tracks["detections"][group] >= _MIN_DETECTIONS) & (tracks["host"][group] == 0)
    if not measured.any():
        return group[:0]
    entered = group[is_numbered(tracks[group])]
    holders, orbits = manager.orbits(group[measured], time_s)
    entries, mixtures = element_set_priors(tracks["entry"][entered], tracks["entry_epoch_s"][entered])
    prediction = predict(manager.motion, entries, mixtures, time_s, manager.settings.orbits)
    orbit, entry = neighbours(entries, orbits.mean, time_s)
    if not len(orbit) or not len(prediction.owner):
        return group[:0]
    unwatched_s = time_s - entries["epoch_s"][entry]
    found = compare_tracks(
        orbits, prediction, orbit, entry, np.full(len(orbit), time_s), unwatched_s, manager.settings.identity.metric
    )
    staying = holders[orbit] == entered[entry]
    probability = manager.marginals(
        entry, orbit, found.log_ratio + _STAYING_LOG_ODDS * staying, len(entered), len(holders)
    )
    confirmed = holders[orbit[staying & (probability > _SURE_TO_STAY)]]
    confirmed = confirmed[tracks["ambiguity_state"][confirmed] == AMBIGUOUS]
    tracks["ambiguity_state"][confirmed], tracks["identity_confirmed_s"][confirmed] = AMBIGUITY_CLEARED, time_s
    catalog.touch(confirmed)
    moves = confident_pairs(
        orbit, np.where(staying | (found.burned > 0.5), 0.0, probability), len(holders), _SURE_TO_RENAME
    )
    if len(moves):
        _apply_moves(manager, holders[orbit[moves]], entered[entry[moves]], probability[moves], cause, changes)
    return holders[sum_by(orbit, probability, len(holders)) > MAX_DUPLICATE_PROBABILITY]


def _apply_moves(
    manager: TrackManager, sources: Index, targets: Index, probability: Array, cause: Cause, changes: IdentityChanges
) -> None:
    catalog, tracks = manager.catalog, manager.catalog.tracks

    def transfer(source: int, target: int | None, chance: float) -> Transfer:
        since = to_datetime(tracks["identity_confirmed_s"][source]) if is_numbered(tracks[source]) else None
        return Transfer(catalog.ids[source], None if target is None else catalog.ids[target], round(chance, 4), since)

    for source, target, chance in zip(sources.tolist(), targets.tolist(), probability.tolist(), strict=True):
        changes.transfers.append(transfer(source, target, chance))
        # An orbit that loses its name and gets no other is dropped. If its object is real, the pool finds it again.
        if target not in sources and tracks["detections"][target] and not tracks["host"][target]:
            changes.transfers.append(transfer(target, None, chance))
    tracks["log_odds"][targets] = np.maximum(tracks["log_odds"][targets], tracks["log_odds"][sources])
    manager.move_orbits(sources, targets)

    emptied = np.setdiff1d(sources[is_numbered(tracks[sources])], targets)
    if len(emptied):
        reset_to_entries(catalog, emptied)
        tracks["detections"][emptied] = tracks["attributes"][emptied] = 0
        tracks["last_seen_s"][emptied] = -math.inf
        catalog.touch(emptied)
    for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
        if not is_numbered(tracks[source]):
            changes.events.append(mark_merged(catalog, source, target, cause))
        changes.events.extend(manager.update_status(target, cause))


def _has_entry(manager: TrackManager, rows: Index, time_s: float) -> Mask:
    tracks = manager.catalog.tracks[rows]
    recent = np.abs(time_s - tracks["entry_epoch_s"]) < _OLDEST_ENTRY_S
    return (
        recent
        & is_numbered(tracks)
        & (tracks["entry"][:, 0] > 0)
        & (tracks["ambiguity_state"] != MANEUVERED_SINCE_ENTRY)
    )
