"""The catalog files of a run, read for the times of its observations."""

import bisect
import logging
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from ..schemas import CatalogEntry, Settings
from ..schemas.commands import Command
from ..schemas.fields import FIRST_YEAR
from ..schemas.formats.files import Reading, read_catalogs
from ..schemas.formats.histories import Schedule, entry_epoch, schedule
from .progress import counted, warn_of

_RESOLUTION = timedelta(seconds=30)
_NAMES_SHOWN = 5

_log = logging.getLogger(__name__)


def observation_times(times: Iterable[datetime]) -> list[datetime]:
    """In order, and no closer than is needed to choose between orbits. An image with no time has none."""
    kept: list[datetime] = []
    for time in sorted(times):
        if time.year >= FIRST_YEAR and (not kept or time - kept[-1] >= _RESOLUTION):
            kept.append(time)
    return kept


def scheduled(catalogs: Reading[Command], times: Sequence[datetime]) -> Schedule:
    plan = schedule(catalogs.items, catalogs.spans, times)
    if plan.passed_over:
        _log.warning(
            "%s passed over, since the same object has another nearer the observations: %s.",
            counted(len(plan.passed_over), "entry is", "entries are"),
            _some(plan.passed_over),
        )
    return plan


def read_for_stream(paths: Sequence[Path], times: Sequence[datetime], settings: Settings) -> Reading[Command]:
    """`times` holds that of the newest frame, if any. It chooses among ephemerides; of element sets the newest wins."""
    reading = read_catalogs(paths, times)
    warn_of(reading.rejects)
    planned = {track_id for track_id, _ in reading.spans}
    others = [item for item in reading.items if item[1].track_id not in planned]
    reading.items = [item for item in reading.items if item[1].track_id in planned]
    reading.items = others + scheduled(reading, times).first
    dated = sorted((entry_epoch(one), one.track_id) for _, one in reading.items if isinstance(one, CatalogEntry))
    warn_of_stale({track_id: epoch for epoch, track_id in dated}, times, settings)
    return reading


def warn_of_stale(epochs: dict[str, datetime], times: Sequence[datetime], settings: Settings) -> None:
    """Of the tracks whose orbits are too far from all of the sorted `times` to be looked for."""
    gap = timedelta(min(settings.orbits.max_gap_days, 1e5))
    stale = [
        track_id
        for track_id, epoch in epochs.items()
        if times and bisect.bisect_left(times, epoch - gap) == bisect.bisect_right(times, epoch + gap)
    ]
    if stale:
        _log.warning(
            "%s of %s over %g days (orbits.max_gap_days) from the observations, and not looked for: %s. "
            "Load orbits nearer that time, or raise the setting.",
            f"{len(stale):,}",
            counted(len(epochs), "entry", "entries") + (" is" if len(stale) == 1 else " are"),
            settings.orbits.max_gap_days,
            _some(stale),
        )


def _some(names: list[str]) -> str:
    return "; ".join(names[:_NAMES_SHOWN]) + "; and others" * (len(names) > _NAMES_SHOWN)
