"""The tutorial's images: `python -m skyledger.scenarios.tutorial_night FOLDER`.

One object is the tutorial's catalog entry, a little late. The other drifts along the geostationary ring, in no catalog.
"""

import math
import sys
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from ..processors.astro.constants import DAY_S
from ..processors.astro.timescales import to_seconds
from ..processors.dynamics.element_sets import sgp4_gcrf
from ..processors.kernels.arrays import Array
from ..schemas import Sensor
from .telescope import Telescope

_EPOCH = datetime(2022, 1, 22, tzinfo=UTC)
TELESCOPE = Telescope("roof", Sensor("optical", 48.37, 17.27, 550.0), 384, 0.4, 10.0, 1.2)
# Revolutions a day, eccentricity, and inclination, node, perigee and anomaly in degrees.
_ORBITS = {"known": (2.0056, 0.001, 55.0, 100.0, 0.0, 39.99), "new": (1.006, 0.004, 6.0, 50.0, 30.0, 45.0)}
_MINUTES = {"known": (60, 60.5, 61), "new": (0, 0.5, 30, 120, 210, 300)}
_SNR, _STARS = 60.0, 40


def true_states(name: str, time_s: Array) -> Array:
    rev_day, eccentricity, *angles_deg = _ORBITS[name]
    sets = np.tile([rev_day * math.tau / DAY_S, eccentricity, *np.radians(angles_deg), 0.0], (len(time_s), 1))
    return sgp4_gcrf(sets, np.full(len(time_s), to_seconds(_EPOCH)), time_s)


def write_night(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(1)
    for name, minutes in _MINUTES.items():
        path = partial(true_states, name)
        for time in (_EPOCH + timedelta(minutes=minute) for minute in minutes):
            aim_rad = TELESCOPE.measurement(path, time)[:2] + np.radians(rng.uniform(-0.08, 0.08, 2))
            trail, stars = (TELESCOPE.trail_px(path, time, aim_rad), _SNR), TELESCOPE.stars_around(aim_rad, _STARS, rng)
            (folder / f"{time:%H%M%S}.fits").write_bytes(TELESCOPE.expose(time, aim_rad, [trail], rng, stars))


if __name__ == "__main__":
    write_night(Path(sys.argv[1] if len(sys.argv) > 1 else "night"))
