"""`skyledger track`: the tracker over files, with no broker."""

import gc
import logging
import time
from argparse import Namespace
from datetime import datetime

from ..schemas import Frame, SpawnAlert
from ..schemas.formats.config import read_sensors, read_settings
from ..schemas.formats.files import read_catalogs, read_observations
from ..schemas.formats.tables import write_tracks
from ..schemas.revisions import revise
from ..streams.inputs import Input, Origin
from ..streams.ledger import Ledger
from .load import check_outcome, load_commands
from .progress import Progress, counted, warn_of
from .report import write_report
from .run_files import RunRecord, read_outbox, write_run
from .state_folder import embedded_store, made_folder

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    start_s = time.monotonic()
    settings, sensors = read_settings(arguments.config), read_sensors(arguments.sensors)
    catalogs = read_catalogs([*arguments.catalog, *filter(None, [arguments.alerts])])
    frames = read_observations(arguments.inputs, sensors, arguments.sensor)
    out = made_folder(arguments.out, "--out")
    rejects_file = str(out / "rejects.csv")
    warn_of(catalogs.rejects + frames.rejects, rejects_file)
    gc.freeze()  # what was read lives to the end, so the collector need not go through it again and again

    with embedded_store(arguments.state, settings) as store:
        ledger = Ledger(store, sensors, settings, with_states=False)
        load_commands(ledger, [item for item in catalogs.items if not isinstance(item[1], SpawnAlert)])
        # An alert waits for its time, since its track may be one that this run starts.
        alerts = [(place, alert) for place, alert in catalogs.items if isinstance(alert, SpawnAlert)]
        timed = sorted([*alerts, *frames.items], key=lambda item: _time_of(item[1]))
        progress, repeated, size = Progress(len(timed), "frames"), 0, settings.store.batch_size
        for start in range(0, len(timed), size):
            chunk = timed[start : start + size]
            repeated += ledger.process([Input(Origin(place), frame) for place, frame in chunk]).repeated
            progress.advance(len(chunk))

        # The outbox may also hold what an interrupted run left. It is emptied only once the files are whole.
        record = RunRecord(ledger.tracker.states())
        entries = read_outbox(store.outbox, record)
        revise(record.results)
        warn_of(record.rejects, rejects_file)
        record.rejects[:0] = catalogs.rejects + frames.rejects
        if record.results or record.events or not repeated or not (out / "associations.csv").exists():
            write_run(record, out)
            write_report(record, out / "report.html")
        else:  # the same run again: its results could not be had a second time
            write_tracks(record.tracks, out / "tracks.csv")
        store.outbox.remove(entries)

    check_outcome(ledger, len(record.results) + repeated)
    if repeated:
        _log.info("%s had been tracked before, and changed nothing.", counted(repeated, "frame"))
    observations = [item for result in record.results for item in result.associations]
    statuses = ledger.tracker.catalog.count_by_status()
    _log.info(
        "%s, %s: %s associated, %s skipped. Tracks: %s. Done in %.0f s; see %s.",
        counted(len(record.results), "frame"),
        counted(len(observations), "observation"),
        f"{sum(item.track_id is not None for item in observations):,}",
        counted(len(record.rejects), "bad input"),
        ", ".join(f"{count:,} {status}" for status, count in statuses.items() if count) or "none",
        time.monotonic() - start_s,
        out / "report.html",
    )


def _time_of(message: Frame | SpawnAlert) -> datetime:
    return message.start if isinstance(message, SpawnAlert) else message.time
