"""The demo's telescope: now and then it takes an image of one of the sky's objects, whose streak is faint."""

import math
from datetime import datetime

import numpy as np

from ..processors.astro.timescales import to_seconds
from ..processors.dynamics.element_sets import sgp4_gcrf
from ..processors.kernels.arrays import Array
from ..processors.sensors import measurement
from ..processors.sensors.coverage import sky_is_dark, sun_direction
from ..schemas import Image, Sensor
from .sky import Sky
from .telescope import Telescope

_GAP_S = 1200.0
_LOWEST_RAD = math.radians(25)
_SNRS = 7.0, 14.0
_STARS = 60
_SITES = {"scope-east": (30.0, 100.0), "scope-west": (30.0, -110.0), "scope-south": (-30.0, 20.0)}


class DemoTelescopes:
    """`truth` gains the object of each image, by its sensor and time. The objects of `ids` must keep their orbits."""

    def __init__(self, sky: Sky, ids: list[str]) -> None:
        self._sky, self._rng, self._last_s = sky, np.random.default_rng(1), -math.inf
        self._known = np.isin(sky.ids, ids)
        self.sensors = {name: Sensor("optical", *site, 1500.0) for name, site in _SITES.items()}
        self._telescopes = [Telescope(name, sensor, 384, 3.0, 1.5, 1.2) for name, sensor in self.sensors.items()]
        self.truth: dict[tuple[str, datetime], str] = {}

    def images(self, time: datetime) -> list[Image]:
        """One or none."""
        time_s = to_seconds(time)
        for telescope in self._telescopes if time_s - self._last_s >= _GAP_S else ():
            site = telescope.site_row(time)
            values = measurement.measure_all(self._sky.states(time), site)
            elevation_rad = np.where(self._known, np.nan_to_num(values[:, measurement.EL]), 0.0)
            if sky_is_dark(site, sun_direction(time_s)) and elevation_rad.max() > _LOWEST_RAD:
                self._last_s, target = time_s, int(elevation_rad.argmax())
                return [self._image(telescope, time, target, values[target, :2])]
        return []

    def _image(self, telescope: Telescope, time: datetime, target: int, angles_rad: Array) -> Image:
        def path(time_s: Array) -> Array:
            sets = np.tile(self._sky.sets[target], (len(time_s), 1))
            return sgp4_gcrf(sets, np.full(len(time_s), to_seconds(self._sky.epoch)), time_s)

        rng, aim_rad = self._rng, angles_rad + np.radians(self._rng.uniform(-0.4, 0.4, 2))
        trail = telescope.trail_px(path, time, aim_rad), rng.uniform(*_SNRS)
        self.truth[telescope.sensor_id, time] = self._sky.ids[target]
        return Image(
            telescope.sensor_id,
            telescope.expose(time, aim_rad, [trail], rng, telescope.stars_around(aim_rad, _STARS, rng)),
        )
