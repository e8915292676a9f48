"""What a spawn alert asks for, if it can be used."""

from msgspec.structs import replace

from ...schemas import InputError, Settings, SpawnAlert
from ..astro.constants import DAY_S
from ..astro.timescales import to_seconds
from ..catalog.tables import DELETED, MERGED, Catalog
from .spawn_models import SpawnModel
from .watch import WatchTable

_MOST_WAITING = 64  # later events of one parent


def decayed_parent(name: str) -> InputError:
    return InputError(f"track {name} has re-entered by the alert's start. Correct the date, or load a newer orbit.")


def model_of(alert: SpawnAlert, catalog: Catalog, settings: Settings) -> SpawnModel:
    name, caps, days = alert.track_id, settings.spawning, settings.orbits.max_gap_days
    row, watch = catalog.find(name), catalog.table(WatchTable).use(name)
    if row is None or catalog.tracks["withdrawn"][row]:
        raise InputError(f"track {name} is not in the catalog, so it cannot be watched. Load it first.")
    if catalog.tracks["status"][row] == MERGED:
        raise InputError(f"track {name} was merged into {catalog.identities[row].merged_into}. Name that one.")
    if catalog.tracks["provisional"][row]:
        raise InputError(f"track {name} has no orbit good enough for pieces to be traced to. Load one for it.")
    if 0 < catalog.orbits["reentry_s"][row] < to_seconds(alert.start) and catalog.tracks["status"][row] == DELETED:
        raise decayed_parent(name)
    if abs(to_seconds(alert.start) - catalog.orbits["epoch_s"][row]) > days * DAY_S:
        raise InputError(f"start is over {days:g} days from the epoch of track {name}. Correct the date.")
    if alert.expected_count > caps.max_pieces:
        raise InputError(
            f"expected_count is over {caps.max_pieces}. Lower it, or raise [spawning] max_pieces. "
            "Pieces past the limit are still catalogued."
        )
    if watch is None and len(catalog.table(WatchTable).items) >= caps.max_watches:
        raise InputError(f"{caps.max_watches} watches are open. Wait for one to end, or raise [spawning] max_watches.")
    if watch is not None and len(watch.later) >= _MOST_WAITING:
        raise InputError(f"track {name} has {_MOST_WAITING} alerts waiting. Send this one nearer its time.")

    model = SpawnModel(to_seconds(alert.start), to_seconds(alert.end), alert.expected_count)
    if alert.model == "explosion":
        return model
    normal, along, across = (speed / 1000 for speed in alert.delta_v_m_s)
    return replace(model, explodes=False, delta_v_km_s=(normal, along, across), sigma_km_s=alert.sigma_m_s / 1000)
