"""Commands: loading catalog entries, and deleting a track by order."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas import CatalogEntry, Deletion, Event, InputError
from ...schemas.settings import OrbitSettings
from ..astro.constants import DAY_S
from ..astro.timescales import to_datetime, to_seconds
from ..dynamics.element_sets import SET_SIZE
from ..dynamics.motion import Motion
from ..dynamics.orbits import Model
from ..kernels.arrays import Array, Index, Mask
from ..sensors.detectability import size_prior
from ..sensors.preferences import name_group_of
from .agreement import outdoes_entries
from .entries import epoch_of, priors
from .events import Cause, corrected_events, next_event
from .tables import DELETED, MANEUVERED_SINCE_ENTRY, MERGED, TENTATIVE, VALIDATED, Catalog

_FRESH_S = DAY_S  # an entry this much older than our own last sighting knows less than we do


class Loaded(NamedTuple):
    events: list[Event]
    taken: list[CatalogEntry]
    counts: Counter[str]  # of the entries added, refreshed and ignored


def load_entries(
    catalog: Catalog,
    motion: Motion,
    entries: Sequence[CatalogEntry],
    prior_log_odds: float,
    settings: OrbitSettings,
    *,
    aliased: bool = False,
) -> Loaded:
    """Add new objects and refresh known ones, which keep their identity and validity. The newest entry prevails.

    An `aliased` one came under another name. It lends its orbit, and the track keeps its own entry and name.
    """
    offered, entries = len(entries), _prevailing(entries)
    rows, tracks = catalog.rows_for([entry.track_id for entry in entries]), catalog.tracks
    catalog.use(rows)
    epochs_s, blank = np.array(list(map(epoch_of, entries))), tracks["version"][rows] == 0
    added, tracks["first_seen_s"][rows[blank]] = rows[blank], epochs_s[blank]
    tracks["log_odds"][added] = prior_log_odds
    tracks["last_seen_s"][added] = tracks["entry_epoch_s"][added] = -math.inf

    forced = np.array([entry.force for entry in entries], bool) & ~blank
    newer = epochs_s > np.maximum(
        tracks["entry_epoch_s"][rows], tracks["identity_confirmed_s"][rows] if aliased else -math.inf
    )
    taken = np.flatnonzero(forced | newer)
    rows, epochs_s, forced, entries = rows[taken], epochs_s[taken], forced[taken], [entries[k] for k in taken.tolist()]
    for row, entry in zip(rows.tolist(), entries, strict=True):
        _describe(catalog, row, entry, aliased)
    sets = _take_orbits(catalog, motion, rows, entries, epochs_s, forced, settings)
    if not aliased:
        tracks["entry"][rows], tracks["entry_epoch_s"][rows] = sets, epochs_s
    tracks["first_seen_s"][rows[forced]] = np.minimum(tracks["first_seen_s"][rows], epochs_s)[forced]
    withdrawn, before = tracks["deleted_by_command"][rows] > 0, tracks["status"][rows]
    tracks["deleted_by_command"][rows] = 0
    catalog.touch(rows)

    # Someone has seen the object since we gave it up.
    passes = catalog.pass_logs.take(rows)
    last_look_s = np.where(passes["sensor"] != 0, passes["time_s"], -math.inf).max(axis=1)
    revived = (before == DELETED) & (forced | withdrawn | (epochs_s > last_look_s))
    tracks["status"][rows[revived]], tracks["log_odds"][rows[revived]] = TENTATIVE, prior_log_odds
    events = []
    for k in np.flatnonzero(revived | forced).tolist():
        reason = "its orbit was replaced by a forced entry" if forced[k] else "a newer catalog entry was loaded"
        told = corrected_events(catalog, int(rows[k]), before[k], Cause(to_datetime(float(epochs_s[k])), reason=reason))
        events += [replace(event, correction="entry" if forced[k] else None) for event in told]
    return Loaded(
        events, entries, Counter(added=len(added), refreshed=len(rows) - len(added), ignored=offered - len(rows))
    )


def _prevailing(entries: Sequence[CatalogEntry]) -> list[CatalogEntry]:
    """One for each track: what loading them in turn would leave."""
    newest: dict[str, CatalogEntry] = {}
    for entry in entries:
        held = newest.get(entry.track_id)
        if held is None or entry.force:
            newest[entry.track_id] = entry
        elif epoch_of(entry) > epoch_of(held):
            newest[entry.track_id] = replace(entry, force=held.force)
    return list(newest.values())


def _describe(catalog: Catalog, row: int, entry: CatalogEntry, aliased: bool) -> None:
    known, track = catalog.identities[row], catalog.tracks[row]
    first, second = (known, entry) if aliased else (entry, known)
    name, designator = first.name or second.name, first.international_designator or second.international_designator
    catalog.identities[row] = replace(known, name=name, international_designator=designator)
    track["name_group"] = name_group_of(name)
    if entry.rcs_m2 or not track["size_prior"][1]:
        track["size_prior"] = size_prior(name, entry.rcs_m2)


def _take_orbits(
    catalog: Catalog,
    motion: Motion,
    rows: Index,
    entries: list[CatalogEntry],
    epochs_s: Array,
    forced: Mask,
    settings: OrbitSettings,
) -> Array:
    """But for the tracks that know better. Returns the element sets that are recent enough to tell identities by."""
    tracks, sets = catalog.tracks, np.zeros((len(rows), SET_SIZE))
    recent = forced | (tracks["status"][rows] != VALIDATED) | (epochs_s >= tracks["last_seen_s"][rows] - _FRESH_S)
    if not recent.any():
        return sets
    orbits, mixtures = priors([entries[k] for k in np.flatnonzero(recent).tolist()], motion.numerical)
    sets[recent] = np.where((orbits["model"] == Model.SGP4)[:, None], orbits["reference"][:, :SET_SIZE], 0.0)
    rows = rows[recent]
    kept = outdoes_entries(catalog, motion, rows, orbits, mixtures, settings) & ~forced[recent]
    tracks["ambiguity_state"][rows[kept & (tracks["ambiguity_state"][rows] == MANEUVERED_SINCE_ENTRY)]] = 0
    if len(replaced := np.flatnonzero(~kept)):
        catalog.replace_orbits(rows[replaced], orbits[replaced], mixtures.of(replaced))
        tracks["identity_confirmed_s"][rows[replaced]] = epochs_s[recent][replaced]
        for column in ("ambiguity_state", "provisional", "log_miss_probability"):
            tracks[column][rows[replaced]] = 0
    return sets


def row_named(catalog: Catalog, track_id: str) -> int:
    """Of the track that a command names."""
    if (row := catalog.find(track_id)) is None:
        raise InputError(f"there is no track {track_id}. Check its id against /api/tracks.")
    catalog.use(np.array([row]))
    return row


def delete_track(catalog: Catalog, deletion: Deletion, log_odds: float) -> list[Event]:
    row = row_named(catalog, deletion.track_id)
    track = catalog.tracks[row]
    catalog.touch(np.array([row]))
    time = deletion.time or to_datetime(float(catalog.orbits["epoch_s"][row]))
    # Only an entry from after the deletion counts as newer.
    track["deleted_by_command"], track["entry_epoch_s"] = 1, max(track["entry_epoch_s"], to_seconds(time))
    if track["status"] in (DELETED, MERGED):
        return []
    track["status"], track["log_odds"] = DELETED, log_odds
    return [next_event(catalog, row, "deleted", Cause(time, reason=deletion.reason or "deleted by command"))]
