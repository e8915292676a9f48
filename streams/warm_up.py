"""Compiling or loading the kernels before the first real input, by tracking a tiny made-up sky."""

from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np

from ..processors.catalog.predictions import ephemeris
from ..processors.tracker import Tracker
from ..schemas import CatalogEntry, Frame, Limits, MeanElements, Observation, Sensor, StateVector

_STEP_S, _STEPS = 90.0, 15  # long enough for a refit


def warm_up() -> None:
    epoch = datetime(2020, 1, 1, tzinfo=UTC)
    sensors = {"sensor": Sensor("radar", 0.0, 0.0, 0.0)}
    tracker, elements = Tracker(sensors), MeanElements(epoch, 15.0, 0.001, 50.0, 0.0, 0.0, 0.0)
    tracker.load([CatalogEntry(track_id=name, elements=elements) for name in "12"])
    state = msgspec.convert(tracker.states()[0], StateVector, from_attributes=True)
    tracker.load([CatalogEntry(track_id=name, state=state) for name in ("3", "a provider's")])
    path_km = ephemeris(tracker.catalog, tracker.motion, 0, np.linspace(0, (_STEPS - 1) * _STEP_S, _STEPS))[
        :, :3
    ].tolist()

    # Once as tracks that compete, and once as a new object.
    for one, copies in ((tracker, 2), (Tracker(sensors), 1)):
        for step, position_km in enumerate(path_km[: 4 if copies > 1 else None]):
            observations = [Observation(position_km=position_km) for _ in range(copies)]
            observations += [Observation(ra_deg=100 + step / 4, dec_deg=0.0, ra_rate_deg_s=0.004, dec_rate_deg_s=0.0)]
            time = epoch + timedelta(seconds=step * _STEP_S)
            one.observe(
                Frame(frame_id=str(step), sensor_id="sensor", time=time, coverage=Limits(), observations=observations)
            )
