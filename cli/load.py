"""`skyledger load`: catalog files into Redis."""

import logging
from argparse import Namespace
from collections import Counter

from msgspec.structs import replace

from ..processors.astro.timescales import to_datetime
from ..schemas import CatalogEntry, InputError, Reject
from ..schemas.commands import Command
from ..schemas.errors import ServiceError
from ..schemas.formats.config import read_settings
from ..schemas.formats.files import read_catalogs
from ..streams.inputs import Input, Provenance
from ..streams.store.ledger import Ledger
from ..streams.store.redis_store import Store
from .catalog_files import read_for_stream
from .progress import NOTHING_USABLE, Progress, counted, warn_of

_ENTRIES_A_COMMIT = 2000

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    settings = read_settings(arguments.config)
    try:
        store = Store(arguments.redis, settings.store)
    except ServiceError:
        read_catalogs(arguments.files)  # an unusable file is the first thing to hear of
        raise
    store.connection.warn_if_volatile()
    ledger = Ledger(store, {}, settings)
    # The stream's next observations will come just after its newest.
    ledger.catch_up()
    newest_s = ledger.tracker.catalog.newest_frame_s()
    times = [] if newest_s is None else [to_datetime(newest_s)]
    reading = read_for_stream(arguments.files, times, settings)
    commands = [
        (place, replace(one, force=True) if arguments.force and isinstance(one, CatalogEntry) else one)
        for place, one in reading.items
    ]
    offered = len(commands)
    reading.items.clear()
    refused, fates = load_commands(ledger, commands)
    warn_of(refused)
    check_outcome(ledger, offered - len(refused))
    _log.info(
        "Loaded %s and skipped %d: %d added, %d refreshed, %d ignored. The catalog holds %s.",
        counted(offered - len(refused) - fates["ignored"], "entry", "entries"),
        len(reading.rejects) + len(refused),
        *(fates[name] for name in ("added", "refreshed", "ignored")),
        counted(len(ledger.tracker.catalog.rows()), "track"),
    )
    if fates["ignored"]:
        _log.info("An entry is ignored if its track has one as new. To put a wrong one right, load with --force.")


def load_commands(ledger: Ledger, commands: list[tuple[str, Command]]) -> tuple[list[Reject], Counter[str]]:
    """Returns those that the ledger refused, and how many entries were added, refreshed and ignored.

    It empties the list as it goes, so that the tracks can have the entries' memory.
    """
    # Catalog numbers first, so that other providers' orbits can be matched to them.
    commands.sort(key=lambda item: not item[1].track_id.isdecimal())
    progress, refused, fates = Progress(len(commands), "catalog entries"), list[Reject](), Counter[str]()
    while chunk := commands[:_ENTRIES_A_COMMIT]:
        del commands[:_ENTRIES_A_COMMIT]
        batch = ledger.process([Input(Provenance(place), command) for place, command in chunk])
        refused, fates = refused + batch.rejects, fates + batch.entries
        progress.advance(len(chunk))
    return refused, fates


def check_outcome(ledger: Ledger, used: int) -> None:
    if ledger.failures:
        raise ServiceError(f"the tracker failed on {counted(ledger.failures, 'input')}. The rest is kept.")
    if not used:
        raise InputError(NOTHING_USABLE)
