"""Orbits as measurement arcs (Murphy et al., Eqs. 17 and 18): where their light falls through one exposure."""

import math
from typing import NamedTuple

import numpy as np

from ...schemas import Frame, Sensor
from ..astro.constants import LIGHT_KM_S, MU_KM3_S2
from ..astro.timescales import to_seconds
from ..kernels.arrays import Array
from ..kernels.compilation import kernel
from ..kernels.vectors import dot, minus, norm, plus, times, vec
from ..sensors.calibration import CLOCK, UNCALIBRATED, Calibration
from ..sensors.measurement import DEC, RA, observer_table, site_at
from ..sensors.quantities import stated_bias
from .calibration.plate import Plate
from .reduction import ReducedImage

EXPOSURE_FRACTIONS = np.linspace(-0.5, 0.5, 5)  # of the exposure, at an arc's points
MIDDLE = 2
NUISANCES = 3  # the clock's error, and the WCS's in x and y
_DEFAULT_WCS_SIGMA_PX = 0.3


class Camera(NamedTuple):
    plate: Plate
    time_s: float
    exposure_s: float
    sites: Array  # at an arc's points
    drifts_px: Array
    bias_px: Array
    clock_sigma_s: float
    pointing_sigma_px: float

    def arcs_px(self, states: Array, nuisances: Array) -> Array:
        """Of states in the middle of the exposure, with unit normal errors. The stars' drifts are taken in turn."""
        lines = _lines(states, self.clock_sigma_s * nuisances[:, 0], EXPOSURE_FRACTIONS * self.exposure_s, self.sites)
        arcs_px = self.plate.pixels(lines)
        arcs_px += (self.bias_px + self.pointing_sigma_px * nuisances[:, 1:])[:, None]
        for first, drift_px in enumerate(self.drifts_px if self.drifts_px.any() else ()):
            arcs_px[first :: len(self.drifts_px)] += np.outer(EXPOSURE_FRACTIONS, drift_px)
        return arcs_px


def camera_of(reduced: ReducedImage, sensor: Sensor, frame: Frame, calibration: Calibration = UNCALIBRATED) -> Camera:
    plate, exposure_s = reduced.plate, reduced.exposure.length_s
    assert plate is not None
    bias = stated_bias(sensor) + calibration.bias
    time_s = to_seconds(frame.time) - float(bias[CLOCK])
    return Camera(
        plate,
        time_s,
        exposure_s,
        observer_table(sensor, frame, time_s + EXPOSURE_FRACTIONS * exposure_s),
        reduced.drifts_px,
        plate.offset_px(bias[[RA, DEC]]),
        math.hypot(sensor.time_sigma_s, sensor.sigma.time_s or 0.0),
        float((wcs_sigma_rad(sensor, plate) * calibration.applied_noise_scale[[RA, DEC]]).max()) / plate.scale_rad,
    )


def wcs_sigma_rad(sensor: Sensor | None, plate: Plate) -> Array:
    """East and north: the sensor's own error, with that of a plate solution."""
    stated_deg = (sensor.sigma.ra_deg, sensor.sigma.dec_deg) if sensor else (None, None)
    own_rad = [math.radians(one) if one else _DEFAULT_WCS_SIGMA_PX * plate.scale_rad for one in stated_deg]
    return np.hypot(own_rad, plate.sigma_rad)


@kernel
def _lines(states: Array, late_s: Array, elapsed_s: Array, sites: Array) -> Array:
    """Directions against the stars. Within an exposure, an orbit is its Taylor series to the third order."""
    lines = np.empty((len(states), len(elapsed_s), 3))
    for n in range(len(states)):
        position, velocity = vec(states[n], 0), vec(states[n], 3)
        radius_km2 = dot(position, position)
        pull = -MU_KM3_S2 / (radius_km2 * math.sqrt(radius_km2))
        easing = -3 * pull * dot(position, velocity) / radius_km2
        for k in range(len(elapsed_s)):
            site = site_at(sites[k])
            origin = plus(site.position_km, site.velocity_km_s, late_s[n])
            t = elapsed_s[k] + late_s[n]
            t -= norm(minus(plus(position, velocity, t), origin)) / LIGHT_KM_S
            f, g = 1 + t * t * (pull / 2 + easing * t / 6), t * (1 + pull * t * t / 6)
            line = minus(plus(times(position, f), velocity, g), origin)
            lines[n, k, 0], lines[n, k, 1], lines[n, k, 2] = minus(times(line, 1 / norm(line)), site.aberration)
    return lines
