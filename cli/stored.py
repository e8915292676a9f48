"""Reading a catalog, from `--redis` or from `--state`."""

from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext

from ..processors.tracker import Tracker
from ..schemas import InputError, Settings
from ..schemas.formats.config import read_settings
from ..schemas.sensors import Sensors
from ..streams.store.ledger import Ledger
from ..streams.store.redis_store import Store
from .state_folder import embedded_store

_MOST_NAMED = 20


def opened_store(arguments: Namespace, settings: Settings) -> AbstractContextManager[Store]:
    if getattr(arguments, "state", None):
        return embedded_store(arguments.state, settings, create=False)
    if not arguments.redis:
        raise InputError(f"{arguments.command} needs a catalog. Give --redis URL or --state DIR.")
    return nullcontext(Store(arguments.redis, settings.store, create=False))


def stored_tracker(arguments: Namespace, sensors: Sensors | None = None) -> Tracker:
    settings = read_settings(arguments.config)
    with opened_store(arguments, settings) as store:
        ledger = Ledger(store, sensors or {}, settings)
        ledger.catch_up()
    ledger.tracker.update_dynamics()
    return ledger.tracker


def row_of(tracker: Tracker, track_id: str) -> int:
    row = tracker.catalog.find(str(int(track_id)) if track_id.isdecimal() else track_id)
    if row is None:
        raise InputError(f"there is no track {track_id}. `skyledger export --format csv` lists them all.")
    return row


def some_of(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (
        f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    )
