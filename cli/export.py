"""`skyledger export`: the catalog as a file."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from datetime import UTC, datetime
from urllib.parse import quote

import numpy as np

from ..processors.catalog.predictions import element_sets
from ..processors.kernels.arrays import Index
from ..processors.tracker import Tracker
from ..schemas import InputError, MeanElements, TrackState
from ..schemas.formats import orbit_writers as writers
from ..schemas.formats.tables import write_json_lines, write_tracks, written_whole
from ..streams.orbit_exports import covariance_in, number_of, oem_of, spare_numbers, tle_of
from .progress import counted
from .state_folder import made_folder
from .stored import row_of, some_of, stored_tracker

_FOLLOWED_KM, _FOLLOWED_SHARE = 2.0, 1e-4  # of the apogee's height: how closely an element set should follow its track

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    form, out = arguments.format, arguments.out
    if out.is_dir() and form not in ("omm", "opm", "oem"):
        raise InputError(f"--out: {out} is a folder. Name a file in it.")
    tracker = stored_tracker(arguments)
    made_folder(out.parent, "--out")
    tables = form in ("csv", "jsonl")  # the other formats cannot say that an object is gone
    rows = tracker.catalog.rows() if tables else tracker.catalog.live_rows()
    rows = np.array([row_of(tracker, name) for name in arguments.track]) if arguments.track else rows
    if tables:
        (write_tracks if form == "csv" else write_json_lines)(tracker.states(rows), out)
    else:
        _write_orbits(tracker, rows, arguments)
    _log.info("Wrote %s.", counted(len(rows), "track"))


def _write_orbits(tracker: Tracker, rows: Index, arguments: Namespace) -> None:
    now = datetime.now(UTC)
    if arguments.out.is_dir():
        for message in _messages(tracker, rows, arguments):
            name = quote(message.track_id, safe="")
            (arguments.out / f"{name}.{arguments.format}").write_text(writers.as_kvn(message, now), encoding="utf-8")
        return
    with written_whole(arguments.out) as file:
        if arguments.format == "tle":
            for track, number, elements in _numbered_sets(tracker, rows, writers.LARGEST_TLE_NUMBER):
                file.write(tle_of(track, number, elements))
        else:
            file.writelines(writers.as_xml(_messages(tracker, rows, arguments), now))


def _messages(tracker: Tracker, rows: Index, arguments: Namespace) -> Iterator[writers.Message]:
    frame = "RTN" if arguments.covariance == "rtn" else "TEME" if arguments.format == "omm" else "GCRF"
    if arguments.format == "omm":
        for track, number, elements in _numbered_sets(tracker, rows, 999_999_999):
            yield writers.omm(track, number, elements, covariance_in(frame, track))
        return
    for row, track in zip(rows.tolist(), tracker.states(rows), strict=True):
        if arguments.format == "opm":
            yield writers.opm(track, covariance_in(frame, track))
        else:
            yield oem_of(tracker, row, track, arguments.hours, frame)


def _numbered_sets(tracker: Tracker, rows: Index, largest: int) -> Iterator[tuple[TrackState, int, MeanElements]]:
    spare = spare_numbers(tracker)
    refused, astray = [], []
    for track, fit in zip(tracker.states(rows), element_sets(tracker.catalog, tracker.motion, rows), strict=True):
        if fit.elements is None:
            refused.append(track.track_id)
            continue
        if fit.error_km > _FOLLOWED_KM + _FOLLOWED_SHARE * track.apogee_km:
            astray.append(f"{track.track_id} ({fit.error_km:.0f} km)")
        yield track, number_of(track, largest, spare), fit.elements
    if refused:
        _log.warning("SGP4 refuses the orbit of %s, so it is left out. Export it as OPM or OEM.", some_of(refused))
    if astray:
        _log.warning("SGP4 cannot follow %s over the next days. An OEM keeps their accuracy.", some_of(astray))
