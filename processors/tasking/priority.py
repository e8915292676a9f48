"""What a look would gain: its information about the orbit, weighted by what is at stake and the chance of a find."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from ...schemas import Sensor
from ...schemas.tasking import Mount, Reason
from ..astro.constants import HOUR_S
from ..astro.elements import cartesian_jacobian, to_cartesian
from ..kernels.arrays import Array
from ..sensors.detectability import Sensitivity, chance_strong_enough
from ..sensors.quantities import DEFAULT_SIGMA

STAKES: dict[Reason, float] = {
    "routine": 1.0,
    "unconfirmed entry": 1.5,
    "doubtful identity": 3.0,
    "suspected burn": 4.0,
    "new track": 5.0,
    "candidate": 5.0,
}
# What a look says of a doubt that the covariance does not hold, for each unit of stake over routine's.
_DOUBT_NATS, _DOUBT_RETURNS_S = 1.0, 3 * HOUR_S
_FIELD_RADIUS_DEG = {"optical": 0.5, "radar": 45.0}


class Instrument(NamedTuple):
    sensor: Sensor
    mount: Mount
    sensitivity: Sensitivity


class LookGeometry(NamedTuple):
    """By look."""

    direction: Array  # in GCRF
    range_km: Array
    turning_rad_s: Array
    angle_partials: Array  # of two angles across the line of sight, by the elements
    whitened_partials: Array  # of what the sensor measures, in its sigmas


def view_of(sensor: Sensor, elements: Array, sites: Array) -> LookGeometry:
    relative = to_cartesian(elements) - sites[:, :6]
    range_km = np.linalg.norm(relative[:, :3], axis=1, keepdims=True)
    direction = relative[:, :3] / range_km
    across = np.cross(direction, [1e-9, 0.0, 1.0])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    partials = np.stack([across, np.cross(direction, across), direction], axis=1) @ cartesian_jacobian(elements)[:, :3]
    partials[:, :2] /= range_km[:, None]

    angle = "el_deg" if sensor.kind == "radar" else "dec_deg"
    sigma_rad = math.radians(sensor.sigma.dec_deg or sensor.sigma.el_deg or getattr(DEFAULT_SIGMA, angle))
    sigma_km = (sensor.sigma.range_km or DEFAULT_SIGMA.range_km) if sensor.kind == "radar" else math.inf
    turning_rad_s = np.linalg.norm(np.cross(direction, relative[:, 3:]), axis=1) / range_km[:, 0]
    whitened = partials / np.array([[sigma_rad], [sigma_rad], [sigma_km]])
    return LookGeometry(direction, range_km[:, 0], turning_rad_s, partials[:, :2], whitened)


def sky_sigmas_rad(view: LookGeometry, covariance: Array) -> Array:
    """The error ellipse's shorter and longer axes."""
    return np.sqrt(np.abs(np.linalg.eigvalsh(view.angle_partials @ covariance @ view.angle_partials.mT)))


def probability_in_field(sigmas_rad: Array, instrument: Instrument) -> Array:
    sensor, mount, _ = instrument
    radius_deg = mount.field_radius_deg or _FIELD_RADIUS_DEG[sensor.kind]
    return erf(math.radians(radius_deg) / (math.sqrt(2) * np.maximum(sigmas_rad, 1e-12))).prod(axis=1)


def probability_detectable(view: LookGeometry, sizes: Array, instrument: Instrument) -> Array:
    """By what is known of each object's size and of the sensor's sensitivity."""
    return (sizes * chance_strong_enough(instrument.sensitivity, view.range_km)).sum(axis=1)


def gain_nats(view: LookGeometry, covariance: Array, stake: Array, unseen_s: Array) -> Array:
    """If the object is found: the mutual information of the measurement and the orbit, weighted."""
    information = np.linalg.slogdet(_innovation_covariance(view.whitened_partials, covariance))[1] / 2
    return stake * (information - _DOUBT_NATS * (stake - 1) * np.expm1(-np.abs(unseen_s) / _DOUBT_RETURNS_S))


def covariance_after(whitened_partials: Array, covariance: Array) -> Array:
    """Of one look, in Joseph's form."""
    gain = np.linalg.solve(_innovation_covariance(whitened_partials, covariance), whitened_partials @ covariance).T
    kept = np.eye(6) - gain @ whitened_partials
    return kept @ covariance @ kept.T + gain @ gain.T


def _innovation_covariance(whitened_partials: Array, covariance: Array) -> Array:
    return np.eye(3) + whitened_partials @ covariance @ whitened_partials.mT
