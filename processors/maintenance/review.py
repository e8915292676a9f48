"""A look at some tracks' identities: screen for their neighbours, then merge duplicates and undo swaps."""

import numpy as np

from ..astro.constants import DAY_S
from ..catalog.events import Cause
from ..catalog.tables import AMBIGUOUS, Catalog, is_numbered
from ..kernels.arrays import Array, Index
from .duplicates import merge_duplicates
from .swaps import undo_swaps
from .track_manager import MAX_DUPLICATE_PROBABILITY, IdentityChanges, TrackManager
from .track_to_track import neighbours

_LONGEST_DOUBT_S = 7 * DAY_S


def take_due(catalog: Catalog) -> Index:
    """The rows that have been marked since the last round."""
    rows = catalog.in_order(np.flatnonzero(catalog.tracks["review_due"]))
    catalog.tracks["review_due"][rows] = 0
    catalog.touch(rows, moved=False)
    return rows


def review_identities(manager: TrackManager, due: Index, time_s: float, cause: Cause) -> IdentityChanges:
    catalog, changes = manager.catalog, IdentityChanges([], [])
    due = catalog.in_order(due[manager.is_active(due)])
    if not len(due):
        return changes
    due, orbits = manager.orbits(due, time_s)
    orbit, near = neighbours(catalog.orbits, orbits.mean, time_s, _doubted_s(catalog, time_s))
    pairs = zip(due[orbit].tolist(), near.tolist(), strict=True)
    unmerged = np.array([catalog.ids[other] in catalog.identities[one].apart_from for one, other in pairs], bool)
    usable = np.flatnonzero(manager.is_active(near) & (near != due[orbit]) & ~unmerged)
    usable = usable[np.lexsort((catalog.tracks["key"][near[usable]], orbit[usable]))]
    orbit, near = orbit[usable], near[usable]
    catalog.use(near)

    merged, known = merge_duplicates(manager, due, orbits, orbit, near, time_s, cause, changes)
    open_pairs = ~np.isin(due[orbit], merged) & ~np.isin(near, merged)
    entered = undo_swaps(manager, due[orbit[open_pairs]], near[open_pairs], time_s, cause, changes)

    # While it is probably some known object, a track is not validated as another one.
    possible_duplicate, tracks = (known > MAX_DUPLICATE_PROBABILITY) | np.isin(due, entered), catalog.tracks[due]
    for row in due[
        ~is_numbered(tracks) & manager.is_active(due) & (possible_duplicate != tracks["possible_duplicate"])
    ].tolist():
        catalog.tracks["possible_duplicate"][row] ^= 1
        changes.events.extend(manager.update_status(row, cause))
    # A merge may have settled the doubt about its neighbours.
    beside = np.append(due[orbit][~manager.is_active(near)], near[~manager.is_active(due[orbit])])
    catalog.tracks["review_due"][beside := np.unique(beside[catalog.tracks["possible_duplicate"][beside] > 0])] = 1
    catalog.touch(beside, moved=False)
    return changes


def _doubted_s(catalog: Catalog, time_s: float) -> Array:
    """For how long each track may have followed a neighbour. Its own object may be as far off as that allows."""
    tracks = catalog.tracks
    doubted = is_numbered(tracks) & (tracks["ambiguity_state"] == AMBIGUOUS)
    return np.where(doubted, np.minimum(np.abs(time_s - tracks["identity_confirmed_s"]), _LONGEST_DOUBT_S), 0.0)
