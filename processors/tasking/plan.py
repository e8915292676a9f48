"""A schedule that one sensor can follow: at each moment, the look that gains most for its slew and dwell.

Each planned look shrinks its object's covariance, so an object comes up again only once that would tell more.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...schemas.tasking import Pass
from ..astro.elements import MEAN_MOTION
from ..dynamics.secular import drift_all
from ..kernels.arrays import Array, Index, rows_of
from ..sensors.measurement import ABERRATION, EAST
from .passes import Opportunities, described, opportunities, predicted
from .priority import (
    STAKES,
    Instrument,
    covariance_after,
    gain_nats,
    probability_detectable,
    probability_in_field,
    sky_sigmas_rad,
    view_of,
)
from .targets import Targets, kepler_transition
from .visibility import Spans, site_rows

_SETTLE_S = 5.0
_FASTEST_SHARE = 0.5  # of the mount's rate. An object that moves faster cannot be caught up with.
_SHORTLIST, _SHORTLIST_S = 200, 900.0  # the looks that are weighed at each step, and how often they are chosen anew
_LEAST_PROBABILITY = 0.05
# Looks close together share their errors. So each must triple the object's arc, within these parts of a revolution.
_REVISIT_TURNS = 0.01, 0.125


class _Choices(NamedTuple):
    """By pass. An object's passes share one covariance, of their first's time."""

    group: Index
    target: Index
    start_s: Array
    end_s: Array
    time_s: Array
    elements: Array
    covariance: Array
    stake: Array
    probability_real: Array
    sizes: Array
    first_seen_s: Array
    last_seen_s: Array


def plan_of(groups: Sequence[Targets], instrument: Instrument, start_s: float, end_s: float) -> list[Pass]:
    """In order of time. The pointing is for the middle of each dwell."""
    sensor, mount, _ = instrument
    parts = [_choices(k, one, opportunities(one, sensor, start_s, end_s)) for k, one in enumerate(groups)]
    choices = _Choices(*map(np.concatenate, zip(*parts, strict=True)))
    looks = np.array(list(_Scheduler(choices, instrument).looks(start_s, end_s))).reshape(-1, 3)
    plan = []
    for number, targets in enumerate(groups):
        choice, begin_s, priority = looks[choices.group[looks[:, 0].astype(np.int64)] == number].T
        middle_s = begin_s + mount.dwell_s / 2
        spans = Spans(choices.target[choice.astype(np.int64)], begin_s, begin_s + mount.dwell_s, middle_s)
        found = predicted(targets, spans, middle_s)
        plan += described(targets, found, instrument, priority[np.isin(begin_s, found.spans.start_s)])
    return sorted(plan, key=lambda look: look.start)


def _choices(number: int, targets: Targets, found: Opportunities) -> _Choices:
    labels, (target, start_s, end_s, _) = targets.labels, found.spans
    stake = np.array([STAKES[reason] for reason in labels.reasons])
    known = stake, labels.probability_real, labels.sizes, labels.first_seen_s, labels.last_seen_s
    return _Choices(
        np.full(len(target), number), target, start_s, end_s, *found[1:], *(column[target] for column in known)
    )


class _Scheduler:
    def __init__(self, choices: _Choices, instrument: Instrument) -> None:
        self._choices, self._instrument = choices, instrument
        self._sensor, self._mount, _ = instrument
        key = choices.group << 32 | choices.target
        self._first = np.searchsorted(key, key)  # the first pass of each one's object, which holds the next two
        self._planned_covariance, self._last_seen_s = choices.covariance.copy(), choices.last_seen_s.copy()
        self._aim: Array | None = None  # east, north and up

    def looks(self, time_s: float, end_s: float) -> Iterator[tuple[int, float, float]]:
        """Each one's pass, start and priority."""
        choices, dwell_s = self._choices, self._mount.dwell_s
        shortlist, listed_s = np.empty(0, np.int64), -math.inf
        while time_s + dwell_s <= end_s:
            is_open = (choices.start_s <= time_s) & (choices.end_s >= time_s + dwell_s)
            # What has risen since the shortlist was made is weighed too.
            weighed = is_open & (choices.start_s > listed_s) if time_s - listed_s < _SHORTLIST_S else is_open.copy()
            listed_s = listed_s if time_s - listed_s < _SHORTLIST_S else time_s
            weighed[shortlist] = is_open[shortlist]
            some = np.flatnonzero(weighed)
            priority, slew_s = self._weigh(some, time_s) if len(some) else (np.empty(0), np.empty(0))
            shortlist = some[np.argsort(-priority, kind="stable")[:_SHORTLIST]]
            rate = np.where(time_s + slew_s + dwell_s <= choices.end_s[some], priority / (slew_s + dwell_s), 0.0)
            if not rate.any():
                rising_s = choices.start_s[choices.start_s > time_s].min(initial=end_s)
                time_s = min(rising_s, time_s + dwell_s) if len(some) else rising_s
                continue
            best = int(rate.argmax())
            begin_s = math.floor(time_s + slew_s[best])
            self._take(some[best : best + 1], begin_s)
            yield int(some[best]), begin_s, float(priority[best])
            time_s = begin_s + dwell_s

    def _weigh(self, some: Index, time_s: float) -> tuple[Array, Array]:
        """Each one's priority now, and the time to slew to it."""
        own, first, site = rows_of(self._choices, some), self._first[some], site_rows(self._sensor, np.array([time_s]))
        view = view_of(self._sensor, self._elements(some, time_s), site)
        # The pointing does not have the planned looks' benefit, so the chance of a find is from today's covariance.
        sigmas_rad = sky_sigmas_rad(view, _carried(own.covariance, time_s - own.time_s))
        found = probability_in_field(sigmas_rad, self._instrument)
        found *= probability_detectable(view, own.sizes, self._instrument)
        planned = _carried(self._planned_covariance[first], time_s - self._choices.time_s[first])
        unseen_s, arc_s = np.abs(time_s - self._last_seen_s[first]), self._last_seen_s[first] - own.first_seen_s
        priority = found * own.probability_real * gain_nats(view, planned, own.stake, unseen_s)
        due_s = np.clip(2 * arc_s, *np.outer(_REVISIT_TURNS, math.tau / own.elements[:, MEAN_MOTION]))

        slew_rad_s, local = math.radians(self._mount.slew_deg_s), _local(view.direction, site[0])
        apart_rad = np.zeros(len(some)) if self._aim is None else np.arccos(np.clip(local @ self._aim, -1, 1))
        closing_rad_s = slew_rad_s - np.minimum(view.turning_rad_s, _FASTEST_SHARE * slew_rad_s)
        usable = (found > _LEAST_PROBABILITY) & (view.turning_rad_s < _FASTEST_SHARE * slew_rad_s)
        return np.where(usable & (unseen_s >= due_s), priority, 0.0), _SETTLE_S + apart_rad / closing_rad_s

    def _take(self, one: Index, begin_s: float) -> None:
        end_s, first = begin_s + self._mount.dwell_s, self._first[one[0]]
        site, elements = site_rows(self._sensor, np.array([end_s])), self._elements(one, end_s)
        view = view_of(self._sensor, elements, site)
        partials = view.whitened_partials @ kepler_transition(end_s - self._choices.time_s[[first]])
        self._planned_covariance[first] = covariance_after(partials[0], self._planned_covariance[first])
        self._last_seen_s[first], self._aim = end_s, _local(view.direction, site[0])[0]

    def _elements(self, some: Index, time_s: float) -> Array:
        return drift_all(self._choices.elements[some], time_s - self._choices.time_s[some])


def _carried(covariance: Array, elapsed_s: Array) -> Array:
    transition = kepler_transition(elapsed_s)
    return transition @ covariance @ transition.mT


def _local(directions: Array, site_row: Array) -> Array:
    return directions @ site_row[EAST:ABERRATION].reshape(3, 3).T
