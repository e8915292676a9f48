"""`skyledger export`: the catalog as a file."""

import logging
from argparse import Namespace
from contextlib import nullcontext

from ..schemas import InputError
from ..schemas.formats.config import read_settings
from ..schemas.formats.tables import write_json_lines, write_tracks
from ..streams.ledger import Ledger
from ..streams.store import Store
from .progress import counted
from .state_folder import embedded_store, made_folder

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    if not (arguments.redis or arguments.state):
        raise InputError("export needs a catalog to read. Give --redis URL or --state DIR.")
    if arguments.out.is_dir():
        raise InputError(f"--out: {arguments.out} is a folder. Name a file in it.")
    settings = read_settings(arguments.config)
    made_folder(arguments.out.parent, "--out")
    with (
        embedded_store(arguments.state, settings, create=False)
        if arguments.state
        else nullcontext(Store(arguments.redis, settings.store, create=False))
    ) as store:
        ledger = Ledger(store, {}, settings)
        ledger.catch_up()
    tracks = ledger.tracker.states()
    (write_tracks if arguments.format == "csv" else write_json_lines)(tracks, arguments.out)
    _log.info("Wrote %s.", counted(len(tracks), "track"))
