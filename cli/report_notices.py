"""What a report opens with: the things that its reader should do or know, the most pressing first."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

from ..processors.analysis.breakups import breakups_of
from ..processors.catalog.tables import Catalog
from ..processors.initiation.pool import Pool
from ..processors.tasking.targets import best_candidates
from .progress import counted
from .run_files import RunRecord
from .sensor_warnings import sensor_warnings

_NAMES_SHOWN = 6
_BIAS_SIGMAS, _BIAS_NOISES = 4.0, 0.5  # a bias that is sure, and matters beside the noise


class Notice(NamedTuple):
    urgency: Literal["act", "warn", "know"]
    text: str


def notices_of(record: RunRecord, catalog: Catalog) -> list[Notice]:
    return [*_of_the_input(record), *_of_the_sensors(record), *_of_the_sky(record, catalog)]


def _of_the_input(record: RunRecord) -> Iterator[Notice]:
    yield from (Notice("act", _sentence(text)) for text in sensor_warnings(record.results, record.sensors))
    if record.rejects:
        skipped = counted(len(record.rejects), "bad input was", "bad inputs were")
        yield Notice("act", f"{skipped} skipped, as listed below. The first is {record.rejects[0]}")
    yield from (Notice("warn", text) for text in record.warnings)


def _of_the_sensors(record: RunRecord) -> Iterator[Notice]:
    starved = Counter(one.sensor_id for one in record.results if not (one.sensor_healthy or one.sensor_problem))
    for name, frames in sorted(starved.items()):
        yield Notice(
            "warn",
            f"Sensor {name} saw almost nothing of what it should in {counted(frames, 'frame')}, whose misses were not "
            "counted. Check its sky and its coverage.",
        )
    for one in record.sensors:
        if not one.note and abs(one.bias) > max(_BIAS_SIGMAS * one.bias_sigma, _BIAS_NOISES * (one.noise_sigma or 0)):
            yield Notice(
                "know",
                f"Sensor {one.sensor_id} has a bias in {one.quantity} of {one.bias:.3g} ± {one.bias_sigma:.1g}, "
                "which is being taken out.",
            )


def _of_the_sky(record: RunRecord, catalog: Catalog) -> Iterator[Notice]:
    tracks = {track.track_id: track for track in record.tracks}

    def having(kind: str, *statuses: str) -> list[str]:
        ids = dict.fromkeys(event.track_id for event in record.events if event.type == kind)
        return [one for one in ids if one in tracks and (not statuses or tracks[one].status in statuses)]

    def listed(ids: list[str]) -> str:
        names = ", ".join(f"{one} {tracks[one].name}".strip() for one in ids[:_NAMES_SHOWN])
        return f"{names} and {len(ids) - _NAMES_SHOWN:,} more." if len(ids) > _NAMES_SHOWN else f"{names}."

    parents = {*having("breakup"), *(event.parent_id for event in record.events)}
    for one in breakups_of(catalog):
        if one.track_id in parents:
            name = f"{one.track_id} {one.name}".strip()
            name += f" collided with {one.collided_with} and" if one.collided_with else ""
            yield Notice(
                "act", f"{name} broke up at {one.time:%Y-%m-%d %H:%M} UTC, into {counted(one.pieces, 'piece')}."
            )
    if new := having("created", "tentative", "validated"):
        found = counted(len(new), "new object was", "new objects were")
        yield Notice("warn", f"{found} found: {listed(new)} `skyledger passes` says when to look again.")
    if waiting := [arcs for _, arcs in best_candidates(catalog.table(Pool)) if sum(len(a.lines) for a in arcs) > 1]:
        seen = counted(len(waiting), "uncorrelated object needs", "uncorrelated objects need")
        yield Notice("warn", f"{seen} another look to get an orbit. `skyledger passes` says when, and where.")
    if burned := having("maneuvered"):
        yield Notice("warn", f"{counted(len(burned), 'object')} maneuvered: {listed(burned)}")
    if falling := [one.track_id for one in record.tracks if one.reentry_time and one.status == "validated"]:
        yield Notice("know", f"{counted(len(falling), 'object')} should re-enter within 30 days: {listed(falling)}")
    if deleted := having("deleted", "deleted"):
        yield Notice("know", f"{counted(len(deleted), 'track was', 'tracks were')} deleted: {listed(deleted)}")


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]
