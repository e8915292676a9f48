"""What `export` and the dashboard's downloads both need to write a track's orbit."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..processors.astro.constants import HOUR_S
from ..processors.astro.elements import EX, EY, MEAN_MOTION
from ..processors.astro.reference_frames import to_gcrf
from ..processors.astro.timescales import to_datetime, to_seconds
from ..processors.catalog.predictions import ephemeris
from ..processors.tracker import Tracker
from ..schemas import MeanElements, TrackState
from ..schemas.formats import orbit_writers as writers

_FIRST_SPARE_NUMBER = 90_000
_STEPS_A_TURN = 60  # at the pace of its perigee


def covariance_in(frame: str, track: TrackState) -> writers.Covariance:
    turn = to_gcrf(frame, to_seconds(track.epoch), np.array(track.position_km + track.velocity_km_s)).T  # type: ignore[arg-type]
    return writers.Covariance(frame, (turn @ np.array(track.covariance_km_km_s) @ turn.T).tolist())


def oem_of(tracker: Tracker, row: int, track: TrackState, hours: float | None, frame: str) -> writers.Message:
    """From its epoch, for one revolution unless `hours` are given."""
    mean = tracker.catalog.orbits["reference_elements"][row]
    period_s, e = math.tau / mean[MEAN_MOTION], min(math.hypot(mean[EX], mean[EY]), 0.97)
    step_s = period_s / _STEPS_A_TURN * math.sqrt((1 - e) ** 3 / (1 + e))
    span_s = period_s if hours is None else hours * HOUR_S
    elapsed_s = np.linspace(0, span_s, math.ceil(span_s / step_s) + 1).round()
    path, epoch_s = ephemeris(tracker.catalog, tracker.motion, row, elapsed_s), to_seconds(track.epoch)
    states = [
        (to_datetime(epoch_s + t), state)
        for t, state in zip(elapsed_s.tolist(), path.tolist(), strict=True)
        if math.isfinite(state[0])
    ]
    at_epoch = track.epoch, track.position_km + track.velocity_km_s
    return writers.oem(track, states or [at_epoch], covariance_in(frame, track))


def spare_numbers(tracker: Tracker) -> Iterator[int]:
    return (number for number in itertools.count(_FIRST_SPARE_NUMBER) if tracker.catalog.find(str(number)) is None)


def number_of(track: TrackState, largest: int, spare: Iterator[int]) -> int:
    """A track with no catalog number that fits is lent a spare one."""
    return int(track.track_id) if track.track_id.isdecimal() and int(track.track_id) <= largest else next(spare)


def tle_of(track: TrackState, number: int, elements: MeanElements) -> str:
    name = (track.name or track.track_id) if str(number) == track.track_id else track.track_id
    return writers.tle_lines(number, name, elements, track.international_designator)
