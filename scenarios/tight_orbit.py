"""A well-known navigation satellite, high in a telescope's night sky."""

import math
from datetime import UTC, datetime, timedelta

import numpy as np

from ..processors.astro.constants import MU_KM3_S2
from ..processors.astro.timescales import to_seconds
from ..processors.dynamics.forces import force_model
from ..processors.dynamics.trajectories import integrate
from ..processors.kernels.arrays import Array
from ..processors.sensors.measurement import EAST, NORTH, UP
from ..processors.tracker import Tracker
from ..schemas import CatalogEntry, Sensor, Settings, StateVector
from .shots import Shot, shot_of
from .telescope import Telescope

EPOCH = datetime(2025, 3, 1, 23, tzinfo=UTC)
TRACK_ID = "1"
_RANGE_KM, _SCALE_DEG = 20_000.0, 2 / 3600


class TightOrbit:
    def __init__(self, side_px: int, rng: np.random.Generator, error_km: float = 0.1) -> None:
        self.telescope = Telescope(
            "scope", Sensor("optical", 48.0, 17.0, 500.0), side_px, side_px * _SCALE_DEG, 4.0, 1.2
        )
        site = self.telescope.site_row(EPOCH)
        position_km = site[:3] + _RANGE_KM * site[UP : UP + 3]
        heading = 0.8 * site[EAST : EAST + 3] + 0.6 * site[NORTH : NORTH + 3]
        self._state = np.concatenate([position_km, heading * math.sqrt(MU_KM3_S2 / np.linalg.norm(position_km))])
        sigmas = error_km * np.repeat([1.0, 2e-4], 3)
        known = (self._state + rng.normal(0, sigmas)).tolist()
        state = StateVector(EPOCH, tuple(known[:3]), tuple(known[3:]), np.diag(sigmas**2).tolist())
        self.entry = CatalogEntry(track_id=TRACK_ID, state=state)

    def path(self, time_s: Array) -> Array:
        start_s = np.full(len(time_s), to_seconds(EPOCH))
        return integrate(force_model(8, True), np.tile(self._state, (len(time_s), 1)), start_s, time_s)

    def tracker(self, settings: Settings | None = None) -> Tracker:
        tracker = Tracker({self.telescope.sensor_id: self.telescope.sensor}, settings)
        tracker.load([self.entry])
        return tracker

    def fits(self, elapsed_s: float, snr: float, rng: np.random.Generator, stars: int = 0) -> tuple[bytes, Array]:
        """An image that is aimed near the object, and the object's trail in it."""
        time = EPOCH + timedelta(seconds=elapsed_s)
        aim_rad = self.telescope.measurement(self.path, time)[:2] + np.radians(
            rng.uniform(-0.1, 0.1, 2) * self.telescope.field_deg
        )
        trail_px = self.telescope.trail_px(self.path, time, aim_rad)
        sky = self.telescope.stars_around(aim_rad, stars, rng)
        return self.telescope.expose(time, aim_rad, [(trail_px, snr)], rng, sky), trail_px

    def shot(self, elapsed_s: float, snr: float, rng: np.random.Generator, stars: int = 0) -> Shot:
        return shot_of(self.telescope, *self.fits(elapsed_s, snr, rng, stars))
