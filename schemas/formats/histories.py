"""Of several orbits of one object, the one for each time of observation."""

import bisect
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from ..commands import CatalogEntry, Command, Deletion
from ..outputs import Reject

Span = tuple[datetime, datetime]  # over which an orbit holds; for an element set, its epoch twice
Spans = Mapping[tuple[str, datetime], Span]  # of the states taken from ephemerides, by track and epoch
Placed = tuple[str, Command]


class Refresh(NamedTuple):
    """An entry that waits for the first observation that it is the nearest to."""

    time: datetime
    entry: CatalogEntry


class Schedule(NamedTuple):
    first: list[Placed]
    later: list[tuple[str, Refresh]]
    passed_over: list[str]  # the places of entries that are nearest to no observation


def entry_epoch(entry: CatalogEntry) -> datetime:
    orbit = entry.elements or entry.state
    assert orbit is not None
    return orbit.epoch


def share_out(spans: Sequence[Span], times: Sequence[datetime]) -> Iterator[tuple[int, Sequence[datetime]]]:
    """In time order, each span's index with the sorted `times` that are nearest to it. In an overlap the later wins."""
    order = sorted(range(len(spans)), key=lambda index: spans[index][0])
    switches = [
        start - max(start - stop, timedelta()) / 2
        for (_, stop), (start, _) in pairwise(spans[index] for index in order)
    ]
    cuts = [0, *(bisect.bisect_left(times, switch) for switch in switches), len(times)]
    for index, (start, stop) in zip(order, pairwise(cuts), strict=True):
        if start < stop:
            yield index, times[start:stop]


def without_rivals(items: list[Placed], spans: Spans) -> tuple[list[Placed], list[Reject]]:
    """Of two different orbits with one object and one epoch, the later line is taken for the correction."""
    last = {
        (entry.track_id, entry_epoch(entry)): (place, entry)
        for place, entry in items
        if isinstance(entry, CatalogEntry)
    }
    kept, rejects = [], []
    for place, entry in items:
        if isinstance(entry, CatalogEntry) and (key := (entry.track_id, entry_epoch(entry))) not in spans:
            other_place, other = last[key]
            if (entry.elements, entry.state) != (other.elements, other.state):
                reason = (
                    f"{other_place} has another orbit of {entry.track_id} with the same epoch, and is used instead."
                )
                rejects.append(Reject(source=place, reason=f"{reason} Remove the wrong one."))
                continue
        kept.append((place, entry))
    return kept, rejects


def schedule(items: list[Placed], spans: Spans, times: Sequence[datetime]) -> Schedule:
    """Which entries to load before the sorted `times` of observation, and which as those pass."""
    # Where a file deletes an object too, its order says what is meant.
    ordered = {command.track_id for _, command in items if isinstance(command, Deletion)}
    histories: dict[str, dict[datetime, tuple[str, CatalogEntry]]] = {}
    for place, entry in items:
        if isinstance(entry, CatalogEntry) and entry.track_id not in ordered and times:
            histories.setdefault(entry.track_id, {})[entry_epoch(entry)] = place, entry
    firsts, later, passed_over = {}, [], []
    for track_id, history in histories.items():
        if len(history) > 1:
            listed = list(history.values())
            shares = share_out([spans.get((track_id, epoch), (epoch, epoch)) for epoch in history], times)
            due = {index: its_times[0] for index, its_times in shares}
            first, *rest = due
            firsts[track_id] = listed[first][1]
            later += [(listed[index][0], Refresh(due[index], listed[index][1])) for index in rest]
            passed_over += [place for index, (place, _) in enumerate(listed) if index not in due]
    kept = [
        item for item in items if not isinstance(one := item[1], CatalogEntry) or firsts.get(one.track_id, one) is one
    ]
    return Schedule(kept, later, passed_over)
