"""One track's orbit and uncertainty, now and in the days ahead."""

import math
from datetime import datetime

import numpy as np
from msgspec import Struct

from ..astro.constants import DAY_S, MU_KM3_S2
from ..astro.elements import MEAN_MOTION, cartesian_jacobian, to_cartesian, to_classical
from ..astro.timescales import to_datetime
from ..catalog.predictions import ephemeris, predicted_gaussians
from ..catalog.tables import Catalog
from ..dynamics.motion import Motion
from ..sensors.detectability import LOG_AREAS, size_weights
from .geography import catalog_time_s, geodetic, unix_seconds

_AHEAD_S, _SIGMA_POINTS = 3 * DAY_S, 37
_TURNS, _PATH_POINTS = 2, 361


class OrbitForecast(Struct):
    """The lists start at the catalog's time, and end early if the object decays."""

    elements: dict[str, float]  # osculating, in GCRF, at the catalog's time
    unix_s: list[float]
    sigmas_km: list[list[float]]  # radial, in-track and cross-track, each by time
    ground_track: list[list[float]]  # longitude and latitude in degrees, and height in km
    area_m2: list[float]  # that sensors' detections suggest: its geometric mean less one sigma, itself, and plus one
    last_burn: datetime | None  # which outlasts its event


def orbit_forecast(catalog: Catalog, motion: Motion, row: int, longest_gap_s: float) -> OrbitForecast:
    """A track too old to predict is shown at its own epoch."""
    now_s, epoch_s = catalog_time_s(catalog), float(catalog.orbits["epoch_s"][row])
    now_s = now_s if abs(now_s - epoch_s) <= longest_gap_s else epoch_s
    time_s = now_s + np.linspace(0, _AHEAD_S, _SIGMA_POINTS)
    _, elements, covariance = predicted_gaussians(catalog, motion, np.full(len(time_s), row), time_s)
    known = np.logical_and.accumulate(np.isfinite(elements).all(axis=1))
    weights = size_weights(catalog.tracks[row : row + 1])[0]
    spread = math.sqrt(weights @ (LOG_AREAS - weights @ LOG_AREAS) ** 2)
    area_m2 = np.exp(weights @ LOG_AREAS + spread * np.array([-1, 0, 1])).tolist()
    burn_s = round(catalog.tracks["maneuvered_s"][row])
    last_burn = to_datetime(burn_s) if burn_s else None
    if not known.any():
        return OrbitForecast({}, [], [[], [], []], [], area_m2, last_burn)

    states = to_cartesian(elements[known])
    normal = np.cross(states[:, :3], states[:, 3:])
    axes = np.stack([states[:, :3], np.cross(normal, states[:, :3]), normal], axis=1)
    partials = axes / np.linalg.norm(axes, axis=2, keepdims=True) @ cartesian_jacobian(elements[known])[:, :3]
    sigmas_km = np.sqrt(np.einsum("tai,tij,taj->at", partials, covariance[known], partials))

    period_s = math.tau / elements[0, MEAN_MOTION]
    path_s = now_s + np.linspace(0, min(_TURNS * period_s, _AHEAD_S), _PATH_POINTS)
    path_km = ephemeris(catalog, motion, row, path_s - epoch_s)[:, :3]
    flying = np.isfinite(path_km).all(axis=1)
    motion_rad_s, eccentricity, *angles_rad = to_classical(elements[:1])[0].tolist()
    names = "inclination_deg", "node_deg", "argument_of_perigee_deg", "mean_anomaly_deg"
    size = {"semi_major_axis_km": math.cbrt(MU_KM3_S2 / motion_rad_s**2), "period_min": float(period_s / 60)}
    return OrbitForecast(
        size | {"eccentricity": eccentricity} | dict(zip(names, map(math.degrees, angles_rad), strict=True)),
        unix_seconds(time_s[known]).tolist(),
        sigmas_km.round(4).tolist(),
        geodetic(path_km[flying], path_s[flying]).round(2).tolist(),
        area_m2,
        last_burn,
    )
