"""`skyledger track`: the tracker over files, with no broker."""

import gc
import logging
import time
from argparse import Namespace
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from pathlib import Path

from ..processors.astro.timescales import to_datetime
from ..schemas import Frame, FrameResult, ImageResult, SpawnAlert
from ..schemas.formats.config import read_sensors, read_settings
from ..schemas.formats.files import read_catalogs, read_observations
from ..schemas.formats.histories import Refresh
from ..schemas.formats.image_files import open_image
from ..schemas.formats.tables import DetectionRow, write_detections
from ..schemas.images import decode_result
from ..schemas.revisions import revise
from ..streams.inputs import Input, Provenance
from ..streams.store.ledger import Ledger
from ..streams.store.outbox import OutboxEntry
from .catalog_files import observation_times, scheduled, warn_of_stale
from .image_files import ImageFile, split_images
from .load import check_outcome, load_commands
from .progress import Progress, counted, kept_warnings, warn_of
from .report import write_report
from .run_files import RunRecord, read_outbox, write_catalog, write_run
from .sensor_warnings import sensor_warnings
from .state_folder import embedded_store, made_folder

_Timed = Frame | SpawnAlert | ImageFile | Refresh

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    start_s = time.monotonic()
    settings, sensors = read_settings(arguments.config), read_sensors(arguments.sensors)
    with kept_warnings() as warnings:
        images, texts = split_images(arguments.inputs, settings.images)
        if not images:  # which leave large cycles. All else lives to the end, and a full collection only costs time.
            gc.set_threshold(*gc.get_threshold()[:2], 1000)
        frames = read_observations(texts, sensors, arguments.sensor)
        times = observation_times([*(frame.time for _, frame in frames.items), *(image.time for image in images)])
        catalogs = read_catalogs([*arguments.catalog, *filter(None, [arguments.alerts])], times)
        entries_due = scheduled(catalogs, times)
    out = made_folder(arguments.out, "--out")
    rejects_file = str(out / "rejects.csv")
    warn_of(catalogs.rejects + frames.rejects, rejects_file)
    now_s = max(time.time(), *(one.timestamp() for one in times[-1:]), 0.0)  # a simulation may be of the future

    with embedded_store(arguments.state, settings) as store:
        ledger = Ledger(store, sensors, settings, with_states=False, clock=lambda: now_s)
        # An alert waits for its time, since its track may be one that this run starts.
        alerts = [(place, alert) for place, alert in catalogs.items if isinstance(alert, SpawnAlert)]
        first = [item for item in entries_due.first if not isinstance(item[1], SpawnAlert)]
        del catalogs.items[:], entries_due.first[:]
        load_commands(ledger, first)
        timed: list[tuple[str, _Timed]] = [*entries_due.later, *alerts, *frames.items]
        timed += [(str(image.path), image) for image in images]
        timed.sort(key=lambda item: _time_of(item[1]))
        progress, repeated = Progress(len(timed), "frames"), 0
        for batch, count in _batches(timed, ledger, arguments.sensor):
            repeated += ledger.process(batch).repeated
            progress.advance(count)

        # The outbox may also hold what an interrupted run left. It is emptied only once the files are whole.
        record = RunRecord(ledger.tracker.sensor_estimates(), [frame for _, frame in frames.items], warnings)
        entries = read_outbox(store.outbox, record)
        revise(record.results)
        warn_of(record.rejects, rejects_file)
        record.rejects[:0] = catalogs.rejects + frames.rejects
        write_catalog(record, ledger.tracker, out)
        # The same run again keeps its files, since its results could not be had a second time.
        if record.results or record.events or not repeated or not (out / "associations.csv").exists():
            write_run(record, out)
            if images:
                write_detections(_detection_rows(entries, record.results), out / "detections.csv")
            write_report(record, ledger.tracker, out / "report.html")
        store.outbox.remove(entries)

    catalog, live = ledger.tracker.catalog, ledger.tracker.catalog.live_rows()
    epochs = map(to_datetime, catalog.orbits["epoch_s"][live].tolist())
    warn_of_stale({catalog.ids[row]: epoch for row, epoch in zip(live.tolist(), epochs, strict=True)}, times, settings)
    for warning in sensor_warnings(record.results, record.sensors):
        _log.warning("%s", warning)
    check_outcome(ledger, len(record.results) + repeated)
    if repeated:
        _log.info("%s had been tracked before, and changed nothing.", counted(repeated, "frame"))
    observations = [item for result in record.results for item in result.associations]
    statuses = catalog.count_by_status()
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


def _batches(
    timed: list[tuple[str, _Timed]], ledger: Ledger, default_sensor: str | None
) -> Iterator[tuple[list[Input], int]]:
    """Each with how many of `timed` it holds. An image goes alone."""
    sensors, settings = ledger.tracker.sensors, ledger.tracker.settings
    batch: list[Input] = []
    for place, item in timed:
        if batch and (isinstance(item, ImageFile) or len(batch) == settings.store.batch_size):
            yield batch, len(batch)
            batch = []
        if isinstance(item, ImageFile) and item.fault:
            yield [Input(Provenance(place), item.fault)], 1
        elif isinstance(item, ImageFile):
            from ..streams.images import file_inputs

            provenance = Provenance(place, key=default_sensor)
            opened = partial(open_image, item.path)
            yield file_inputs(provenance, opened, sensors, settings.images, ledger.tracker.earlier_images), 1
        else:
            batch.append(Input(Provenance(place), item.entry if isinstance(item, Refresh) else item))
    if batch:
        yield batch, len(batch)


def _detection_rows(entries: list[OutboxEntry], revised: list[FrameResult]) -> Iterator[DetectionRow]:
    """What was measured on the images, each with the track that finally has it."""
    values = (value for entry in entries for topic, _, value, _ in entry.outputs if value and topic == "associations")
    images = [
        (one, final)
        for one, final in zip(map(decode_result, values), revised, strict=True)
        if isinstance(one, ImageResult)
    ]
    by_id = {image.frame_id: image for image, _ in images}
    for image, final in images:
        given = {item.observation_id: item.track_id for item in final.associations}
        for detected in image.detections:
            own, track_ids = by_id.get(detected.image_id), [given[one.id] for one in detected.observations]
            name = Path(own.source.removesuffix(f", extension {own.extension}")).name if own else detected.image_id
            shown = next((number for number, track_id in enumerate(track_ids) if track_id), 0)
            yield DetectionRow(name, (own or image).extension, image.time, detected, track_ids[shown], shown)


def _time_of(message: _Timed) -> datetime:
    return message.start if isinstance(message, SpawnAlert) else message.time
