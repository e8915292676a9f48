"""Merging and parting tracks by order, and entries under a name that has been merged."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from ...schemas import CatalogEntry, Event, InputError, Merge, Unmerge
from ..astro.constants import DAY_S
from ..astro.timescales import to_datetime
from ..catalog.commands import Loaded, load_entries, row_named
from ..catalog.events import Cause, corrected_events, next_event, status_events
from ..catalog.tables import MERGED, TENTATIVE, is_numbered
from ..maintenance.track_manager import TrackManager, mark_merged, note_orbit_given
from ..maintenance.track_to_track import compare_tracks, neighbours
from .resets import cause_of, forget_detections, labelled, start_afresh

_PARTING_LOG_RATIO = -3.0  # a merge takes +3, so that an entry near either threshold does not come and go


def merge(manager: TrackManager, order: Merge) -> list[Event]:
    catalog, tracks = manager.catalog, manager.catalog.tracks
    row, survivor = row_named(catalog, order.track_id), row_named(catalog, order.into)
    for one in (row, survivor):
        if tracks["status"][one] == MERGED:
            raise InputError(
                f"track {catalog.ids[one]} was merged into {catalog.identities[one].merged_into}. "
                "Name that one, or unmerge it first."
            )
    if row == survivor:
        raise InputError(f"track {order.into} cannot be merged into itself. Name two tracks.")
    if is_numbered(tracks[row]):
        raise InputError(f"{order.track_id} is a catalog number, which always survives. Merge into it, or delete it.")
    if tracks["deleted_by_command"][survivor]:
        raise InputError(f"track {order.into} was deleted by command. Load an entry for it first.")

    pair, cause = [row, survivor], cause_of(catalog, order.reason or "merged by command")
    detections, epoch_s, provisional = (
        tracks["detections"][pair].sum(),
        catalog.orbits["epoch_s"],
        tracks["provisional"],
    )
    if (not provisional[row], epoch_s[row]) > (not provisional[survivor], epoch_s[survivor]):
        manager.move_orbits(np.array([row]), np.array([survivor]))
        provisional[survivor] = provisional[row]
    tracks["detections"][survivor], tracks["possible_duplicate"][survivor] = detections, 0
    tracks["log_odds"][survivor] = max(tracks["log_odds"][pair].max(), manager.test.prior)
    return labelled([mark_merged(catalog, row, survivor, cause), *manager.update_status(survivor, cause)], "merge")


def unmerge(manager: TrackManager, order: Unmerge) -> list[Event]:
    catalog, tracks = manager.catalog, manager.catalog.tracks
    row = row_named(catalog, order.track_id)
    if tracks["status"][row] != MERGED:
        raise InputError(f"track {order.track_id} is not merged. Name the track whose `merged_into` is set.")
    survivor, cause = manager.surviving(order.track_id), cause_of(catalog, order.reason or "unmerged by command")
    for one, other in ((row, survivor), (survivor, row)):
        identity = catalog.identities[one]
        catalog.identities[one] = replace(identity, apart_from=(*identity.apart_from, catalog.ids[other]))

    before, borrowed = int(tracks["status"][survivor]), _has_orbit_of(manager, survivor, row)
    if borrowed and tracks["last_seen_s"][survivor] > tracks["last_seen_s"][row]:
        # What has been observed since was matched to this track's orbit, so it goes with it.
        manager.move_orbits(np.array([survivor]), np.array([row]))
        tracks["log_odds"][row] = tracks["log_odds"][survivor]
    if borrowed:
        _give_up_orbit(manager, survivor)
    else:
        tracks["detections"][survivor] = max(tracks["detections"][survivor] - tracks["detections"][row], 0)
    catalog.touch(np.array([survivor]))
    return labelled([*_parted(manager, row, cause), *corrected_events(catalog, survivor, before, cause)], "unmerge")


def load_with_aliases(manager: TrackManager, entries: Sequence[CatalogEntry]) -> Loaded:
    """A provider goes on using its own name for a merged track. Its entry serves the survivor only if it fits."""
    catalog, tracks, settings = manager.catalog, manager.catalog.tracks, manager.settings.orbits
    aliases = {
        entry.track_id: row
        for entry in entries
        if (row := catalog.find(entry.track_id)) is not None and tracks["status"][row] == MERGED
    }
    borrowed = {name for name, row in aliases.items() if _has_orbit_of(manager, manager.surviving(name), row)}
    loaded = load_entries(catalog, manager.motion, entries, manager.test.prior, settings)
    for entry in (entry for entry in loaded.taken if entry.track_id in aliases):
        row, survivor = aliases[entry.track_id], manager.surviving(entry.track_id)
        catalog.use(np.array([survivor]))
        if _is_same_object(manager, row, survivor):
            theirs = replace(entry, track_id=catalog.ids[survivor], force=False)
            loaded.events.extend(
                load_entries(catalog, manager.motion, [theirs], manager.test.prior, settings, aliased=True).events
            )
            note_orbit_given(catalog, row, survivor)
            continue
        reason = f"the new entry of {entry.track_id} is of another object than {catalog.ids[survivor]}"
        cause = Cause(to_datetime(float(catalog.orbits["epoch_s"][row])), reason=reason)
        forget_detections(catalog, row)
        catalog.tracks["log_odds"][row] = manager.test.prior
        loaded.events.extend(labelled(_parted(manager, row, cause), "unmerge"))
        own = catalog.tracks[survivor]
        if entry.track_id in borrowed and own["entry"][0] > 0 and not own["detections"]:
            start_afresh(catalog, survivor)
            catalog.touch(np.array([survivor]))
    return loaded


def _is_same_object(manager: TrackManager, row: int, survivor: int) -> bool:
    """By the test that merged them, which allows for a maneuver."""
    catalog, survivors, first = manager.catalog, np.array([survivor]), np.zeros(1, np.int64)
    epochs_s = catalog.orbits["epoch_s"][[row, survivor]]
    if (gap_s := float(np.ptp(epochs_s))) > manager.settings.orbits.max_gap_days * DAY_S:
        return False
    time_s = float(epochs_s.max())
    (present, orbit), known = manager.orbits(np.array([row]), time_s), manager.predicted(survivors, time_s)
    if not (len(present) and len(known.owner) and len(neighbours(catalog.orbits[survivors], orbit.mean, time_s).row)):
        return False
    metric = manager.settings.identity.metric
    found = compare_tracks(orbit, known, first, first, np.array([time_s]), np.array([gap_s]), metric)
    return bool(found.log_ratio[0] > _PARTING_LOG_RATIO)


def _has_orbit_of(manager: TrackManager, survivor: int, row: int) -> bool:
    """It took the merged track's orbit, and no entry of its own has come since."""
    catalog = manager.catalog
    newer_entry = catalog.tracks["entry_epoch_s"][survivor] > catalog.orbits["epoch_s"][row]
    return catalog.identities[row].gave_orbit and not newer_entry


def _give_up_orbit(manager: TrackManager, row: int) -> None:
    catalog, track = manager.catalog, manager.catalog.tracks[row]
    start_afresh(catalog, row)
    forget_detections(catalog, row)
    catalog.forget_looks(row)
    if not track["deleted_by_command"]:
        track["status"], track["log_odds"] = TENTATIVE, manager.test.prior


def _parted(manager: TrackManager, row: int, cause: Cause) -> list[Event]:
    catalog, track = manager.catalog, manager.catalog.tracks[row : row + 1]
    catalog.identities[row] = replace(catalog.identities[row], merged_into=None, gave_orbit=False)
    track["deleted_by_command"] = track["possible_duplicate"] = track["host"] = track["shared_returns"] = 0
    track["log_odds"] = np.maximum(track["log_odds"], manager.test.prior)
    track["status"] = manager.test.status_after(track["log_odds"], np.array([TENTATIVE]))
    catalog.touch(np.array([row]))
    return [next_event(catalog, row, "restored", cause), *status_events(catalog, row, TENTATIVE, cause)]
