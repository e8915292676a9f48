"""Commands: loading catalog entries, and deleting a track by order."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from ...schemas import CatalogEntry, Deletion, Event, InputError
from ..astro.constants import DAY_S
from ..astro.timescales import to_datetime, to_seconds
from ..dynamics.element_sets import SET_SIZE
from ..dynamics.motion import Motion
from ..dynamics.orbits import Model
from ..sensors.detectability import size_prior
from ..sensors.preferences import family_of
from .entries import epoch_of, priors
from .events import Cause, next_event
from .tables import DELETED, MERGED, TENTATIVE, VALIDATED, Catalog

_FRESH_S = DAY_S  # an entry this much older than our own last sighting knows less than we do


def load_entries(
    catalog: Catalog, motion: Motion, entries: Sequence[CatalogEntry], prior_log_odds: float
) -> list[Event]:
    """Add new objects and refresh known ones, which keep their identity and validity. The newest entry prevails."""
    newest: dict[str, tuple[float, CatalogEntry]] = {}
    for entry in entries:
        track_id = _survivor(catalog, entry.track_id)
        if (epoch_s := epoch_of(entry)) > newest.get(track_id, (-math.inf,))[0]:
            newest[track_id] = epoch_s, entry
    rows, tracks = catalog.rows_for(list(newest)), catalog.tracks
    catalog.use(rows)
    epochs_s, entries = np.array([item[0] for item in newest.values()]), [item[1] for item in newest.values()]
    blank = tracks["version"][rows] == 0
    added, tracks["first_seen_s"][rows[blank]] = rows[blank], epochs_s[blank]
    tracks["log_odds"][added] = prior_log_odds
    tracks["last_seen_s"][added] = tracks["entry_epoch_s"][added] = -math.inf

    newer = np.flatnonzero(epochs_s > tracks["entry_epoch_s"][rows])
    rows, epochs_s = rows[newer], epochs_s[newer]
    for row, index in zip(rows.tolist(), newer.tolist(), strict=True):
        entry, known = entries[index], catalog.identities[row]
        designator = entry.international_designator or known.international_designator
        catalog.identities[row] = replace(known, name=entry.name or known.name, international_designator=designator)
        tracks["family"][row] = family_of(catalog.identities[row].name)
        if entry.rcs_m2 or not tracks["size_prior"][row, 1]:
            tracks["size_prior"][row] = size_prior(catalog.identities[row].name, entry.rcs_m2)
    better = (tracks["status"][rows] != VALIDATED) | (epochs_s >= tracks["last_seen_s"][rows] - _FRESH_S)
    if better.any():
        catalog.replace_orbits(rows[better], *priors([entries[index] for index in newer[better]], motion.numerical))
        tracks["identity_confirmed_s"][rows[better]] = epochs_s[better]
        for column in ("ambiguity_state", "provisional", "log_miss_probability"):
            tracks[column][rows[better]] = 0
    is_set = better & (catalog.orbits["model"][rows] == Model.SGP4)
    tracks["entry"][rows] = np.where(is_set[:, None], catalog.orbits["reference"][rows, :SET_SIZE], 0.0)
    withdrawn = tracks["withdrawn"][rows] > 0
    tracks["entry_epoch_s"][rows], tracks["withdrawn"][rows] = epochs_s, 0
    catalog.touch(rows)

    # Someone has seen the object since we gave it up.
    last_look_s = np.where(catalog.pass_logs["sensor"][rows] != 0, catalog.pass_logs["time_s"][rows], -math.inf).max(
        axis=1
    )
    revived = (tracks["status"][rows] == DELETED) & (withdrawn | (epochs_s > last_look_s))
    tracks["status"][rows[revived]], tracks["log_odds"][rows[revived]] = TENTATIVE, prior_log_odds
    return [
        next_event(catalog, row, "restored", Cause(to_datetime(epoch_s), reason="a newer catalog entry was loaded"))
        for row, epoch_s in zip(rows[revived].tolist(), epochs_s[revived].tolist(), strict=True)
    ]


def withdraw(catalog: Catalog, deletion: Deletion, log_odds: float) -> list[Event]:
    row = catalog.find(deletion.track_id)
    if row is None:
        raise InputError(f"there is no track {deletion.track_id} to delete. Check its id against /api/tracks.")
    track = catalog.tracks[row]
    catalog.touch(np.array([row]))
    time = deletion.time or to_datetime(float(catalog.orbits["epoch_s"][row]))
    # Only an entry from after the deletion counts as newer.
    track["withdrawn"], track["entry_epoch_s"] = 1, max(track["entry_epoch_s"], to_seconds(time))
    if track["status"] in (DELETED, MERGED):
        return []
    track["status"], track["log_odds"] = DELETED, log_odds
    return [next_event(catalog, row, "deleted", Cause(time, reason=deletion.reason or "deleted by command"))]


def _survivor(catalog: Catalog, track_id: str) -> str:
    """A provider goes on using its own name for a track that we have merged."""
    while (row := catalog.find(track_id)) is not None and (merged_into := catalog.identities[row].merged_into):
        track_id = merged_into
    return track_id
