"""The first test of a link: an orbit keeps its angular momentum, however little is known of its phase.

A later sightline's rate across the sky then fixes its range, and at that range it must lie and move in the orbit's
plane. This is the first of Gronchi, Dimare and Milani's (2010) two-body integrals, as a bound.
"""

import math

import numpy as np

from ..astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from ..astro.elements import EX, EY, MEAN_MOTION, P, Q, plane_axes, semi_major_axis_km, six
from ..dynamics.element_errors import tide_rad
from ..dynamics.secular import oblateness
from ..kernels.arrays import Array
from ..kernels.compilation import inlined, kernel
from ..kernels.vectors import cross, dot, minus, norm, plus, times, vec, vec_at
from ..sensors import sightlines as s
from . import orbit_fit as r

# The components of a region overlap, so the truth is within a sigma or two of one. Other errors need a wider gate.
GATE, WIDER = 4.0, 2.2
_WIDE_SHARE = 0.01  # of the orbit's size: a hypothesis with a larger radial error is one of many
_LEAST_ERROR, _LINE_SIGMAS = 0.01, 5.0
# A hypothesis's bounds, after its plane's normal.
_EPOCH_S, _TILT_RAD, _TILT_RAD_S, _LOWEST_KM, _HIGHEST_KM, _MOMENTUM, _MOMENTUM_ERROR, BOUNDS_SIZE = range(3, 11)
# After a sightline's own columns: its angular momentum's terms in each power of range, and in range rate.
_CONSTANT, _PER_RANGE, _PER_RANGE_SQUARED, _PER_RANGE_RATE, _SITE_KM = range(s.COLUMNS, s.COLUMNS + 13, 3)


@inlined
def error_scale(hypothesis: Array, axis_km: float) -> float:
    return 1.0 if hypothesis[r.SIGMA_RADIAL_KM] > _WIDE_SHARE * axis_km else WIDER


@kernel
def momentum_bounds(hypotheses: Array) -> Array:
    """Each one's plane, how fast that may turn, the radii in it, and its angular momentum in km^2/s."""
    bounds = np.empty((len(hypotheses), BOUNDS_SIZE))
    for h, hypothesis in enumerate(hypotheses):
        orbit, row = six(hypothesis), bounds[h]
        axis_km, e = semi_major_axis_km(orbit[MEAN_MOTION]), math.hypot(orbit[EX], orbit[EY])
        sigmas, momentum = math.sqrt(GATE) * error_scale(hypothesis, axis_km), orbit[MEAN_MOTION] * axis_km**2
        momentum, radial = momentum * math.sqrt(1 - e * e), hypothesis[r.SIGMA_RADIAL_KM] / axis_km
        row[0], row[1], row[2] = plane_axes(orbit[P], orbit[Q])[2]
        row[_EPOCH_S], row[_TILT_RAD] = hypothesis[r.EPOCH_S], sigmas * hypothesis[r.SIGMA_PLANE_RAD] + _LEAST_ERROR
        row[_TILT_RAD_S] = 2 * oblateness(orbit) * orbit[MEAN_MOTION] + tide_rad(orbit, 2.0)
        row[_LOWEST_KM] = max(axis_km * (1 - e - sigmas * radial - _LEAST_ERROR), EARTH_RADIUS_KM)
        row[_HIGHEST_KM] = axis_km * (1 + e + sigmas * radial + _LEAST_ERROR)
        share = radial * (0.5 + e / (1 - e * e))
        if not hypothesis[r.IN_RING]:  # its cell bounds the momentum better than its size and shape do
            range_km, _, sigma_km, sigma_km_s = hypothesis[r.CELL : r.LOG_PRIOR]
            share = min(share, 2 * sigma_km / range_km + EARTH_RADIUS_KM * sigma_km_s / momentum)
        row[_MOMENTUM], row[_MOMENTUM_ERROR] = momentum, momentum * (sigmas * share + _LEAST_ERROR)
    return bounds


@kernel
def enclosing_bounds(bounds: Array) -> Array:
    """One row that holds all of a candidate's, which share an epoch."""
    whole, normal = bounds[0].copy(), (0.0, 0.0, 0.0)
    for h in range(len(bounds)):
        normal = plus(normal, vec_at(bounds, h, 0), 1.0)
    whole[0], whole[1], whole[2] = normal = times(normal, 1 / norm(normal))
    least, most = math.inf, 0.0
    for h, row in enumerate(bounds):
        whole[_TILT_RAD] = max(whole[_TILT_RAD], row[_TILT_RAD] + norm(minus(normal, vec_at(bounds, h, 0))))
        whole[_LOWEST_KM] = min(whole[_LOWEST_KM], row[_LOWEST_KM])
        for column in (_TILT_RAD_S, _HIGHEST_KM):
            whole[column] = max(whole[column], row[column])
        least, most = (
            min(least, row[_MOMENTUM] - row[_MOMENTUM_ERROR]),
            max(most, row[_MOMENTUM] + row[_MOMENTUM_ERROR]),
        )
    whole[_MOMENTUM], whole[_MOMENTUM_ERROR] = (most + least) / 2, (most - least) / 2
    return whole


@kernel
def line_terms(lines: Array) -> Array:
    terms = np.empty((len(lines), _SITE_KM + 1))
    for j, line in enumerate(lines):
        origin, origin_km_s = vec(line, s.ORIGIN_KM), vec(line, s.ORIGIN_KM_S)
        direction, turning = vec(line, s.DIRECTION), vec(line, s.TURNING_RAD_S)
        by_range = plus(cross(origin, turning), cross(direction, origin_km_s), 1.0)
        for k in range(s.COLUMNS):
            terms[j, k] = line[k]
        for k, term in enumerate(
            (*cross(origin, origin_km_s), *by_range, *cross(direction, turning), *cross(origin, direction))
        ):
            terms[j, _CONSTANT + k] = term
        terms[j, _SITE_KM] = norm(origin)
    return terms


@inlined
def shares_momentum(bounds: Array, h: int, terms: Array, j: int) -> bool:
    normal, site_km = vec_at(bounds, h, 0), terms[j, _SITE_KM]
    tilt_rad = bounds[h, _TILT_RAD] + bounds[h, _TILT_RAD_S] * abs(terms[j, s.TIME_S] - bounds[h, _EPOCH_S])
    tilt_rad += _LINE_SIGMAS * (terms[j, s.SIGMA_RAD] + terms[j, s.SIGMA_KM] / EARTH_RADIUS_KM)
    aside_km, slant = dot(normal, vec_at(terms, j, s.ORIGIN_KM)), dot(normal, vec_at(terms, j, s.DIRECTION))
    near_km = far_km = terms[j, s.RANGE_KM]
    if math.isnan(near_km):
        near_km, far_km = max(bounds[h, _LOWEST_KM] - site_km, 0.0), bounds[h, _HIGHEST_KM] + site_km
    in_plane = _may_vanish(aside_km, slant, near_km, far_km, tilt_rad * (far_km + site_km))
    if not in_plane or math.isnan(terms[j, s.TURNING_RAD_S]):
        return in_plane

    origin_km_s, rate_error = vec_at(terms, j, s.ORIGIN_KM_S), _LINE_SIGMAS * terms[j, s.SIGMA_RAD_S]
    for _ in range(2):  # a farther object is slower, which narrows its range again
        speed_km_s = math.sqrt(2 * MU_KM3_S2 / max(near_km - site_km, bounds[h, _LOWEST_KM])) + norm(origin_km_s)
        error = bounds[h, _MOMENTUM_ERROR] + speed_km_s * abs(dot(normal, vec_at(terms, j, _PER_RANGE_RATE)))
        error += bounds[h, _MOMENTUM] * tilt_rad**2 / 2
        wanted = bounds[h, _MOMENTUM] - dot(normal, vec_at(terms, j, _CONSTANT))
        linear, square = dot(normal, vec_at(terms, j, _PER_RANGE)), dot(normal, vec_at(terms, j, _PER_RANGE_SQUARED))
        if wanted > error:
            near_km = max(near_km, _range_at(square + rate_error, linear, wanted - error))
        if square > rate_error and wanted > -error:
            far_km = min(far_km, _range_at(square - rate_error, linear, wanted + error))
        if near_km > far_km or not _may_vanish(aside_km, slant, near_km, far_km, tilt_rad * (far_km + site_km)):
            return False
    slack_km_s = (tilt_rad + abs(slant)) * speed_km_s + rate_error * far_km
    turning = dot(normal, vec_at(terms, j, s.TURNING_RAD_S))
    return _may_vanish(dot(normal, origin_km_s), turning, near_km, far_km, slack_km_s)


@inlined
def _range_at(square: float, linear: float, wanted: float) -> float:
    """The least positive root of square x^2 + linear x = wanted, for a positive `wanted`; infinite if there is none."""
    divisor = linear + math.sqrt(linear**2 + 4 * square * wanted)
    return 2 * wanted / divisor if divisor > 0 else math.inf


@inlined
def _may_vanish(constant: float, slope: float, near_km: float, far_km: float, slack: float) -> bool:
    """Whether a linear function of range comes within `slack` of zero."""
    return abs(constant + slope * (near_km + far_km) / 2) < slack + abs(slope) * (far_km - near_km) / 2
