"""Merging a new track with that of a known object, which may have maneuvered or been deleted."""

import numpy as np
from msgspec.structs import replace

from ...schemas import Transfer
from ..astro.constants import DAY_S
from ..catalog.events import Cause, next_event
from ..catalog.tables import MANEUVERED_SINCE_ENTRY, is_numbered
from ..kernels.arrays import Array, Index, Mask, Records, sum_by
from .closely_spaced import flag_closely_spaced
from .divergence import Gaussians
from .docking import SHARED_RETURNS_TO_DOCK
from .track_manager import IdentityChanges, TrackManager, mark_merged
from .track_to_track import compare_tracks, confident_pairs

_SURE_TO_MERGE = 0.95
_LOG_MISSED = -1.5  # a track whose misses are less likely than this has been missed,
_DOUBTED_S = DAY_S  # and may have burned this long before it was last seen
_LOG_PASSED_OVER = -0.8  # a sensor that sees one of two neighbours on a pass would as likely have seen the other
# The chance that an object is gone for a reason of its own, if we have seen it and if we have not.
_GONE_IF_SEEN, _GONE_IF_NEVER_SEEN = 0.002, 0.3
_UNKNOWN_PER_NEW = 5.0  # siblings still to be found, at most
_SEEN_APART_LOG_ODDS = -20.0
_SCANS_AT_ONCE = 2


def merge_duplicates(
    manager: TrackManager,
    due: Index,
    orbits: Gaussians,
    orbit: Index,
    near: Index,
    time_s: float,
    cause: Cause,
    changes: IdentityChanges,
) -> tuple[list[int], Array]:
    """Returns the rows merged, and the chance that each due one is known. Two catalog numbers never merge."""
    catalog, tracks = manager.catalog, manager.catalog.tracks
    ours = ~is_numbered(tracks[due])
    orbit, near = orbit[ours[orbit]], near[ours[orbit]]
    known, track = _distinct(tracks, near)
    probability, merged = np.zeros(len(orbit)), list[int]()
    if len(known) and len((prediction := manager.predicted(known, time_s)).owner):
        until_s, pass_s = tracks["first_seen_s"][due[orbit]], manager.settings.validation.pass_s
        unwatched_s = until_s - catalog.orbits["epoch_s"][near]
        # A missed track's last updates may have caught it after a burn, as it crossed its old path.
        log_unseen = tracks["log_miss_probability"][near] + _LOG_PASSED_OVER * _passes_since(manager, due[orbit], near)
        missed = log_unseen < _LOG_MISSED
        unwatched_s[missed] = np.maximum(unwatched_s, _DOUBTED_S)[missed]
        found = compare_tracks(orbits, prediction, orbit, track, until_s, unwatched_s, manager.settings.identity.metric)
        flag_closely_spaced(catalog, due[ours], due[orbit], near, found.apart)
        # An object that was looked for and missed needs explaining, and being here would explain it.
        gone = np.where(tracks["detections"][near] > 0, _GONE_IF_SEEN, _GONE_IF_NEVER_SEEN)
        log_ratio = found.log_ratio - np.log(gone + (1 - gone) * np.exp(log_unseen))
        # One that was lost before the other began may since have been fed its neighbours' returns.
        lost = missed & (is_numbered(tracks[near]) | (tracks["first_seen_s"][near] < until_s - pass_s))
        log_ratio += _SEEN_APART_LOG_ODDS * (_seen_apart(manager, due[orbit], near) & ~lost)
        log_ratio[_offspring_seen_together(manager, due[orbit], near)] = -np.inf
        probability = manager.marginals(track, orbit, log_ratio, len(known), len(due))
        # Where several objects are new, as after a deployment, a merge must allow for more that are still unknown.
        uncatalogued = ~is_numbered(tracks[near])
        several = np.bincount(orbit, uncatalogued, len(due)) > 1
        caution = np.log1p(several * _UNKNOWN_PER_NEW * sum_by(orbit, uncatalogued * found.as_sibling, len(due)))
        cautious = manager.marginals(track, orbit, log_ratio - caution[orbit], len(known), len(due))
        for pair in confident_pairs(orbit, cautious, len(due), _SURE_TO_MERGE).tolist():
            rows = [int(due[orbit[pair]]), int(near[pair])]
            # A burn is believed only of an object that has been missed. Waiting for that costs little.
            if (missed[pair] or found.burned[pair] < 0.5) and not set(rows) & set(merged):
                merged += rows
                delta_v_km_s = float(found.delta_v_km_s[pair]) if found.burned[pair] > 0.5 else None
                _merge(manager, rows, float(probability[pair]), delta_v_km_s, cause, changes)
    return merged, sum_by(orbit, probability, len(due))


def _passes_since(manager: TrackManager, one: Index, other: Index) -> Index:
    """On which one was seen, after its first and since the other last was. Sightings with no coverage show that."""
    looks, last_s = manager.catalog.history.take(one), manager.catalog.tracks["last_seen_s"][other]
    pass_s, first_s = manager.settings.validation.pass_s, manager.catalog.tracks["first_seen_s"][one]
    since_s = np.maximum(last_s, first_s)[:, None]
    times_s = np.sort(np.where(looks["probability"] > 0, np.maximum(looks["time_s"], since_s), since_s), axis=1)
    return (np.diff(times_s, prepend=since_s) > pass_s).sum(axis=1)


def _seen_apart(manager: TrackManager, one: Index, other: Index) -> Mask:
    """Two tracks that were fed side by side, and never had to share a return, are two objects."""
    tracks, epoch_s = manager.catalog.tracks, manager.catalog.orbits["epoch_s"]
    began_s = np.maximum(tracks["first_seen_s"][one], tracks["first_seen_s"][other])
    together = np.minimum(epoch_s[one], epoch_s[other]) - began_s > manager.settings.validation.pass_s
    return (
        together & ~_sharing(tracks, one, other) & (tracks["detections"][one] > 0) & (tracks["detections"][other] > 0)
    )


def _sharing(tracks: Records, one: Index, other: Index) -> Mask:
    hosted: Mask = (tracks["host"][one] == tracks["key"][other]) | (tracks["host"][other] == tracks["key"][one])
    shared = np.maximum(tracks["shared_returns"][one], tracks["shared_returns"][other])
    return hosted & (shared >= SHARED_RETURNS_TO_DOCK)


def _offspring_seen_together(manager: TrackManager, one: Index, other: Index) -> Mask:
    """A piece may fly closer to another than their orbits are known, but each had its own return in the same scans."""
    catalog, pairs = manager.catalog, zip(one.tolist(), other.tolist(), strict=True)
    identities = [(catalog.identities[a], catalog.identities[b]) for a, b in pairs]
    offspring = np.array([any(one.parent_id or one.parent_problem for one in pair) for pair in identities], bool)
    offspring &= ~_sharing(catalog.tracks, one, other)
    ours, theirs = catalog.history.take(one[offspring])[:, :, None], catalog.history.take(other[offspring])[:, None]
    at_once = (ours["time_s"] == theirs["time_s"]) & (ours["sensor"] == theirs["sensor"])
    offspring[offspring] = (at_once & (ours["probability"] > 0) & (theirs["probability"] > 0)).sum(
        axis=(1, 2)
    ) >= _SCANS_AT_ONCE
    return offspring


def _merge(
    manager: TrackManager,
    rows: list[int],
    probability: float,
    delta_v_km_s: float | None,
    cause: Cause,
    changes: IdentityChanges,
) -> None:
    catalog, tracks = manager.catalog, manager.catalog.tracks
    survivor, duplicate = sorted(
        rows, key=lambda row: (not is_numbered(tracks[row]), tracks["first_seen_s"][row], tracks["key"][row])
    )
    detections = tracks["detections"][rows].sum()
    if catalog.orbits["epoch_s"][duplicate] > catalog.orbits["epoch_s"][survivor]:
        manager.move_orbits(np.array([duplicate]), np.array([survivor]))
    tracks["detections"][survivor] = detections
    tracks["log_odds"][survivor] = max(tracks["log_odds"][rows].max(), manager.test.prior)
    # A piece that is given a catalog number later keeps its descent.
    piece, identity = catalog.identities[duplicate], catalog.identities[survivor]
    if piece.parent_id not in (None, catalog.ids[survivor]) and identity.parent_id is None:
        parent = catalog.find(piece.parent_id or "")
        left_s = tracks["broke_up_s"][parent] if parent is not None else 0.0
        if tracks["first_seen_s"][survivor] > (left_s or tracks["first_seen_s"][duplicate]):
            catalog.identities[survivor] = replace(identity, parent_id=piece.parent_id, lineage=piece.lineage)
    changes.events.append(mark_merged(catalog, duplicate, survivor, cause))
    changes.events.extend(manager.update_status(survivor, cause))
    if delta_v_km_s is not None:
        tracks["ambiguity_state"][survivor] = MANEUVERED_SINCE_ENTRY
        tracks["maneuvered_s"][survivor] = catalog.orbits["epoch_s"][survivor]
        event = next_event(catalog, survivor, "maneuvered", cause)
        changes.events.append(replace(event, delta_v_m_s=round(1000 * delta_v_km_s, 2)))
    changes.transfers.append(Transfer(catalog.ids[duplicate], catalog.ids[survivor], round(probability, 4)))


def _distinct(tracks: Records, rows: Index) -> tuple[Index, Index]:
    _, first, place = np.unique(tracks["key"][rows], return_index=True, return_inverse=True)
    return rows[first], place
