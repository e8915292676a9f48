"""Giving orbits their right names, by track-to-track association.

Two questions are asked of a track now and then. Is it a second track of a known object, which may have burned or been
given up? And, where catalog objects crowd, has it followed its neighbour since its entry was loaded?
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..schemas import Event, Settings, Transfer
from .arrays import Array, Index, Mask, sum_by
from .association.clusters import Graph, bounded
from .association.divergence import Gaussians
from .association.docking import SHARED_TO_FOLLOW
from .association.loci import POINT, Loci
from .association.marginals import marginals_of
from .association.track_to_track import compare, gaussians_of, neighbours, surest
from .catalog import BURNED_SINCE, EARLIER, LATELY, MERGED, NEVER, Catalog, is_numbered
from .entries import set_priors
from .estimation.prediction import Prediction, predict
from .events import Cause, next_event, status_events
from .orbit.constants import DAY_S
from .orbit.elements import EX, LONGITUDE
from .orbit.motion import Model, Motion
from .orbit.timescales import to_datetime
from .validation.sequential import SequentialTest

_SURE_TO_MERGE, _SURE_TO_RENAME, _SURE_TO_STAY = 0.95, 0.9, 0.9999
_LOG_MISSED, _DOUBTED_S = -1.5, DAY_S
_MOST_DOUBT = 0.1  # that a track is a known object, for it to be validated as another
_CROWD_RAD, _CROWD_SHAPE, _CROWDED_S = 0.02, 1.5e-3, 0.5 * DAY_S
_TRAIN_RAD, _UNKNOWN_PER_NEW = 0.3, 5.0
_SEEN_APART_LOG_ODDS = -20.0
_STAYING_LOG_ODDS = 1.0  # the filter's own verdict counts for something
_LEAST_DETECTIONS = 4  # for an orbit to be its observations' and not its entry's
_OLDEST_ENTRY_S = 30 * DAY_S
# The chance that an object is gone for a reason of its own, if we have seen it and if we have not.
_GONE_IF_SEEN, _GONE_IF_NEVER_SEEN = 0.002, 0.3
_WITH_THE_ORBIT = "detections", "recorded", "last_seen_s", "log_unseen", "attributes"


class Changes(NamedTuple):
    events: list[Event]
    transfers: list[Transfer]


def retire(catalog: Catalog, row: int, survivor: int, cause: Cause) -> Event:
    catalog.tracks["status"][row] = MERGED
    catalog.labels[row] = replace(catalog.labels[row], merged_into=catalog.ids[survivor])
    catalog.touch(np.array([row]))
    return replace(next_event(catalog, row, "merged", cause), merged_into=catalog.ids[survivor])


def awaiting_own_arc(catalog: Catalog, rows: Index, time_s: float, loci: Loci, settings: Settings) -> Mask:
    """A young track in a crowd is not offered single returns on its next passes, since it would take a neighbour's.

    A radar's returns soon make an orbit of their own, and whole orbits are easier to tell apart.
    """
    gap_s = np.abs(time_s - catalog.tracks["last_seen_s"][rows])
    waits = settings.initiation.enabled and bool((loci.kind == POINT).all())
    return (catalog.tracks["crowded"][rows] > 0) & (settings.validation.pass_s < gap_s) & (gap_s < _CROWDED_S) & waits


class Identities:
    def __init__(self, catalog: Catalog, motion: Motion, settings: Settings, test: SequentialTest) -> None:
        self._catalog, self._motion, self._settings, self._test = catalog, motion, settings, test

    def review(self, due: Index, time_s: float, cause: Cause) -> Changes:
        catalog, changes = self._catalog, Changes([], [])
        due = catalog.in_order(due[self._in_play(due)])
        if not len(due):
            return changes
        due, orbits = self._orbits(due, time_s)
        orbit, near = neighbours(catalog.orbits, orbits.mean, time_s)
        usable = np.flatnonzero(self._in_play(near) & (near != due[orbit]))
        usable = usable[np.lexsort((catalog.tracks["key"][near[usable]], orbit[usable]))]
        orbit, near = orbit[usable], near[usable]
        catalog.use(near)

        settled, known = self._merge_duplicates(due, orbits, orbit, near, time_s, cause, changes)
        open_pairs = ~np.isin(due[orbit], settled) & ~np.isin(near, settled)
        entered = self._rename(due[orbit[open_pairs]], near[open_pairs], time_s, cause, changes)

        # While it is probably some known object, a track is not validated as another one.
        unresolved, tracks = (known > _MOST_DOUBT) | np.isin(due, entered), catalog.tracks[due]
        for row in due[~is_numbered(tracks) & self._in_play(due) & (unresolved != tracks["unresolved"])].tolist():
            catalog.tracks["unresolved"][row] ^= 1
            changes.events.extend(self._settle(row, cause))
        return changes

    def _merge_duplicates(
        self, due: Index, orbits: Gaussians, orbit: Index, near: Index, time_s: float, cause: Cause, changes: Changes
    ) -> tuple[list[int], Array]:
        """Returns the rows merged, and the chance that each due one is known. Two catalog numbers never merge."""
        catalog, tracks = self._catalog, self._catalog.tracks
        ours = ~is_numbered(tracks[due])
        orbit, near = orbit[ours[orbit]], near[ours[orbit]]
        known, track = self._distinct(near)
        probability, settled = np.zeros(len(orbit)), list[int]()
        if len(known) and len((prediction := self._predicted(known, time_s)).owner):
            until_s = tracks["first_seen_s"][due[orbit]]
            unwatched_s = until_s - catalog.orbits["epoch_s"][near]
            # A burn may have come just before a track's last updates, which then saw it only as it crossed its old
            # path.
            missed = tracks["log_unseen"][near] < _LOG_MISSED
            unwatched_s[missed] = np.maximum(unwatched_s, _DOUBTED_S)[missed]
            found = compare(orbits, prediction, orbit, track, until_s, unwatched_s, self._settings.identity.metric)
            self._note_crowds(due[orbit], near, found.apart)
            # An object that was looked for and missed needs explaining, and being here would explain it.
            gone = np.where(tracks["detections"][near] > 0, _GONE_IF_SEEN, _GONE_IF_NEVER_SEEN)
            log_ratio = found.log_ratio - np.log(gone + (1 - gone) * np.exp(tracks["log_unseen"][near]))
            log_ratio += _SEEN_APART_LOG_ODDS * (self._seen_apart(due[orbit], near) & ~missed)
            probability = self._marginals(track, orbit, log_ratio, len(known), len(due))
            # Where several objects are new, as after a deployment, more are likely still unknown. A merge must
            # survive that.
            uncatalogued = ~is_numbered(tracks[near])
            several = np.bincount(orbit, uncatalogued, len(due)) > 1
            caution = np.log1p(several * _UNKNOWN_PER_NEW * sum_by(orbit, uncatalogued * found.as_sibling, len(due)))
            cautious = self._marginals(track, orbit, log_ratio - caution[orbit], len(known), len(due))
            for pair in surest(orbit, cautious, len(due), _SURE_TO_MERGE).tolist():
                rows = [int(due[orbit[pair]]), int(near[pair])]
                # A burn is believed only of an object that has been missed. Waiting for that costs little.
                if (missed[pair] or found.burned[pair] < 0.5) and not set(rows) & set(settled):
                    settled += rows
                    delta_v_km_s = float(found.delta_v_km_s[pair]) if found.burned[pair] > 0.5 else None
                    self._merge(rows, float(probability[pair]), delta_v_km_s, cause, changes)
        return settled, sum_by(orbit, probability, len(due))

    def _seen_apart(self, one: Index, other: Index) -> Mask:
        """Two tracks that were fed side by side, and never had to share a return, are two objects."""
        tracks, epoch_s = self._catalog.tracks, self._catalog.orbits["epoch_s"]
        began_s = np.maximum(tracks["first_seen_s"][one], tracks["first_seen_s"][other])
        together = np.minimum(epoch_s[one], epoch_s[other]) - began_s > self._settings.validation.pass_s
        sharing = (tracks["host"][one] == tracks["key"][other]) | (tracks["host"][other] == tracks["key"][one])
        sharing &= np.maximum(tracks["shared_returns"][one], tracks["shared_returns"][other]) >= SHARED_TO_FOLLOW
        return together & ~sharing & (tracks["detections"][one] > 0) & (tracks["detections"][other] > 0)

    def _note_crowds(self, one: Index, other: Index, apart: Array) -> None:
        tracks = self._catalog.tracks
        close = (np.abs(apart[:, LONGITUDE]) < np.where(is_numbered(tracks[other]), _CROWD_RAD, _TRAIN_RAD)) & (
            np.abs(apart[:, EX:LONGITUDE]).max(axis=1) < _CROWD_SHAPE
        )
        close &= np.bincount(one[close], minlength=len(tracks))[one] > 1  # a lone neighbour may be its own double
        rows = np.unique([*one[close], *other[close]]).astype(np.int64)
        young = (tracks["last_seen_s"][rows] - tracks["first_seen_s"][rows] < _CROWDED_S) & ~is_numbered(tracks[rows])
        rows = rows[young != tracks["crowded"][rows]]
        tracks["crowded"][rows] ^= 1
        self._catalog.touch(rows)

    def _merge(
        self, rows: list[int], probability: float, delta_v_km_s: float | None, cause: Cause, changes: Changes
    ) -> None:
        catalog, tracks = self._catalog, self._catalog.tracks
        survivor, duplicate = sorted(
            rows, key=lambda row: (not is_numbered(tracks[row]), tracks["first_seen_s"][row], tracks["key"][row])
        )
        detections = tracks["detections"][rows].sum()
        if catalog.orbits["epoch_s"][duplicate] > catalog.orbits["epoch_s"][survivor]:
            self._move_orbits(np.array([duplicate]), np.array([survivor]))
        tracks["detections"][survivor] = detections
        tracks["log_odds"][survivor] = max(tracks["log_odds"][rows].max(), self._test.prior)
        changes.events.append(retire(catalog, duplicate, survivor, cause))
        changes.events.extend(self._settle(survivor, cause))
        if delta_v_km_s is not None:
            tracks["contested"][survivor] = BURNED_SINCE
            event = next_event(catalog, survivor, "maneuvered", cause)
            changes.events.append(replace(event, delta_v_m_s=round(1000 * delta_v_km_s, 2)))
        changes.transfers.append(Transfer(catalog.ids[duplicate], catalog.ids[survivor], round(probability, 4)))

    def _rename(self, due: Index, near: Index, time_s: float, cause: Cause, changes: Changes) -> Index:
        """Assign the orbits of a crowd to its catalog entries afresh. `due` and `near` are pairs.

        Returns the rows whose orbits probably belong to one of those entries.
        """
        catalog, tracks = self._catalog, self._catalog.tracks
        open_to_doubt = self._has_entry(near, time_s) & (
            (tracks["contested"][near] != NEVER) | (tracks["detections"][near] == 0)
        )
        open_to_doubt &= np.where(
            is_numbered(tracks[due]), self._has_entry(due, time_s), tracks["contested"][near] != NEVER
        )
        crowd = catalog.in_order(np.unique([*due[open_to_doubt], *near[open_to_doubt]]).astype(np.int64))
        measured = (tracks["detections"][crowd] >= _LEAST_DETECTIONS) & (tracks["host"][crowd] == 0)
        if not measured.any():
            return crowd[:0]
        entered = crowd[is_numbered(tracks[crowd])]
        holders, orbits = self._orbits(crowd[measured], time_s)
        entries, mixtures = set_priors(tracks["entry"][entered], tracks["entry_epoch_s"][entered])
        prediction = predict(self._motion, entries, mixtures, time_s, self._settings.orbits)
        orbit, entry = neighbours(entries, orbits.mean, time_s)
        if not len(orbit) or not len(prediction.owner):
            return crowd[:0]
        unwatched_s = time_s - entries["epoch_s"][entry]
        found = compare(
            orbits, prediction, orbit, entry, np.full(len(orbit), time_s), unwatched_s, self._settings.identity.metric
        )
        staying = holders[orbit] == entered[entry]
        probability = self._marginals(
            entry, orbit, found.log_ratio + _STAYING_LOG_ODDS * staying, len(entered), len(holders)
        )
        confirmed = holders[orbit[staying & (probability > _SURE_TO_STAY)]]
        confirmed = confirmed[tracks["contested"][confirmed] == LATELY]
        tracks["contested"][confirmed], tracks["confirmed_s"][confirmed] = EARLIER, time_s
        catalog.touch(confirmed)
        moves = surest(orbit, np.where(staying | (found.burned > 0.5), 0.0, probability), len(holders), _SURE_TO_RENAME)
        if len(moves):
            self._apply_moves(holders[orbit[moves]], entered[entry[moves]], probability[moves], cause, changes)
        return holders[sum_by(orbit, probability, len(holders)) > _MOST_DOUBT]

    def _apply_moves(self, sources: Index, targets: Index, probability: Array, cause: Cause, changes: Changes) -> None:
        catalog, tracks = self._catalog, self._catalog.tracks

        def transfer(source: int, target: int | None, chance: float) -> Transfer:
            since = to_datetime(tracks["confirmed_s"][source]) if is_numbered(tracks[source]) else None
            return Transfer(
                catalog.ids[source], None if target is None else catalog.ids[target], round(chance, 4), since
            )

        for source, target, chance in zip(sources.tolist(), targets.tolist(), probability.tolist(), strict=True):
            changes.transfers.append(transfer(source, target, chance))
            # An orbit that loses its name and gets no other is dropped. If its object is real, the pool finds it again.
            if target not in sources and tracks["detections"][target] and not tracks["host"][target]:
                changes.transfers.append(transfer(target, None, chance))
        tracks["log_odds"][targets] = np.maximum(tracks["log_odds"][targets], tracks["log_odds"][sources])
        self._move_orbits(sources, targets)

        emptied = np.setdiff1d(sources[is_numbered(tracks[sources])], targets)
        if len(emptied):
            catalog.orbits[emptied], mixtures = set_priors(tracks["entry"][emptied], tracks["entry_epoch_s"][emptied])
            catalog.set_mixtures(emptied, mixtures)
            tracks["detections"][emptied], tracks["last_seen_s"][emptied], tracks["attributes"][emptied] = (
                0,
                -math.inf,
                0,
            )
            catalog.touch(emptied)
        for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
            if not is_numbered(tracks[source]):
                changes.events.append(retire(catalog, source, target, cause))
            changes.events.extend(self._settle(target, cause))

    def _move_orbits(self, sources: Index, targets: Index) -> None:
        catalog = self._catalog
        catalog.orbits[targets], catalog.looks[targets] = catalog.orbits[sources], catalog.looks[sources]
        catalog.history[targets] = catalog.history[sources]
        catalog.set_mixtures(targets, catalog.mixtures(sources))
        for column in _WITH_THE_ORBIT:
            catalog.tracks[column][targets] = catalog.tracks[column][sources]
        catalog.tracks["host"][targets] = catalog.tracks["shared_returns"][targets] = 0

    def _settle(self, row: int, cause: Cause) -> list[Event]:
        """Bring a changed track's status into line with its odds."""
        track, rows = self._catalog.tracks[row : row + 1], np.array([row])
        before = int(track["status"][0])
        track["status"] = self._test.status_after(track["log_odds"], track["status"], track["unresolved"] > 0)
        self._catalog.touch(rows)
        return status_events(self._catalog, row, before, cause)

    def _in_play(self, rows: Index) -> Mask:
        tracks = self._catalog.tracks[rows]
        present = (tracks["version"] > 0) & (tracks["status"] != MERGED) & (tracks["withdrawn"] == 0)
        return present & (tracks["provisional"] == 0) & (self._catalog.orbits["model"][rows] != Model.PLANAR)

    def _has_entry(self, rows: Index, time_s: float) -> Mask:
        tracks = self._catalog.tracks[rows]
        recent = np.abs(time_s - tracks["entry_epoch_s"]) < _OLDEST_ENTRY_S
        return recent & is_numbered(tracks) & (tracks["entry"][:, 0] > 0) & (tracks["contested"] != BURNED_SINCE)

    def _distinct(self, rows: Index) -> tuple[Index, Index]:
        _, first, place = np.unique(self._catalog.tracks["key"][rows], return_index=True, return_inverse=True)
        return rows[first], place

    def _predicted(self, rows: Index, time_s: float) -> Prediction:
        return predict(
            self._motion, self._catalog.orbits[rows], self._catalog.mixtures(rows), time_s, self._settings.orbits
        )

    def _orbits(self, rows: Index, time_s: float) -> tuple[Index, Gaussians]:
        """The rows that can be predicted, and the heaviest component of each."""
        prediction = self._predicted(rows, time_s)
        present = prediction.mixtures.sizes > 0
        return rows[present], gaussians_of(prediction, prediction.mixtures.offsets[:-1][present])

    def _marginals(self, track: Index, orbit: Index, log_ratio: Array, tracks: int, orbits: int) -> Array:
        """Of the global assignment, in which an orbit that gets no track is a new object."""
        edges, probability = np.flatnonzero(log_ratio > -12), np.zeros(len(track))
        graph = bounded(Graph(track[edges], orbit[edges], log_ratio[edges], tracks, orbits))
        probability[edges] = marginals_of(graph, replace(self._settings.association, method="auto")).probability
        return probability
