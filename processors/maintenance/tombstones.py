"""Forgetting our own deleted and merged tracks, once they are too old to be looked for."""

import numpy as np

from ..astro.constants import DAY_S
from ..catalog.ids import OUR_PREFIX
from ..catalog.tables import DELETED, MERGED
from .track_manager import TrackManager


def forget_tombstones(manager: TrackManager, time_s: float, needed: set[str]) -> list[str]:
    """Those of loaded entries stay: there are no more of them than were loaded, and they may be loaded again.

    So do the `needed` tracks, and whatever a track that stays was merged into. Returns the ids that were forgotten.
    """
    catalog = manager.catalog
    old = catalog.orbits["epoch_s"] < time_s - manager.settings.orbits.max_gap_days * DAY_S
    rows = np.flatnonzero(old & np.isin(catalog.tracks["status"], [DELETED, MERGED])).tolist()
    ours = [row for row in rows if catalog.ids[row].startswith(OUR_PREFIX) and catalog.ids[row] not in needed]
    merged = np.flatnonzero(catalog.tracks["status"] == MERGED)
    while kept := {catalog.identities[row].merged_into for row in np.setdiff1d(merged, ours).tolist()}.intersection(
        catalog.ids[row] for row in ours
    ):
        ours = [row for row in ours if catalog.ids[row] not in kept]
    catalog.forget(np.array(ours, np.int64))
    return [catalog.ids[row] for row in ours]
