"""A look at some tracks' identities: screen for their neighbours, then merge duplicates and undo swaps."""

import numpy as np

from ..arrays import Index
from ..association.track_to_track import neighbours
from ..catalog import is_numbered
from ..events import Cause
from .duplicates import merge_duplicates
from .roster import MOST_DOUBT, Changes, Roster
from .swaps import undo_swaps


def review(roster: Roster, due: Index, time_s: float, cause: Cause) -> Changes:
    catalog, changes = roster.catalog, Changes([], [])
    due = catalog.in_order(due[roster.in_play(due)])
    if not len(due):
        return changes
    due, orbits = roster.orbits(due, time_s)
    orbit, near = neighbours(catalog.orbits, orbits.mean, time_s)
    usable = np.flatnonzero(roster.in_play(near) & (near != due[orbit]))
    usable = usable[np.lexsort((catalog.tracks["key"][near[usable]], orbit[usable]))]
    orbit, near = orbit[usable], near[usable]
    catalog.use(near)

    settled, known = merge_duplicates(roster, due, orbits, orbit, near, time_s, cause, changes)
    open_pairs = ~np.isin(due[orbit], settled) & ~np.isin(near, settled)
    entered = undo_swaps(roster, due[orbit[open_pairs]], near[open_pairs], time_s, cause, changes)

    # While it is probably some known object, a track is not validated as another one.
    unresolved, tracks = (known > MOST_DOUBT) | np.isin(due, entered), catalog.tracks[due]
    for row in due[~is_numbered(tracks) & roster.in_play(due) & (unresolved != tracks["unresolved"])].tolist():
        catalog.tracks["unresolved"][row] ^= 1
        changes.events.extend(roster.settle(row, cause))
    return changes
