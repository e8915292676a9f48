"""Parents and offspring in the catalog: naming a track's parent, and telling of a break-up."""

import numpy as np
from msgspec.structs import replace

from ..astro.elements import MOTION
from ..astro.timescales import to_datetime
from ..catalog.events import next_event
from ..catalog.outcomes import Outcome
from ..catalog.tables import DELETED, is_numbered
from ..kernels.arrays import Array, Index
from ..maintenance.divergence import Gaussians
from ..maintenance.track_manager import TrackManager
from .tracing import Density, odds_of_descent, orbit_density, trace
from .watch import Watch, WatchTable

MOST_TRACED = 16
_ODDS_TO_ADOPT = 100.0
_STRANGERS_DENSITY = 6e4  # near a parent, per unit of relative mean motion and of each other element
_PIECES_OF_A_BREAKUP = 2


def orphans_among(manager: TrackManager, rows: Index) -> Index:
    """The live tracks that have neither a catalog number nor a parent."""
    catalog = manager.catalog
    rows = np.unique(rows[~is_numbered(catalog.tracks[rows])])
    rows = rows[manager.is_active(rows) & (catalog.tracks["status"][rows] != DELETED)]
    return catalog.in_order(rows[np.array([catalog.identities[row].parent_id is None for row in rows.tolist()], bool)])


def adopt(manager: TrackManager, parent_id: str, watch: Watch, rows: list[int], outcome: Outcome) -> Watch:
    """Give tracks their parent, and a label: the parent's, then when they left it and their number (Bryant 6.1)."""
    if not rows:
        return watch
    catalog, parent = manager.catalog, manager.surviving(parent_id)
    stem = (
        f"{catalog.identities[parent].lineage or catalog.ids[parent]}/{to_datetime(watch.model.start_s):%Y%m%dT%H%M%S}"
    )
    given = (label.lineage.removeprefix(f"{stem}.") for label in catalog.identities if label.lineage)
    for number, row in enumerate(rows, max((int(rest) for rest in given if rest.isdecimal()), default=0) + 1):
        catalog.identities[row] = replace(
            catalog.identities[row], parent_id=catalog.ids[parent], lineage=f"{stem}.{number}"
        )
        event = next_event(catalog, row, "spawned", outcome.cause)
        outcome.events.append(replace(event, parent_id=catalog.ids[parent], label=catalog.identities[row].lineage))
    catalog.touch(np.array(rows, np.int64))
    return replace(watch, settled=watch.settled + [catalog.ids[row] for row in rows])


def report_breakup(manager: TrackManager, parent_id: str, watch: Watch, time_s: float, outcome: Outcome) -> None:
    """Once for each explosion, when it has made tracks. They give its time."""
    catalog, model, row = manager.catalog, watch.model, manager.surviving(parent_id)
    last_s = float(catalog.tracks["broke_up_s"][row])
    if not model.explodes or model.is_same_event(replace(model, start_s=last_s, end_s=last_s)):
        return
    pieces = catalog.in_order(np.setdiff1d([manager.surviving(name) for name in watch.settled], row).astype(np.int64))
    if len(pieces) < _PIECES_OF_A_BREAKUP:
        return
    latest_s = max(min(model.end_s, time_s), model.start_s)
    event_s = (model.start_s + latest_s) / 2
    if (found := compared(manager, row, pieces[:MOST_TRACED], time_s)) is not None:
        event_s = trace(*found[1:], time_s, model.start_s, latest_s).time_s
    catalog.tracks["broke_up_s"][row] = event_s
    event = next_event(catalog, row, "breakup", outcome.cause._replace(time=to_datetime(round(event_s, 1))))
    outcome.events.append(replace(event, pieces=len(pieces) + max(int(watch.count.argmax()) - 1, 0)))
    catalog.touch(np.array([row]))


def adopt_descendants(manager: TrackManager, parent_id: str, orphans: Index, time_s: float, outcome: Outcome) -> None:
    """Of tracks that initiation made, those that trace back to a watch's event."""
    catalog, parent = manager.catalog, manager.surviving(parent_id)
    watch = catalog.table(WatchTable).items[parent_id]
    orphans = orphans[(catalog.tracks["first_seen_s"][orphans] >= watch.model.start_s) & (orphans != parent)]
    if (found := compared(manager, parent, orphans, time_s)) is None:
        return
    rows = found[0][odds_of_descent(*found[1:], time_s, watch.model) > _ODDS_TO_ADOPT].tolist()
    if rows:
        catalog.table(WatchTable).put(parent_id, watch := adopt(manager, parent_id, watch, rows, outcome))
        report_breakup(manager, parent_id, watch, time_s, outcome)


def compared(
    manager: TrackManager, parent: int, rows: Index, time_s: float
) -> tuple[Index, Density, Array, Array] | None:
    """The rows that can be predicted; their density as pieces, and as strangers; and the parent's mean elements."""
    if not len(rows):
        return None
    found, (mean, covariance) = manager.orbits(np.append(parent, rows), time_s)
    if len(found) < 2 or found[0] != parent:
        return None
    density = orbit_density(Gaussians(mean[1:], covariance[1:]), Gaussians(mean[:1], covariance[:1]))
    return found[1:], density, _STRANGERS_DENSITY / mean[1:, MOTION], mean[0]
