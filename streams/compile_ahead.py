"""A process that compiles the tracker's slowest kernels, while a first run compiles those that it needs sooner."""

from datetime import UTC, datetime

import numpy as np

from ..processors.astro.elements import STATE_SIZE
from ..processors.dynamics.motion import Motion
from ..processors.estimation.mixtures import reduced, single_gaussians
from ..processors.estimation.unscented import PairBatch, fit_pairs
from ..processors.sensors.scans import scans_of
from ..schemas import Frame, Limits, Sensor, Settings
from .warm_up import warm_up


def compile_slowest() -> None:
    """Each is called with the types that the tracker gives it."""
    frame = Frame(
        frame_id="0", sensor_id="0", time=datetime(2020, 1, 1, tzinfo=UTC), coverage=Limits(), observations=[]
    )
    (scan,), roots = scans_of(frame, Sensor("radar", 0.0, 0.0, 0.0)), np.empty((0, STATE_SIZE, STATE_SIZE))
    none, values, sixes = np.empty(0, np.int64), np.empty(0), np.empty((0, 6))
    fit_pairs(PairBatch(none, none > 0, sixes, values, values, none, none, sixes), roots, scan.observed, 0.0)
    low_orbit = np.array([[7000.0, 0.0, 0.0, 0.0, 7.5, 0.0, 0.0, 0.0, 0.0]])
    Motion(Settings().orbits).numerical.trajectories.states(low_orbit, np.zeros(1), np.ones(1))
    reduced(single_gaussians(np.empty((0, STATE_SIZE)), roots), 1)


if __name__ == "__main__":
    compile_slowest()
    warm_up()
