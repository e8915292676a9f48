"""Where in space a tracklet's representative observation puts its object: at a point, along a ray, or on a sphere."""

import math
from typing import NamedTuple

import numpy as np

from ..astro.constants import ESCAPE_KM_S
from ..dynamics.atmosphere import refraction_rad
from ..kernels.arrays import Array, Index
from ..kernels.compilation import kernel
from ..kernels.vectors import minus, norm, plus, times, vec
from .measurement import AZ, DEC, EL, POSITION, RA, RANGE, RANGE_RATE, Measurements, site_at

POINT, RAY, SPHERE, ANYWHERE = range(4)
LIGHT_TIME_SIGMA_RAD = 1e-5  # the geometry leaves it out


class ObservationGeometry(NamedTuple):
    kind: Index
    origin_km: Array  # the sensor
    origin_km_s: Array
    direction: Array  # NaN for a sphere, and anywhere
    range_km: Array  # NaN for a ray, and anywhere
    range_rate_km_s: Array  # NaN if not measured
    sigma_km: Array
    sigma_rad: Array
    sigma_km_s: Array
    elapsed_s: Array  # since the scan's time


@kernel
def geometry_of(observed: Measurements, representative: Index, time_s: float) -> ObservationGeometry:
    count = len(representative)
    kind, origin_km, origin_km_s = np.empty(count, np.int64), np.empty((count, 3)), np.empty((count, 3))
    direction, range_km, range_rate_km_s = np.empty((count, 3)), np.empty(count), np.empty(count)
    sigma_km, sigma_rad, sigma_km_s, elapsed_s = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for j in range(count):
        value, sigma = observed.value[representative[j]], observed.sigma[representative[j]]
        site = site_at(observed.sites[observed.site[representative[j]]])
        towards, distance_km, angle_sigma_rad = (math.nan, math.nan, math.nan), value[RANGE], 0.0
        range_sigma_km = 0.0 if math.isnan(distance_km) else sigma[RANGE] + 0.02
        if not math.isnan(value[POSITION]):
            line = minus(vec(value, POSITION), site.position_km)
            distance_km = max(norm(line), 1e-9)
            towards, range_sigma_km = times(line, 1 / distance_km), max(vec(sigma, POSITION))
        elif not math.isnan(value[RA]):
            level = math.cos(value[DEC])
            towards = level * math.cos(value[RA]), level * math.sin(value[RA]), math.sin(value[DEC])
            towards = plus(towards, site.aberration, 1.0)
            towards, angle_sigma_rad = times(towards, 1 / norm(towards)), max(sigma[RA] * level, sigma[DEC])
        elif not math.isnan(value[AZ] + value[EL]):
            refracted_rad = refraction_rad(value[EL], site.refractivity) if site.refractivity > 0 else 0.0
            level = math.cos(value[EL] - refracted_rad)
            towards = plus(times(site.east, level * math.sin(value[AZ])), site.north, level * math.cos(value[AZ]))
            towards = plus(towards, site.up, math.sin(value[EL] - refracted_rad))
            angle_sigma_rad = max(sigma[AZ] * level, sigma[EL]) + 0.05 * refracted_rad

        if math.isnan(towards[0]):
            kind[j] = ANYWHERE if math.isnan(distance_km) else SPHERE
        else:
            kind[j] = RAY if math.isnan(distance_km) else POINT
        for k in range(3):
            origin_km[j, k], origin_km_s[j, k], direction[j, k] = site.position_km[k], site.velocity_km_s[k], towards[k]
        clock_s = math.hypot(observed.clock_sigma_s, observed.time_sigma_s[representative[j]])
        range_km[j], range_rate_km_s[j] = distance_km, value[RANGE_RATE]
        sigma_km[j] = range_sigma_km + observed.site_sigma_km + ESCAPE_KM_S * clock_s
        sigma_rad[j], sigma_km_s[j] = angle_sigma_rad + LIGHT_TIME_SIGMA_RAD, sigma[RANGE_RATE]
        elapsed_s[j] = observed.time_s[representative[j]] - time_s
    return ObservationGeometry(
        kind, origin_km, origin_km_s, direction, range_km, range_rate_km_s, sigma_km, sigma_rad, sigma_km_s, elapsed_s
    )
