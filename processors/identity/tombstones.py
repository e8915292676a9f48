"""Forgetting our own deleted and merged tracks, once they are too old to be looked for."""

import numpy as np

from ..catalog import DELETED, MERGED
from ..initiation.pool import OUR_PREFIX
from ..orbit.constants import DAY_S
from .roster import Roster


def forget_tombstones(roster: Roster, time_s: float) -> None:
    """Those of loaded entries stay: there are no more of them than were loaded, and they may be loaded again."""
    catalog = roster.catalog
    old = catalog.orbits["epoch_s"] < time_s - roster.settings.orbits.max_gap_days * DAY_S
    rows = np.flatnonzero(old & np.isin(catalog.tracks["status"], [DELETED, MERGED])).tolist()
    needed = {name for parent_id, watch in catalog.watches.items.items() for name in (parent_id, *watch.settled)}
    while merged := {into for name in needed if (into := catalog.labels[catalog.row_of[name]].merged_into)} - needed:
        needed |= merged
    ours = [row for row in rows if catalog.ids[row].startswith(OUR_PREFIX) and catalog.ids[row] not in needed]
    catalog.watches.used.update(catalog.ids[row] for row in ours)  # in case another worker is opening one
    catalog.forget(np.array(ours, np.int64))
