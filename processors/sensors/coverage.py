"""Where a sensor looked, and how likely a track was to be there and lit."""

import math
from typing import NamedTuple

import numpy as np

from ...schemas import Cone, Footprint, Frame, Sensor
from ..astro import earth
from ..astro.constants import EARTH_RADIUS_KM
from ..astro.elements import ahead, position_velocity, six
from ..dynamics.element_errors import position_sigmas
from ..dynamics.forces import sunlit_margin_km
from ..kernels.arrays import Array
from ..kernels.compilation import inner, kernel
from ..kernels.vectors import Vec, cross, dot, minus, norm, plus, wrap
from .measurement import UP, Site, site_at

UNLIMITED_RANGE_KM = 1e7
_DARK_SUN_ELEVATION_RAD = math.radians(-10)
_EDGE_RAD = math.radians(0.02)  # no stated edge is exact
_PENUMBRA_KM = 50.0
_ABERRATION_RAD = 1e-4  # a footprint is measured against the stars
_NO_SIDE = 0.0, 0.0, 0.0


class FieldOfView(NamedTuple):
    """A region of a sensor's sky: the intersection of its limits, a cone and perhaps a footprint inside that."""

    azimuth_rad: float  # the middle of the sector
    half_sector_rad: float
    lowest_rad: float
    highest_rad: float
    nearest_km: float
    farthest_km: float
    axis: Vec
    radius_rad: float
    sides: tuple[Vec, Vec, Vec, Vec] = (_NO_SIDE,) * 4  # the inward normals of a footprint's edges


def field_of_view(sensor: Sensor, frame: Frame) -> FieldOfView:
    limits = sensor.limits
    start_deg, end_deg = limits.az_deg
    sector_rad = math.radians((end_deg - start_deg) % 360 or 360)
    lowest_rad, highest_rad = map(math.radians, limits.el_deg)
    if frame.observer is not None:  # a sensor in orbit has no horizon; the Earth's disc is allowed for apart
        sector_rad, lowest_rad, highest_rad = math.tau, -math.pi / 2, math.pi / 2
    nearest_km, farthest_km = limits.range_km or (0.0, UNLIMITED_RANGE_KM)
    axis, radius_rad = (0.0, 0.0, 1.0), math.pi
    if isinstance(frame.coverage, Cone):
        ra, dec = math.radians(frame.coverage.ra_deg), math.radians(frame.coverage.dec_deg)
        axis = math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)
        radius_rad = math.radians(frame.coverage.radius_deg)
    middle_rad = math.radians(start_deg) + sector_rad / 2
    field = FieldOfView(
        middle_rad, sector_rad / 2, lowest_rad, highest_rad, float(nearest_km), float(farthest_km), axis, radius_rad
    )
    return _within(field, frame.coverage) if isinstance(frame.coverage, Footprint) else field


def _within(field: FieldOfView, footprint: Footprint) -> FieldOfView:
    corners = np.array(footprint.directions())
    axis = corners.sum(axis=0) / np.linalg.norm(corners.sum(axis=0))
    sides = np.cross(corners, np.roll(corners, -1, axis=0))
    sides *= (np.sign(sides @ axis) / np.linalg.norm(sides, axis=1))[:, None]
    (x, y, z), (a, b, c, d) = axis.tolist(), map(tuple, sides.tolist())
    radius_rad = math.acos(min((corners @ axis).min(), 1.0)) + _ABERRATION_RAD
    return field._replace(axis=(x, y, z), radius_rad=radius_rad, sides=(a, b, c, d))


def limiting_magnitude_of(sensor: Sensor, frame: Frame) -> float | None:
    """An image's own, or else its sensor's."""
    own = frame.coverage.limiting_magnitude if isinstance(frame.coverage, Footprint) else None
    return sensor.limiting_magnitude if own is None else own


def solid_angle_sr(field: FieldOfView) -> float:
    within_limits = 2 * field.half_sector_rad * (math.sin(field.highest_rad) - math.sin(field.lowest_rad))
    if field.sides[0] != _NO_SIDE:  # by Girard's theorem
        turns = (math.acos(np.dot(field.sides[k - 1], field.sides[k])) for k in range(4))
        within_limits = min(within_limits, math.tau - sum(turns))
    return max(min(within_limits, 2 * math.tau * math.sin(field.radius_rad / 2) ** 2), 1e-12)


def sun_direction(time_s: float) -> Vec:
    sun_km = earth.slow_terms(np.array([time_s]))[0, earth.SUN_KM : earth.SUN_KM + 3]
    x, y, z = (sun_km / math.hypot(*sun_km)).tolist()
    return x, y, z


def sky_is_dark(site_row: Array, to_sun: Vec) -> bool:
    return bool(site_row[UP : UP + 3] @ to_sun < math.sin(_DARK_SUN_ELEVATION_RAD))


@inner
def field_angles(field: FieldOfView, site: Site, direction: Vec) -> tuple[float, float, float]:
    """A direction's elevation, its azimuth from the sector's middle, and its angle from the cone's axis."""
    east, north = dot(direction, site.east), dot(direction, site.north)
    elevation = math.atan2(dot(direction, site.up), math.sqrt(east * east + north * north))
    off_sector = off_axis = 0.0
    if field.half_sector_rad < math.pi:
        off_sector = abs(wrap(math.atan2(east, north) - field.azimuth_rad))
    if field.radius_rad < math.pi:
        off_axis = math.atan2(norm(cross(direction, field.axis)), dot(direction, field.axis))
    return elevation, off_sector, off_axis


@inner
def may_touch(field: FieldOfView, site: Site, centre_km: Vec, radius_km: float) -> bool:
    """False only if a ball lies wholly outside the field."""
    line = minus(centre_km, site.position_km)
    range_km = norm(line)
    if not field.nearest_km - radius_km <= range_km <= field.farthest_km + radius_km:
        return False
    if range_km <= radius_km:
        return True
    if field.radius_rad < 1 and dot(line, field.axis) < range_km * math.cos(field.radius_rad) - radius_km:
        return False  # settles most of a telescope's sky with no arctangent
    size_rad = math.asin(radius_km / range_km)
    elevation, off_sector, off_axis = field_angles(field, site, line)
    if off_axis - field.radius_rad > size_rad:
        return False
    if not field.lowest_rad - size_rad <= elevation <= field.highest_rad + size_rad:
        return False
    beyond = min(off_sector - field.half_sector_rad, math.pi / 2)
    return beyond <= 0 or range_km * math.cos(elevation) * math.sin(beyond) <= radius_km


@inner
def _normal_cdf(margin: float, sigma: float) -> float:
    """The chance that a Gaussian error is under a margin."""
    if abs(margin) > 6 * sigma:
        return 1.0 if margin > 0 else 0.0
    return 0.5 * math.erfc(-margin / (sigma * math.sqrt(2.0)))


@inner
def _chance_inside(
    field: FieldOfView, site: Site, to_sun: Vec, position_km: Vec, sigma_km: float, cross_km: float
) -> float:
    line = minus(position_km, site.position_km)
    range_km = norm(line)
    chance = _normal_cdf(field.farthest_km - range_km, sigma_km)
    if field.nearest_km > 0:
        chance -= _normal_cdf(field.nearest_km - range_km, sigma_km)
    if not chance > 0:
        return 0.0
    sigma_rad = sigma_km / range_km + _EDGE_RAD
    elevation, off_sector, off_axis = field_angles(field, site, line)
    above = _normal_cdf(elevation - field.lowest_rad, sigma_rad) if field.lowest_rad > -math.pi / 2 else 1.0
    chance *= above - (
        _normal_cdf(elevation - field.highest_rad, sigma_rad) if field.highest_rad < math.pi / 2 else 0.0
    )
    if field.half_sector_rad < math.pi:
        level_rad = sigma_rad / max(math.cos(elevation), 1e-3)
        chance *= _normal_cdf(field.half_sector_rad - off_sector, level_rad) - _normal_cdf(
            -field.half_sector_rad - off_sector, level_rad
        )
    if dot(field.sides[0], field.sides[0]) > 0:
        sigma_rad = sigma_km / range_km + _ABERRATION_RAD
        for k in range(2):
            one, opposite = dot(line, field.sides[k]) / range_km, dot(line, field.sides[k + 2]) / range_km
            chance *= max(_normal_cdf(one, sigma_rad) - _normal_cdf(-opposite, sigma_rad), 0.0)
    elif field.radius_rad < math.pi:
        sigma_rad = sigma_km / range_km + 0.01 * field.radius_rad
        chance *= _normal_cdf(field.radius_rad - off_axis, sigma_rad) - _normal_cdf(
            -field.radius_rad - off_axis, sigma_rad
        )
        chance *= 2 * _normal_cdf(field.radius_rad, cross_km / range_km) - 1

    closest = min(max(-dot(site.position_km, line) / range_km**2, 0.0), 1.0)
    if closest > 0 and field.lowest_rad < 0:  # looking down, perhaps through the Earth
        chance *= _normal_cdf(norm(plus(site.position_km, line, closest)) - EARTH_RADIUS_KM - 100, sigma_km + 20)
    if dot(to_sun, to_sun) > 0:
        chance *= _normal_cdf(sunlit_margin_km(position_km, to_sun) - _PENUMBRA_KM, sigma_km + _PENUMBRA_KM)
    return chance


@kernel
def coverage_probability(field: FieldOfView, site_row: Array, to_sun: Vec, elements: Array, root: Array) -> Array:
    """The chance that each Gaussian was in the field, and sunlit unless `to_sun` is zero."""
    site, probability = site_at(site_row), np.zeros(len(elements))
    for c in range(len(elements)):
        orbit = six(elements[c])
        along_rad, cross_km = position_sigmas(orbit, root[c])
        position, velocity = position_velocity(orbit)
        along_km = along_rad * norm(velocity) / orbit[0]
        sigma_km = math.hypot(along_km, cross_km)
        probability[c] = _chance_inside(field, site, to_sun, position, sigma_km, cross_km)
        certain = probability[c] in (0.0, 1.0) and along_rad < 0.02
        if along_km < 3 * cross_km or certain:
            continue
        # Long and thin: sum along the curved orbit instead.
        total = inside = 0.0
        for node in range(-6, 7):
            weight = math.exp(-0.125 * node * node)
            position, velocity = position_velocity(ahead(orbit, 0.5 * node * along_rad))
            node_sigma_km = math.hypot(cross_km, 0.2 * along_rad * norm(velocity) / orbit[0])
            total += weight
            inside += weight * _chance_inside(field, site, to_sun, position, node_sigma_km, cross_km)
        probability[c] = inside / total
    return probability
