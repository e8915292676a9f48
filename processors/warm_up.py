"""Compiling or loading the kernels before the first real input, by tracking a tiny made-up sky."""

import logging
from datetime import UTC, datetime
from functools import cache

import msgspec

from ..schemas import CatalogEntry, Frame, Limits, MeanElements, Observation, Sensor, StateVector
from .compiled import first_run
from .tracker import Tracker

_log = logging.getLogger(__name__)


@cache
def announce_compiling() -> None:
    if first_run():
        _log.info("Compiling the numerical kernels. This takes about two minutes, the first time only.")


def warm_up() -> None:
    announce_compiling()
    epoch = datetime(2020, 1, 1, tzinfo=UTC)
    tracker = Tracker({"radar": Sensor("radar", 0.0, 0.0, 0.0)})
    elements = MeanElements(epoch, 15.0, 0.001, 50.0, 0.0, 0.0, 0.0)
    tracker.load([CatalogEntry(track_id=name, elements=elements) for name in "12"])
    state = msgspec.convert(tracker.states()[0], StateVector, from_attributes=True)
    tracker.load([CatalogEntry(track_id="3", state=state)])
    observations = [Observation(position_km=state.position_km) for _ in range(2)]
    tracker.observe(Frame(frame_id="0", sensor_id="radar", time=epoch, coverage=Limits(), observations=observations))
