"""The two geometries of Murphy et al., section V: one telescope's sighting is handed over to another's images."""

import math
from datetime import UTC, datetime, timedelta

import erfa
import numpy as np

from ..processors.astro.earth import itrf_to_gcrf
from ..processors.astro.timescales import to_seconds
from ..processors.dynamics.forces import force_model
from ..processors.dynamics.trajectories import integrate
from ..processors.kernels.arrays import Array
from ..processors.tracker import Tracker
from ..schemas import Frame, Observation, Sensor, Settings, Sigma
from .shots import Shot, shot_of
from .telescope import Telescope

EPOCH = datetime(2011, 11, 12, 20, 34, 7, tzinfo=UTC)
SNR = 6.8
# The paper gives neither the first sighting's errors nor the second telescope's pixels and aim.
_SIGMA_DEG, _SIGMA_DEG_S, _AIM_ERROR_DEG = 2 / 3600, 0.3 / 3600, 2.0


class HandoverGeometry:
    def __init__(self, state: list[float], first_km: list[float], second_km: list[float], second_s: float) -> None:
        """The sites are inertial positions: the first at the epoch, and the second so long after it."""
        self._state = np.array([*state, 0.0, 0.0])
        sigma = Sigma(_SIGMA_DEG, _SIGMA_DEG, _SIGMA_DEG_S, _SIGMA_DEG_S)
        self._first = Telescope("first", _sensor(first_km, 0.0, sigma), 512, 1.0, 10.0)
        self.second = Telescope("second", _sensor(second_km, second_s, Sigma()), 512, 10.0, 10.0)

    def path(self, time_s: Array) -> Array:
        start_s = np.full(len(time_s), to_seconds(EPOCH))
        return integrate(force_model(8, True), np.tile(self._state, (len(time_s), 1)), start_s, time_s)

    def handed_over(self, rng: np.random.Generator, settings: Settings | None = None) -> Tracker:
        """A tracker that has the first sighting, and nothing else."""
        true = np.degrees(self._first.measurement(self.path, EPOCH)[:4])
        errors = rng.normal(0, np.repeat([_SIGMA_DEG, _SIGMA_DEG_S], 2)) / ([math.cos(math.radians(true[1])), 1] * 2)
        ra_deg, dec_deg, *rates = (true + errors).tolist()
        sighting = Observation("first", ra_deg % 360, dec_deg, *rates)
        tracker = Tracker({"first": self._first.sensor, "second": self.second.sensor}, settings)
        tracker.observe(Frame(frame_id=str(rng.random()), sensor_id="first", time=EPOCH, observations=[sighting]))
        return tracker

    def shot(self, elapsed_s: float, snr: float, rng: np.random.Generator) -> Shot:
        time = EPOCH + timedelta(seconds=elapsed_s)
        aim_rad = self.second.measurement(self.path, time)[:2] + np.radians(rng.uniform(-1, 1, 2) * _AIM_ERROR_DEG)
        trail_px = self.second.trail_px(self.path, time, aim_rad)
        return shot_of(self.second, self.second.expose(time, aim_rad, [(trail_px, snr)], rng), trail_px)


def hand_over() -> HandoverGeometry:
    state = [-5906.3, -7313.5, 3410.0, 5.0791, -4.7364, -0.01212]
    return HandoverGeometry(state, [-1207.0, -4746.7, 4072.0], [-5446.2, -2431.8, 2252.0], 120.0)


def nine_frames() -> HandoverGeometry:
    state = [-3420.2, -8138.0, 4698.5, 6.5260, -2.3753, -0.0121]
    return HandoverGeometry(state, [652.95, -5284.4, 3499.5], [522.51, -5281.8, 3525.1], 0.0)


def _sensor(position_km: list[float], elapsed_s: float, sigma: Sigma) -> Sensor:
    fixed_km = np.array(position_km) @ itrf_to_gcrf(np.array([to_seconds(EPOCH) + elapsed_s]))[0]
    longitude, latitude, height_m = erfa.gc2gd(erfa.WGS84, 1000 * fixed_km)
    return Sensor("optical", math.degrees(latitude), math.degrees(longitude), float(height_m), sigma=sigma)
