"""What a spawn alert asks for, if it can be used."""

import numpy as np
from msgspec.structs import replace

from ...schemas import InputError, SpawnAlert
from ..astro.constants import DAY_S
from ..astro.timescales import to_seconds
from ..catalog.tables import DELETED, MERGED
from ..maintenance.track_manager import TrackManager
from .spawn_models import SpawnModel
from .watch import WatchTable

_MOST_WAITING = 64  # later events of one parent


def models_of(alert: SpawnAlert, manager: TrackManager) -> dict[str, SpawnModel]:
    """By parent."""
    model = SpawnModel(to_seconds(alert.start), to_seconds(alert.end), alert.expected_count)
    models, watches, caps = {alert.track_id: model}, manager.catalog.table(WatchTable).items, manager.settings.spawning
    if alert.model == "deployment":
        normal, along, across = (speed / 1000 for speed in alert.delta_v_m_s)
        models[alert.track_id] = replace(
            model, breaks_up=False, delta_v_km_s=(normal, along, across), sigma_km_s=alert.sigma_m_s / 1000
        )
    elif other := alert.collides_with:
        models[alert.track_id] = replace(model, collided_with=other)
        models[other] = replace(model, collided_with=alert.track_id)
    for name in models:
        _check_parent(name, alert, manager)
    if alert.expected_count > caps.max_pieces:
        raise InputError(
            f"expected_count is over {caps.max_pieces}. Lower it, or raise [spawning] max_pieces. "
            "Pieces past the limit are still catalogued."
        )
    if len(watches.keys() | models.keys()) > max(caps.max_watches, len(watches)):
        raise InputError(f"{len(watches)} watches are open. Wait for one to end, or raise [spawning] max_watches.")
    return models


def _check_parent(name: str, alert: SpawnAlert, manager: TrackManager) -> None:
    catalog, days = manager.catalog, manager.settings.orbits.max_gap_days
    row, watch = catalog.find(name), catalog.table(WatchTable).use(name)
    if row is None or catalog.tracks["deleted_by_command"][row]:
        raise InputError(f"track {name} is not in the catalog, so it cannot be watched. Load it first.")
    if catalog.tracks["status"][row] == MERGED:
        raise InputError(f"track {name} was merged into {catalog.identities[row].merged_into}. Name that one.")
    if catalog.tracks["provisional"][row]:
        raise InputError(f"track {name} has no orbit good enough for pieces to be traced to. Load one for it.")
    if abs(to_seconds(alert.start) - catalog.orbits["epoch_s"][row]) > days * DAY_S:
        raise InputError(f"start is over {days:g} days from the epoch of track {name}. Correct the date.")
    gone = 0 < catalog.orbits["reentry_s"][row] < to_seconds(alert.start) and catalog.tracks["status"][row] == DELETED
    if gone or not len(manager.predicted(np.array([row]), to_seconds(alert.start)).owner):
        raise InputError(f"track {name} has re-entered by the alert's start. Correct the date, or load a newer orbit.")
    if watch is not None and len(watch.later) >= _MOST_WAITING:
        raise InputError(f"track {name} has {_MOST_WAITING} alerts waiting. Send this one nearer its time.")
