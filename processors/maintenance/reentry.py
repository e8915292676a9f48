"""Deleting the tracks whose objects have re-entered."""

import numpy as np
from msgspec.structs import replace

from ...schemas import Event
from ..astro.constants import HOUR_S
from ..astro.timescales import to_datetime
from ..catalog.events import Cause, next_event
from ..catalog.tables import DELETED, VALIDATED
from .track_manager import TrackManager

REENTERED = "re-entered"
_GRACE_S = 3 * HOUR_S


def delete_reentered(manager: TrackManager, time_s: float, cause: Cause) -> list[Event]:
    """Once twice its predicted lifetime has passed with no detection, since a lifetime is a rough thing."""
    catalog, events = manager.catalog, list[Event]()
    rows = np.flatnonzero((catalog.orbits["reentry_s"] != 0) & (catalog.tracks["status"] <= VALIDATED))
    reentry_s, known_s = catalog.orbits["reentry_s"][rows], catalog.orbits["epoch_s"][rows]
    rows = catalog.in_order(rows[time_s > np.maximum(2 * reentry_s - known_s, known_s) + _GRACE_S])
    catalog.tracks["status"][rows], catalog.tracks["log_odds"][rows] = DELETED, manager.test.lower
    catalog.touch(rows)
    for row in rows.tolist():
        event = next_event(catalog, row, "deleted", cause._replace(reason=REENTERED))
        events.append(replace(event, reentry_time=to_datetime(round(catalog.orbits["reentry_s"][row]))))
    return events
