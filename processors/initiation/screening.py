"""Cheap tests of what may belong together, before any refinement."""

import math
from typing import NamedTuple

import numpy as np

from ..astro.constants import EARTH_RADIUS_KM, EARTH_RATE_RAD_S, ESCAPE_KM_S, HOUR_S, MU_KM3_S2
from ..astro.elements import EX, EY, LONGITUDE, MEAN_MOTION, P, Q, elements_of, plane_axes, semi_major_axis_km, six
from ..dynamics.secular import drifted, oblateness
from ..kernels.arrays import Array, Index
from ..kernels.compilation import inner, kernel
from ..kernels.threads import columns_in_parts
from ..kernels.vectors import Vec, cross, dot, minus, norm, plus, times, vec, wrap
from ..sensors import sightlines as s
from . import orbit_fit as r
from .angular_momentum import GATE, WIDER, error_scale, line_terms, shares_momentum

_NEAREST_SHARED_KM = 10_000.0  # of an object that two distant telescopes see in turn
_BLURRED_S = 6 * HOUR_S
_SHARPER = 4.0  # the rough sigmas are bounds, about twice too wide
LONGEST_PAIR_RAD = 1.0  # of the orbit, between two positions that are to give a first orbit


class Indexed(NamedTuple):
    """Candidates' hypotheses, as a ragged batch. A candidate whose own bounds are NaN has gone."""

    candidate_bounds: Array
    sampled: Index  # how many of its first hypotheses are an even sample of them all
    offsets: Index
    hypotheses: Array
    bounds: Array


class Reach(NamedTuple):
    """Pairs of a candidate and an attributable."""

    candidate: Index
    line: Index
    log_density: Array  # of the line, roughly, times the candidate's odds


def reachable(indexed: Indexed, count: int, lines: Array) -> Reach:
    """The first so many candidates, and the attributables that they may meet.

    After some hours, a line that meets a region passes the gates of dozens of its cells, so only a sample is tried.
    """
    row_us = 0.02 * len(lines) * (1 + indexed.offsets[count] / max(count, 1))
    return columns_in_parts(lambda k: _reachable(indexed, lines, k.start, k.stop), count, row_us)


@kernel
def _reachable(indexed: Indexed, lines: Array, first: int, end: int) -> Reach:
    found, used, terms = np.empty((64, 3)), 0, line_terms(lines)
    for candidate in range(first, end):
        start, size = indexed.offsets[candidate], indexed.offsets[candidate + 1] - indexed.offsets[candidate]
        for j in range(0 if math.isnan(indexed.candidate_bounds[candidate, 0]) else len(lines)):
            if not shares_momentum(indexed.candidate_bounds, candidate, terms, j):
                continue
            elapsed_s = abs(lines[j, s.TIME_S] - indexed.hypotheses[start, r.EPOCH_S])
            tried, total = indexed.sampled[candidate] if elapsed_s > _BLURRED_S else size, -math.inf
            for h in range(start, start + tried):
                own = _log_density(indexed, h, terms, j)
                if own > -math.inf:
                    own += 0.0 if indexed.hypotheses[h, r.IN_RING] else math.log(size / tried)
                    total = np.logaddexp(total, own)
            if total > -math.inf:
                if used == len(found):
                    found = np.concatenate((found, found))
                found[used, 0], found[used, 1], found[used, 2], used = candidate, j, total, used + 1
    return Reach(found[:used, 0].astype(np.int64), found[:used, 1].astype(np.int64), found[:used, 2].copy())


@kernel
def by_hypothesis(indexed: Indexed, lines: Array, reach: Reach, offsets: Index) -> Array:
    """The same for each of the pairs' hypotheses, as a ragged batch. The pairs' totals become exact, in place."""
    log_density, terms = np.empty(offsets[-1]), line_terms(lines)
    for pair in range(len(reach.line)):
        reach.log_density[pair], start = -math.inf, indexed.offsets[reach.candidate[pair]]
        for k in range(offsets[pair], offsets[pair + 1]):
            log_density[k] = _log_density(indexed, start + k - offsets[pair], terms, reach.line[pair])
            if log_density[k] > -math.inf:
                reach.log_density[pair] = np.logaddexp(reach.log_density[pair], log_density[k])
    return log_density


@inner
def _log_density(indexed: Indexed, h: int, terms: Array, j: int) -> float:
    if not shares_momentum(indexed.bounds, h, terms, j):
        return -math.inf
    return _rough_log_density(indexed.hypotheses[h], terms[j]) + indexed.hypotheses[h, r.LOG_EVIDENCE]


@kernel
def within_sweep(earlier: Array, later: Array) -> bool:
    """Whether one attributable could have reached another, if its pace across the sky changed as it can."""
    turning, elapsed_s = vec(earlier, s.TURNING_RAD_S), later[s.TIME_S] - earlier[s.TIME_S]
    swept_rad = norm(turning) * elapsed_s
    expected = plus(times(vec(earlier, s.DIRECTION), math.cos(swept_rad)), turning, math.sin(swept_rad) / norm(turning))
    turned_rad = abs(swept_rad) + EARTH_RATE_RAD_S * abs(elapsed_s) / 2
    parallax_rad = norm(minus(vec(later, s.ORIGIN_KM), vec(earlier, s.ORIGIN_KM))) / _NEAREST_SHARED_KM
    allowed_rad = 0.01 + 0.1 * turned_rad + 0.4 * turned_rad**2 + (parallax_rad if parallax_rad > turned_rad else 0.0)
    return not norm(minus(expected, vec(later, s.DIRECTION))) > allowed_rad


@inner
def _rough_log_density(hypothesis: Array, line: Array) -> float:
    """Slide the hypothesis along its orbit to the sightline, and see what is left. -inf outside its gate."""
    elapsed_s = line[s.TIME_S] - hypothesis[r.EPOCH_S]
    orbit = drifted(six(hypothesis), elapsed_s)
    n, ex, ey, axis_km = orbit[MEAN_MOTION], orbit[EX], orbit[EY], semi_major_axis_km(orbit[MEAN_MOTION])
    scale, blur_km = error_scale(hypothesis, axis_km), r.model_error_km(orbit, elapsed_s)
    blur_km, (f, g, normal) = WIDER * (2 * blur_km + axis_km * oblateness(orbit)), plane_axes(orbit[P], orbit[Q])
    origin, direction, range_km = vec(line, s.ORIGIN_KM), vec(line, s.DIRECTION), line[s.RANGE_KM]
    ranged, radial_km = not math.isnan(range_km), scale * hypothesis[r.SIGMA_RADIAL_KM] + blur_km
    latus_km, height_km = axis_km * (1 - ex * ex - ey * ey), axis_km
    for _ in range(1 if ranged else 3):
        if not ranged:
            outward_km = dot(origin, direction)
            range_km = max(math.sqrt(max(outward_km**2 + height_km**2 - dot(origin, origin), 0.0)) - outward_km, 100.0)
        place = plus(origin, direction, range_km)
        radius_km = math.sqrt(dot(place, f) ** 2 + dot(place, g) ** 2)
        cos, sin = dot(place, f) / radius_km, dot(place, g) / radius_km
        height_km = latus_km / (1 + ex * cos + ey * sin)

    turned_rad = 10 * oblateness(orbit) * hypothesis[r.SIGMA_MOTION_RAD_S] * abs(elapsed_s)
    plane_rad = scale * (hypothesis[r.SIGMA_PLANE_RAD] + turned_rad)
    blur_km += WIDER * (line[s.SIGMA_KM] + line[s.SIGMA_RAD] * range_km)
    slant = 0.0 if ranged else abs(dot(normal, direction))
    aside_km = blur_km + plane_rad * radius_km + 2 * slant * radial_km
    chi2, volume = (dot(normal, place) / aside_km) ** 2, aside_km / range_km
    if ranged:
        chi2, volume = chi2 + ((radius_km - height_km) / (radial_km + blur_km)) ** 2, volume * (radial_km + blur_km)
    if not chi2 < GATE:
        return -math.inf

    speed_km_s = math.sqrt(MU_KM3_S2 / latus_km)
    velocity = plus(times(f, -speed_km_s * (sin + ey)), g, speed_km_s * (cos + ex))
    relative, slack_km = minus(velocity, vec(line, s.ORIGIN_KM_S)), radial_km + blur_km + plane_rad * radius_km
    slack_km_s = 2 * speed_km_s * slack_km / radius_km
    if not math.isnan(line[s.RANGE_RATE_KM_S]):
        sigma_km_s = slack_km_s + WIDER * line[s.SIGMA_KM_S]
        chi2, volume = (
            chi2 + ((dot(relative, direction) - line[s.RANGE_RATE_KM_S]) / sigma_km_s) ** 2,
            volume * sigma_km_s,
        )
    if not math.isnan(line[s.TURNING_RAD_S]):
        turning, noise_km_s = vec(line, s.TURNING_RAD_S), WIDER * line[s.SIGMA_RAD_S] * range_km + n * blur_km
        error = plus(plus(relative, direction, -dot(relative, direction)), turning, -range_km)
        out_km_s = noise_km_s + speed_km_s * plane_rad + 2 * slant * slack_km_s + abs(dot(normal, turning)) * radial_km
        within_km_s = noise_km_s + slack_km_s + norm(turning) * radial_km
        chi2 += (dot(error, normal) / out_km_s) ** 2 + dot(error, error) / within_km_s**2
        volume *= out_km_s * within_km_s / range_km**2

    there = elements_of(plus(times(f, height_km * cos), g, height_km * sin), velocity)
    along_rad = scale * math.hypot(hypothesis[r.SIGMA_ALONG_RAD], hypothesis[r.SIGMA_MOTION_RAD_S] * elapsed_s)
    along_rad += 3 * blur_km / axis_km
    chi2 += (wrap(there[LONGITUDE] - orbit[LONGITUDE]) / along_rad) ** 2
    volume *= min(along_rad, math.pi) * axis_km / range_km
    return -chi2 * _SHARPER / 2 - math.log(volume) if chi2 < GATE else -math.inf


@inner
def _place(line: Array) -> Vec:
    return plus(vec(line, s.ORIGIN_KM), vec(line, s.DIRECTION), line[s.RANGE_KM])


@kernel
def paired_positions(earlier: Array, later: Array) -> Array:
    """Rows of two sightlines with ranges that one orbit could join, the state at the first, and a misfit.

    The velocity comes from the f and g functions of a circular orbit, which serve over a short arc.
    """
    found, used = np.empty((64, 9)), 0
    for i in range(len(earlier)):
        first = _place(earlier[i])
        for j in range(len(later)):
            second, elapsed_s = _place(later[j]), later[j, s.TIME_S] - earlier[i, s.TIME_S]
            if dot(minus(second, first), minus(second, first)) > (ESCAPE_KM_S * elapsed_s) ** 2:
                continue
            rate = math.sqrt(MU_KM3_S2 / (0.5 * (norm(first) + norm(second))) ** 3)
            angle = rate * elapsed_s
            if not 1e-6 < abs(angle) < LONGEST_PAIR_RAD:
                continue
            f, g = math.cos(angle), math.sin(angle) / rate
            velocity, arrival = times(plus(second, first, -f), 1 / g), times(plus(times(second, f), first, -1.0), 1 / g)
            blur_km_s = 6 * (later[j, s.SIGMA_KM] + later[j, s.SIGMA_RAD] * later[j, s.RANGE_KM]) / abs(g)
            slack_km_s = blur_km_s + 0.01 + angle**2 * (0.02 + abs(norm(second) - norm(first)) / abs(g))
            error_km_s = max(_rate_error_km_s(earlier[i], velocity), _rate_error_km_s(later[j], arrival))
            if error_km_s > slack_km_s + 5 * later[j, s.SIGMA_KM_S]:
                continue
            orbit, momentum = elements_of(first, velocity), cross(first, velocity)
            perigee_km = dot(momentum, momentum) / MU_KM3_S2 / (1 + math.hypot(orbit[EX], orbit[EY]))
            if not perigee_km * (1 + 4 * blur_km_s / norm(velocity)) > EARTH_RADIUS_KM:
                continue
            if used == len(found):
                found = np.concatenate((found, found))
            found[used, 0], found[used, 1] = i, j
            found[used, 8] = error_km_s + 0.01 * (abs(angle) + math.hypot(orbit[EX], orbit[EY]))
            for k in range(3):
                found[used, 2 + k], found[used, 5 + k] = first[k], velocity[k]
            used += 1
    return found[:used]


@inner
def _rate_error_km_s(line: Array, velocity: Vec) -> float:
    predicted = dot(minus(velocity, vec(line, s.ORIGIN_KM_S)), vec(line, s.DIRECTION))
    return 0.0 if math.isnan(line[s.RANGE_RATE_KM_S]) else abs(predicted - line[s.RANGE_RATE_KM_S])


@kernel
def off_course(start: Array, end: Array, lines: Array) -> Array:
    """How far each sightline is from steady motion through two others, as a share of what is allowed."""
    span_s = end[s.TIME_S] - start[s.TIME_S]
    step = minus(vec(end, s.DIRECTION), vec(start, s.DIRECTION))
    turning_rad_s, shares = norm(step) / abs(span_s), np.empty(len(lines))
    # A near object's pace across the sky changes much faster, for that pace, than a far one's.
    bending = (0.3 if turning_rad_s < 2e-4 else 3.0) * turning_rad_s**2
    for i in range(len(lines)):
        part = (lines[i, s.TIME_S] - start[s.TIME_S]) / span_s
        expected = plus(vec(start, s.DIRECTION), step, part)
        noise_rad = lines[i, s.SIGMA_RAD] * math.sqrt(1 + part**2 + (1 - part) ** 2)
        allowed_rad = 4 * noise_rad + min(0.5 * bending * span_s**2 * abs(part * (1 - part)), 20 * noise_rad)
        shares[i] = norm(minus(times(expected, 1 / norm(expected)), vec(lines[i], s.DIRECTION))) / allowed_rad
    return shares


@kernel
def rates_agree(earlier: Array, later: Array) -> bool:
    """Whether two sightlines with rates, minutes apart, are on one course: each rate spans the step between them."""
    span_s, step = later[s.TIME_S] - earlier[s.TIME_S], minus(vec(later, s.DIRECTION), vec(earlier, s.DIRECTION))
    first, second = vec(earlier, s.TURNING_RAD_S), vec(later, s.TURNING_RAD_S)
    noise_rad_s = math.hypot(earlier[s.SIGMA_RAD_S], later[s.SIGMA_RAD_S])
    turned_rad_s = 2 * norm(second) ** 2 * abs(span_s)
    noise_rad = math.hypot(math.hypot(earlier[s.SIGMA_RAD], later[s.SIGMA_RAD]), noise_rad_s * span_s / 2)
    apart_rad = norm(plus(step, plus(first, second, 1.0), -span_s / 2))
    steady = norm(minus(second, first)) < 4 * noise_rad_s + turned_rad_s
    return steady and apart_rad < 4 * noise_rad + 0.1 * turned_rad_s * norm(second) * span_s**2
