"""The coarse gate: which Gaussians pass near which observations, and where along their orbits.

It follows the curved orbit, so it holds for a track whose error along it is thousands of kilometres.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..astro.constants import MU_KM3_S2
from ..astro.elements import (
    EX,
    EY,
    LONGITUDE,
    MEAN_MOTION,
    P,
    Q,
    Six,
    ahead,
    elements_of,
    plane_axes,
    position_velocity,
    semi_major_axis_km,
    six,
)
from ..dynamics.element_errors import position_sigmas
from ..dynamics.secular import oblateness
from ..estimation.mixtures import Mixtures
from ..estimation.prediction import LOST_SIGMA_RAD
from ..kernels.arrays import Array, Index, Mask
from ..kernels.compilation import inlined, inner, kernel
from ..kernels.threads import columns_in_parts
from ..kernels.vectors import Vec, dot, minus, norm, plus, times, vec, wrap
from ..sensors.geometry import ANYWHERE, POINT, RAY, ObservationGeometry
from ..sensors.measurement import gravity_km_s2

_LEAST_STRIP = 64  # points
_MAX_NODES = 150  # each side of the mean


class CoarsePairs(NamedTuple):
    """In order of component. `along_rad` is how far ahead of its mean a component must be to meet the tracklet."""

    component: Index
    tracklet: Index
    along_rad: Array
    along_sigma_rad: Array


class _Points(NamedTuple):
    """The observations that are points, in strips across x and in order of y within each. The others come last."""

    places: Array  # x, y, z and one sigma, in rows
    tracklet: Index
    size: int  # how many are points
    per_strip: int
    edges_km: Array  # each strip's least x, and then the greatest of all
    widest_km: float  # of their sigmas


class _GateBounds(NamedTuple):
    sigmas: float
    along_rad: float
    cross_km: float
    axis_km: float
    oblateness: float


def gate_sizes(probability: float) -> Array:
    """The chi-square gate by degrees of freedom, of which an orbit has at most six."""
    return np.append(0.0, chdtri(np.arange(1, 7), 1 - probability))


@inner
def gate_sigmas(weight: float, gate: float) -> float:
    """A light component gets a smaller gate, for the same density at its edge."""
    return math.sqrt(max(gate + 2 * math.log(max(weight, 1e-300)), min(gate, 9.0)))


@inner
def along_track_gate_sigmas(weight: float, sigma_rad: float, gate: float, ranging: bool) -> float:
    """How far along its orbit a component is followed.

    A radar's stray returns soon make an orbit of their own, which is a better way to find a track that is far from
    its place. So for a radar it is only as far as the track could outweigh an unknown sibling, or be missed.
    """
    if not ranging:
        return gate_sigmas(weight, gate)
    return math.sqrt(min(max(2 * math.log(weight / min(0.025, 0.12 * sigma_rad)), 0.0), gate))


def coarse_gate(
    mixtures: Mixtures, elements: Array, cartesian: Mask, geometry: ObservationGeometry, gate: float
) -> CoarsePairs:
    """The points are indexed, so that a component need only try those in a square about it."""
    points = _indexed(geometry)

    def pairs_of(part: slice) -> CoarsePairs:
        return _coarse_gate(mixtures, elements, cartesian, geometry, points, gate, part.start, part.stop)

    return columns_in_parts(pairs_of, len(elements), 0.3 + 0.002 * len(geometry.kind))


def _indexed(geometry: ObservationGeometry) -> _Points:
    places = np.empty((4, len(geometry.kind)))
    places[:3] = (geometry.origin_km + geometry.direction * geometry.range_km[:, None]).T
    places[3] = geometry.sigma_km + geometry.sigma_rad * geometry.range_km
    order, size = places[0].argsort(kind="stable"), int(np.count_nonzero(geometry.kind == POINT))
    per_strip, points = max(4 * math.isqrt(size), _LEAST_STRIP), order[:size]
    edges_km = np.append(places[0, points[::per_strip]], places[0, points[-1:]])
    points[:] = points[np.lexsort((places[1, points], np.arange(size) // per_strip))]
    return _Points(places.take(order, 1), order, size, per_strip, edges_km, float(places[3, points].max(initial=0.0)))


@kernel
def _coarse_gate(
    mixtures: Mixtures,
    elements: Array,
    cartesian: Mask,
    geometry: ObservationGeometry,
    points: _Points,
    gate: float,
    first: int,
    end: int,
) -> CoarsePairs:
    count, others, longest_s = len(geometry.kind), len(geometry.kind) - points.size, 0.0
    for elapsed_s in geometry.elapsed_s:
        longest_s = max(longest_s, abs(elapsed_s))

    found, used = np.empty((4 * count + 64, 4)), 0
    scratch, nearby = np.empty((3, count)), np.empty(count, np.int64)
    for c in range(first, end):
        if used + count > len(found):
            found = np.concatenate((found, found))
        start, orbit, sigmas = used, six(elements[c]), gate_sigmas(mixtures.weight[c], gate)
        if cartesian[c]:
            used = _near_cartesian(orbit, mixtures.root[c], sigmas, points, geometry, longest_s, nearby, found, used)
        else:
            along_rad, cross_km = position_sigmas(orbit, mixtures.root[c])
            along_sigmas = along_track_gate_sigmas(mixtures.weight[c], along_rad, gate, others == 0)
            if along_rad > LOST_SIGMA_RAD or along_sigmas == 0:
                continue
            along_rad = min(
                along_sigmas * (along_rad + mixtures.root[c, MEAN_MOTION, MEAN_MOTION] * longest_s), math.pi
            )
            bounds = _GateBounds(
                sigmas, along_rad, sigmas * cross_km, semi_major_axis_km(orbit[MEAN_MOTION]), oblateness(orbit)
            )
            if others < count:
                used = _near_points(orbit, mixtures.root[c], bounds, points, geometry, longest_s, nearby, found, used)
            if others:
                used = _near_others(orbit, bounds, geometry, scratch, found, used)
        for pair in range(start, used):
            found[pair, 0] = c
    pairs = CoarsePairs(np.empty(used, np.int64), np.empty(used, np.int64), np.empty(used), np.empty(used))
    for pair in range(used):
        pairs.component[pair], pairs.tracklet[pair] = int(found[pair, 0]), int(found[pair, 1])
        pairs.along_rad[pair], pairs.along_sigma_rad[pair] = found[pair, 2], found[pair, 3]
    return pairs


@inner
def _add(found: Array, used: int, tracklet: int, along_rad: float, sigma_rad: float) -> int:
    found[used, 1], found[used, 2], found[used, 3] = tracklet, along_rad, sigma_rad
    return used + 1


@inner
def _in_square(points: _Points, x_km: float, y_km: float, reach_km: float, nearby: Index) -> int:
    """Write the places in `points` of all within reach along both axes. Returns how many."""
    count, edges_km, y = 0, points.edges_km, points.places[1]
    for strip in range(max(_first_above(edges_km, 0, len(edges_km), x_km - reach_km) - 1, 0), len(edges_km) - 1):
        if not edges_km[strip] <= x_km + reach_km:
            break
        end = min((strip + 1) * points.per_strip, points.size)
        k = _first_above(y, strip * points.per_strip, end, y_km - reach_km)
        while k < end and y[k] <= y_km + reach_km:
            nearby[count], count, k = k, count + (abs(points.places[0, k] - x_km) <= reach_km), k + 1
    return count


@inlined
def _first_above(ordered: Array, low: int, high: int, value: float) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < value else (low, middle)
    return low


@inner
def _near_cartesian(
    state: Six,
    root: Array,
    sigmas: float,
    points: _Points,
    geometry: ObservationGeometry,
    longest_s: float,
    nearby: Index,
    found: Array,
    used: int,
) -> int:
    variance = 0.0
    for i in range(3):
        for k in range(6):
            variance += (abs(root[i, k]) + longest_s * abs(root[i + 3, k])) ** 2
    reach_km = sigmas * math.sqrt(variance + points.widest_km**2) + math.hypot(state[3], state[4]) * longest_s
    for k in nearby[: _in_square(points, state[0], state[1], reach_km, nearby)]:
        j = points.tracklet[k]
        x = points.places[0, k] - state[0] - state[3] * geometry.elapsed_s[j]
        y = points.places[1, k] - state[1] - state[4] * geometry.elapsed_s[j]
        if x * x + y * y <= sigmas**2 * (variance + points.places[3, k] ** 2):
            used = _add(found, used, j, 0.0, math.inf)
    for j in points.tracklet[points.size :]:
        used = _add(found, used, j, 0.0, math.inf)
    return used


@inner
def _unmodelled_km(bounds: _GateBounds, travelled_rad: float) -> float:
    """How far the true path strays from its osculating ellipse."""
    return bounds.axis_km * bounds.oblateness * 2 * travelled_rad


@inner
def _near_points(
    orbit: Six,
    root: Array,
    bounds: _GateBounds,
    points: _Points,
    geometry: ObservationGeometry,
    longest_s: float,
    nearby: Index,
    found: Array,
    used: int,
) -> int:
    """Test each point against the orbit's plane, then its height, its speed and its phase there."""
    n, ex, ey, p, q, longitude = orbit
    f, g, normal = plane_axes(p, q)
    cross_track_km = bounds.cross_km + _unmodelled_km(bounds, min(bounds.along_rad, 1.0) + n * longest_s)
    e = min(math.hypot(ex, ey), 0.99)
    reach_km = (bounds.along_rad + n * longest_s) * bounds.axis_km + 5 * (
        cross_track_km + bounds.sigmas * points.widest_km
    )
    (x_km, y_km, _), _ = position_velocity(orbit)
    x, y, z, sigma_km = points.places[0], points.places[1], points.places[2], points.places[3]
    latus_km = bounds.axis_km * max(1 - ex * ex - ey * ey, 1e-3)
    speed_km_s = math.sqrt(MU_KM3_S2 / latus_km)
    for k in nearby[: _in_square(points, x_km, y_km, reach_km * (1 + e) / (1 - e), nearby)]:
        j, margin_km = points.tracklet[k], cross_track_km + bounds.sigmas * sigma_km[k]
        if not abs(dot((x[k], y[k], z[k]), normal)) <= margin_km:
            continue
        along_f, along_g = dot((x[k], y[k], z[k]), f), dot((x[k], y[k], z[k]), g)
        radius_km = math.sqrt(along_f * along_f + along_g * along_g)
        cos, sin = along_f / radius_km, along_g / radius_km
        height_km = latus_km / (1 + ex * cos + ey * sin)
        velocity = plus(times(f, -speed_km_s * (sin + ey)), g, speed_km_s * (cos + ex))
        level_km_s = speed_km_s * latus_km / height_km
        if abs(height_km - radius_km) > margin_km * norm(velocity) / level_km_s:
            continue
        relative = minus(velocity, vec(geometry.origin_km_s[j], 0))
        slack_km_s = bounds.sigmas * geometry.sigma_km_s[j] + norm(relative) * margin_km / geometry.range_km[j]
        slack_km_s += 2 * norm(velocity) * margin_km / height_km
        if abs(dot(relative, vec(geometry.direction[j], 0)) - geometry.range_rate_km_s[j]) > slack_km_s:
            continue
        there = elements_of(plus(times(f, height_km * cos), g, height_km * sin), velocity)
        along_rad = wrap(there[LONGITUDE] - longitude - n * geometry.elapsed_s[j])
        margin_rad = 2 * margin_km * n / level_km_s
        if abs(along_rad) > bounds.along_rad + margin_rad:
            continue
        # What the linear test leaves out: the measurement, J2, second-order terms, and the turn of the axes.
        extra_sigma_km = (
            sigma_km[k] + _unmodelled_km(bounds, min(abs(along_rad), 1.0) + n * abs(geometry.elapsed_s[j])) / 5
        )
        extra_sigma_km += bounds.cross_km * (bounds.cross_km / height_km + math.hypot(ex, ey) / bounds.sigmas)
        extra_sigma_km += n * abs(geometry.elapsed_s[j]) * bounds.cross_km * bounds.oblateness
        errors = along_rad, dot((x[k], y[k], z[k]), normal), radius_km - height_km
        extra_sigmas = (
            margin_rad / bounds.sigmas + root[MEAN_MOTION, MEAN_MOTION] * abs(geometry.elapsed_s[j]),
            extra_sigma_km,
            extra_sigma_km,
        )
        if _chi_square(orbit, root, cos, sin, height_km, errors, extra_sigmas) <= bounds.sigmas**2:
            used = _add(found, used, j, along_rad, margin_rad / bounds.sigmas)
    return used


@inner
def _chi_square(
    orbit: Six, root: Array, cos: float, sin: float, height_km: float, errors: Vec, extra_sigmas: Vec
) -> float:
    """Of a point's errors along the orbit, out of its plane and in height. Over days these are closely correlated."""
    n, ex, ey, p, q, _ = orbit
    tilt_km, roundness = 2 * height_km / (1 + p * p + q * q), max(1 - ex * ex - ey * ey, 1e-3)
    by_ex = -height_km * (2 * ex / roundness + cos / (1 + ex * cos + ey * sin))
    by_ey = -height_km * (2 * ey / roundness + sin / (1 + ex * cos + ey * sin))
    aa, bb, cc = extra_sigmas[0] ** 2, extra_sigmas[1] ** 2, extra_sigmas[2] ** 2
    ab = ac = bc = 0.0
    for k in range(6):
        a, b = root[LONGITUDE, k], tilt_km * (root[Q, k] * sin - root[P, k] * cos)
        c = by_ex * root[EX, k] + by_ey * root[EY, k] - height_km * root[MEAN_MOTION, k] / (1.5 * n)
        aa, bb, cc, ab, ac, bc = aa + a * a, bb + b * b, cc + c * c, ab + a * b, ac + a * c, bc + b * c
    out_km, up_km = errors[1] - ab / aa * errors[0], errors[2] - ac / aa * errors[0]
    bb, bc, cc = bb - ab * ab / aa, bc - ab * ac / aa, cc - ac * ac / aa
    return errors[0] ** 2 / aa + out_km**2 / bb + (up_km - bc / bb * out_km) ** 2 / (cc - bc * bc / bb)


@inner
def _near_others(
    orbit: Six, bounds: _GateBounds, geometry: ObservationGeometry, scratch: Array, found: Array, used: int
) -> int:
    """Walk a chain of balls along the orbit, and keep the one that suits each ray or sphere best."""
    n, e = orbit[MEAN_MOTION], min(math.hypot(orbit[1], orbit[2]), 0.99)
    km_per_rad = bounds.axis_km * math.sqrt((1 + e) / (1 - e))
    nodes = min(int(bounds.along_rad * km_per_rad / max(bounds.cross_km, 20.0)), _MAX_NODES)
    half_step_rad = bounds.along_rad / (2 * nodes + 1)
    best, best_rad, best_sigma_rad = scratch[0], scratch[1], scratch[2]
    for j in range(len(best)):
        best[j] = math.inf
    node = -nodes
    while node <= nodes:
        along_rad, clear_km = 2 * node * half_step_rad, math.inf
        position, velocity = position_velocity(ahead(orbit, along_rad))
        pull, turning_rad_s = gravity_km_s2(position), norm(velocity) / norm(position)
        ball_km = bounds.cross_km + 1.1 * half_step_rad * min(km_per_rad, 2 * norm(velocity) / n)
        for j in range(len(best)):
            if geometry.kind[j] == POINT:
                continue
            elapsed_s = geometry.elapsed_s[j]
            margin_km = ball_km + _unmodelled_km(bounds, min(abs(along_rad), 1.0) + n * abs(elapsed_s))
            margin_km += norm(pull) * turning_rad_s * abs(elapsed_s) ** 3 / 3  # the next term of the series
            place = plus(plus(position, velocity, elapsed_s), pull, elapsed_s**2 / 2)
            miss = _normalised_distance(geometry, j, place, plus(velocity, pull, elapsed_s), margin_km, bounds.sigmas)
            score = miss**2 + (along_rad / max(bounds.along_rad, 1e-12)) ** 2 / 4
            if miss <= 1 and score < best[j]:
                best[j], best_rad[j], best_sigma_rad[j] = score, along_rad, margin_km / km_per_rad
            by_place = math.isnan(geometry.range_rate_km_s[j])
            clear_km = min(clear_km, (miss - 2) * margin_km / (1 + n * abs(elapsed_s)) if by_place else 0.0)
        # The next balls cannot reach anything that is this far away.
        node += 1 + (int(min(clear_km / (3 * half_step_rad * km_per_rad), _MAX_NODES)) if clear_km > 0 else 0)
    for j in range(len(best)):
        if best[j] < math.inf:
            used = _add(found, used, j, best_rad[j], best_sigma_rad[j])
    return used


@inner
def _normalised_distance(
    geometry: ObservationGeometry, j: int, position: Vec, velocity: Vec, margin_km: float, sigmas: float
) -> float:
    """The distance from an observation's ray or sphere, as a fraction of the gate."""
    line = minus(position, vec(geometry.origin_km[j], 0))
    range_km = norm(line)
    margin_km += sigmas * (geometry.sigma_km[j] + geometry.sigma_rad[j] * range_km)
    if geometry.kind[j] == RAY:
        forward_km = max(dot(line, vec(geometry.direction[j], 0)), 0.0)
        miss = math.sqrt(max(range_km**2 - forward_km**2, 0.0)) / margin_km
    else:
        miss = 0.0 if geometry.kind[j] == ANYWHERE else abs(range_km - geometry.range_km[j]) / margin_km
    if miss > 1 or math.isnan(geometry.range_rate_km_s[j]):
        return miss
    relative = minus(velocity, vec(geometry.origin_km_s[j], 0))
    slack_km_s = sigmas * geometry.sigma_km_s[j] + norm(relative) * margin_km * (1 / range_km + 2 / norm(position))
    return math.hypot(miss, (dot(relative, line) / range_km - geometry.range_rate_km_s[j]) / slack_km_s / 2)
