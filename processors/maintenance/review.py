"""A look at some tracks' identities: screen for their neighbours, then merge duplicates and undo swaps."""

import numpy as np

from ..catalog.events import Cause
from ..catalog.tables import is_numbered
from ..kernels.arrays import Index
from .duplicates import merge_duplicates
from .swaps import undo_swaps
from .track_manager import MOST_DOUBT, Changes, TrackManager
from .track_to_track import neighbours


def review(manager: TrackManager, due: Index, time_s: float, cause: Cause) -> Changes:
    catalog, changes = manager.catalog, Changes([], [])
    due = catalog.in_order(due[manager.in_play(due)])
    if not len(due):
        return changes
    due, orbits = manager.orbits(due, time_s)
    orbit, near = neighbours(catalog.orbits, orbits.mean, time_s)
    usable = np.flatnonzero(manager.in_play(near) & (near != due[orbit]))
    usable = usable[np.lexsort((catalog.tracks["key"][near[usable]], orbit[usable]))]
    orbit, near = orbit[usable], near[usable]
    catalog.use(near)

    settled, known = merge_duplicates(manager, due, orbits, orbit, near, time_s, cause, changes)
    open_pairs = ~np.isin(due[orbit], settled) & ~np.isin(near, settled)
    entered = undo_swaps(manager, due[orbit[open_pairs]], near[open_pairs], time_s, cause, changes)

    # While it is probably some known object, a track is not validated as another one.
    unresolved, tracks = (known > MOST_DOUBT) | np.isin(due, entered), catalog.tracks[due]
    for row in due[~is_numbered(tracks) & manager.in_play(due) & (unresolved != tracks["unresolved"])].tolist():
        catalog.tracks["unresolved"][row] ^= 1
        changes.events.extend(manager.settle(row, cause))
    return changes
