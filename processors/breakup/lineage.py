"""Parents and offspring in the catalog: naming a track's parent, telling of a break-up, and counting its pieces."""

import math

import numpy as np
from msgspec.structs import replace

from ..astro.elements import LONGITUDE, MEAN_MOTION
from ..astro.timescales import to_datetime
from ..catalog.events import next_event
from ..catalog.outcomes import Outcome
from ..catalog.tables import DELETED, Catalog, is_numbered
from ..kernels.arrays import Array, Index, rows_of
from ..kernels.vectors import wrapped
from ..maintenance.divergence import Gaussians
from ..maintenance.track_manager import TrackManager
from .census import size_with_interval
from .collisions import closest_approach
from .tracing import Cloud, breakup_time_s, odds_of_descent, orbit_density
from .watch import Watch, WatchTable

MOST_TRACED = 16
_ODDS_TO_ADOPT = 100.0
_STRANGERS_DENSITY = 6e4  # near a parent, per unit of relative mean motion and of each other element
_PIECES_OF_A_BREAKUP = 2
_REFUTED = 0.02  # the chance that the other parent has a cloud, under which it was no collision
_SAME_TIME_S = 120.0  # of a closest approach and a traced break-up


def orphans_among(manager: TrackManager, rows: Index) -> Index:
    """The live tracks that have neither a catalog number nor a parent."""
    catalog = manager.catalog
    if not len(rows := np.unique(rows[~is_numbered(catalog.tracks[rows])])):
        return rows
    rows = rows[manager.is_active(rows) & (catalog.tracks["status"][rows] != DELETED)]
    return catalog.in_order(rows[np.array([catalog.identities[row].parent_id is None for row in rows.tolist()], bool)])


def adopt(manager: TrackManager, parent_id: str, watch: Watch, rows: list[int], outcome: Outcome) -> Watch:
    """Give tracks their parent, and a label: the parent's, then when they left it and their number (Bryant 6.1)."""
    if not rows:
        return watch
    catalog, parent = manager.catalog, manager.surviving(parent_id)
    identity, parent_id = catalog.identities[parent], catalog.ids[parent]
    stem = f"{identity.lineage or parent_id}/{to_datetime(watch.model.start_s):%Y%m%dT%H%M%S}"
    last = identity.offspring or _last_number(catalog, stem)
    for number, row in enumerate(rows, last + 1):
        label = f"{stem}.{number}"
        catalog.identities[row] = replace(
            catalog.identities[row], parent_id=parent_id, lineage=label, parent_problem=None
        )
        event = next_event(catalog, row, "spawned", outcome.cause)
        outcome.events.append(replace(event, parent_id=parent_id, label=label))
    catalog.tracks["closely_spaced"][rows] = 0
    catalog.identities[parent] = replace(identity, offspring=last + len(rows))
    catalog.touch(np.array([parent, *rows]))
    return replace(watch, settled=list(dict.fromkeys(watch.settled + [catalog.ids[row] for row in rows])))


def _last_number(catalog: Catalog, stem: str) -> int:
    """For a parent that has no count of its own, such as one of an older catalog."""
    given = (one.lineage.removeprefix(f"{stem}.") for one in catalog.identities if one.lineage)
    return max((int(rest) for rest in given if rest.isdecimal()), default=0)


def note_no_parent(catalog: Catalog, rows: Index, problem: str) -> None:
    for row in rows.tolist():
        if catalog.identities[row].parent_problem != problem:
            catalog.identities[row] = replace(catalog.identities[row], parent_problem=problem)
            catalog.touch(np.array([row]))


def pieces_of(manager: TrackManager, parent: int, watch: Watch) -> Index:
    """The live tracks that have come of a watch, each once."""
    rows = np.setdiff1d([manager.surviving(name) for name in watch.settled], parent).astype(np.int64)
    return manager.catalog.in_order(rows[manager.catalog.tracks["status"][rows] != DELETED])


def report(manager: TrackManager, parent_id: str, watch: Watch, time_s: float, outcome: Outcome) -> None:
    """Bring the parent's count up to date, and tell of its break-up once that has made tracks."""
    catalog, model, row = manager.catalog, watch.model, manager.surviving(parent_id)
    if not watch.parent_known or len(pieces := pieces_of(manager, row, watch)) < (
        _PIECES_OF_A_BREAKUP if model.breaks_up else 1
    ):
        return
    # A formation's returns are counted apart from its census.
    share = 1.0 if watch.returns else watch.detected_share
    size, low, high = size_with_interval(len(pieces) + round(watch.pieces.weight.sum()), share)
    if (catalog.identities[row].pieces, catalog.identities[row].pieces_interval) != (size, (low, high)):
        catalog.identities[row] = replace(catalog.identities[row], pieces=size, pieces_interval=(low, high))
        catalog.touch(np.array([row]))
    if model.breaks_up and not _reported(catalog, row, watch):
        event_s, other = _breakup_time(manager, row, watch, pieces, time_s)
        catalog.tracks["broke_up_s"][row] = event_s
        catalog.identities[row] = replace(catalog.identities[row], collided_with=other)
        event = next_event(catalog, row, "breakup", outcome.cause._replace(time=to_datetime(round(event_s, 1))))
        outcome.events.append(replace(event, pieces=size, pieces_interval=(low, high), collided_with=other))
        catalog.touch(np.array([row]))


def _reported(catalog: Catalog, row: int, watch: Watch) -> bool:
    last_s = float(catalog.tracks["broke_up_s"][row])
    return watch.model.is_same_event(replace(watch.model, start_s=last_s, end_s=last_s))


def _breakup_time(
    manager: TrackManager, row: int, watch: Watch, pieces: Index, time_s: float
) -> tuple[float, str | None]:
    """And the other parent, if it was a collision. The two share the time of their closest approach."""
    catalog, model = manager.catalog, watch.model
    other = (
        manager.surviving(model.collided_with)
        if model.collided_with and catalog.find(model.collided_with) is not None
        else None
    )
    if other is not None:
        catalog.use(np.array([other]))
        if _reported(catalog, other, watch):
            return float(catalog.tracks["broke_up_s"][other]), catalog.ids[other]
    latest_s = max(min(model.end_s, time_s), model.start_s)
    event_s = (model.start_s + latest_s) / 2
    if (found := cloud_of(manager, row, pieces[:MOST_TRACED], time_s)) is not None:
        event_s = breakup_time_s(found[1], model.start_s, latest_s)
    theirs = catalog.table(WatchTable).use(model.collided_with or "")
    if other is None or (theirs is not None and theirs.spawning_probability < _REFUTED):
        return event_s, None
    closest = closest_approach(manager, row, other, event_s)
    return closest.time_s if closest and abs(closest.time_s - event_s) < _SAME_TIME_S else event_s, catalog.ids[other]


def descendants_among(manager: TrackManager, parent: int, watch: Watch, orphans: Index, time_s: float) -> Index:
    """Of tracks that initiation made, those that trace back to a watch's event."""
    orphans = orphans[(manager.catalog.tracks["first_seen_s"][orphans] >= watch.model.start_s) & (orphans != parent)]
    if (found := cloud_of(manager, parent, orphans, time_s)) is None:
        return orphans[:0]
    return found[0][odds_of_descent(found[1], watch.model) > _ODDS_TO_ADOPT]


def cloud_of(manager: TrackManager, parent: int, rows: Index, time_s: float) -> tuple[Index, Cloud] | None:
    """The rows that can be predicted, and their orbits."""
    if not len(rows):
        return None
    found, orbits = manager.orbits(np.append(parent, rows), time_s)
    if len(found) < 2 or found[0] != parent:
        return None
    return found[1:], cloud_from(manager, found, orbits, time_s)


def cloud_from(manager: TrackManager, rows: Index, orbits: Gaussians, time_s: float) -> Cloud:
    """The first of the rows is the candidate for the others' parent."""
    pieces, parent = rows_of(orbits, slice(1, None)), rows_of(orbits, slice(1))
    from_first = pieces.mean - pieces.mean[0]
    from_first[:, LONGITUDE] = wrapped(from_first[:, LONGITUDE])
    centre = pieces.mean[0] - parent.mean[0] + np.median(from_first, axis=0)
    alone_s = passes_before(manager, int(rows[0]), float(manager.catalog.tracks["first_seen_s"][rows[1:]].min()))
    background = _STRANGERS_DENSITY / pieces.mean[:, MEAN_MOTION]
    return Cloud(orbit_density(pieces, parent), background, parent.mean[0], time_s, alone_s, centre)


def passes_before(manager: TrackManager, row: int, time_s: float) -> Array:
    """When each began, of the passes in a track's history on which it was seen, and that ended well before a time."""
    looks, pass_s = manager.catalog.history.take(row), manager.settings.validation.pass_s
    seen_s = np.sort(looks["time_s"][(looks["probability"] > 0) & (looks["time_s"] < time_s - pass_s)])
    return seen_s[np.diff(seen_s, prepend=-math.inf) > pass_s]
