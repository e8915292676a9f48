"""Track-to-track association (Hussein et al.): which known objects some well-measured orbits may be, if any."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..astro.constants import DAY_S
from ..astro.earth import teme_to_gcrf
from ..astro.elements import (
    EX,
    EY,
    LONGITUDE,
    MEAN_MOTION,
    P,
    Q,
    from_cartesian,
    plane_axes,
    six,
    to_cartesian,
)
from ..dynamics.geostationary import ring_density
from ..dynamics.maneuvers import BURN_INTERVAL_S, SMALL_BURN, THRUST_CHANGE, impulse_noise, least_impulse_km_s
from ..dynamics.orbits import Model
from ..dynamics.priors import sibling_noise
from ..dynamics.secular import drifted, oblateness
from ..dynamics.short_period import mean_of
from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Records, best_in_group, owners_of, pick_groups, spans, sum_by
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import squares
from ..kernels.threads import columns_in_parts
from ..kernels.vectors import minus, norm, wrap, wrapped
from .divergence import Gaussians, Metric, divergences, log_affinity

# Burns beyond the small ones that the filter follows: their sigmas in km/s, in the plane and across it, and how often
# they come for each small one. The last only turns the plane.
_BURNS = (0.002, 0.002, 0.3), (0.008, 0.008, 0.06), (0.0005, 0.025, 0.03)
_PART_RAD, _MAX_PARTS = 0.5, 40

# New objects fly where known ones do. For each known one there are so many in nearly its orbit, and so many
# elsewhere in its neighbourhood, as in a cloud of debris. The rest are spread over all orbits.
_SIBLINGS, _COUSINS = 0.03, 0.2
_ANYWHERE = 2e5  # per unit of relative mean motion, and of each other element
_NEW_IN_RING = 100.0
# A neighbourhood is an ellipsoid, in relative mean motion, eccentricity and the turn of the plane.
_NEAR_MOTION, _NEAR_SHAPE, _NEAR_TURN_RAD = 0.024, 0.015, 0.006
_NEIGHBOURHOOD = 8 * math.pi**2 / 15 * _NEAR_MOTION * _NEAR_SHAPE**2 * _NEAR_TURN_RAD**2 * math.tau


class TrackComparison(NamedTuple):
    """By pair of an orbit and a known object."""

    log_ratio: Array  # that they are one object, over the orbit's being a new one
    burned: Array  # the chance, if they are, that it took a burn
    delta_v_km_s: Array
    apart: Array  # in each element
    as_sibling: Array  # how much likelier a new object would be, for each further unknown sibling of this one


class Neighbours(NamedTuple):
    which: Index
    row: Index


def neighbours(orbits: Records, elements: Array, time_s: float, doubted_s: Array | None = None) -> Neighbours:
    """The screen: pairs of one of `elements` and a row whose reference orbit is near it in size, plane and phase.

    A row's phase may have slipped since its reference's epoch, or for `doubted_s` if that is longer.
    """
    doubted_s = np.zeros(len(orbits)) if doubted_s is None else doubted_s
    states = to_cartesian(elements).reshape(-1, 3) @ teme_to_gcrf(np.array([time_s]))[0]
    given = orbits, doubted_s, elements, from_cartesian(states.reshape(-1, 6)), time_s
    return columns_in_parts(lambda k: _near(*given, k.start, k.stop), len(orbits), 0.02 + 0.005 * len(elements))


@kernel
def _near(
    orbits: Records, doubted_s: Array, in_gcrf: Array, in_teme: Array, time_s: float, first: int, end: int
) -> Neighbours:
    found = []
    for row in range(first, end):
        orbit = orbits[row]
        elements, elapsed_s = (
            in_teme if orbit["model"] == Model.SGP4.value else in_gcrf,
            time_s - orbit["reference_epoch_s"],
        )
        n = orbit["reference_elements"][MEAN_MOTION]
        near_turn_rad = _NEAR_TURN_RAD * _slowness(n)
        decayed_rad_s = abs(orbit["reference_decay_rad_s2"] * elapsed_s)
        for k in range(len(elements)):
            # First what costs nothing and does not drift: the size and the inclination.
            if not abs(elements[k, MEAN_MOTION] - n) < _NEAR_MOTION * n + 2 * decayed_rad_s:
                continue
            reference, faster, decayed = (
                six(orbit["reference_elements"]),
                abs(elements[k, MEAN_MOTION] - n) / n,
                decayed_rad_s / n,
            )
            tilt = 1 / (1 + reference[P] ** 2 + reference[Q] ** 2)
            if abs(tilt - 1 / (1 + elements[k, P] ** 2 + elements[k, Q] ** 2)) > near_turn_rad:
                continue
            now = drifted(reference, elapsed_s)
            slip_rad = (faster + decayed + 0.002) * n * max(abs(elapsed_s), doubted_s[row])
            turn_rad = norm(minus(plane_axes(now[P], now[Q])[2], plane_axes(elements[k, P], elements[k, Q])[2]))
            shape = math.hypot(now[EX] - elements[k, EX], now[EY] - elements[k, EY])
            drift_rad = 2 * oblateness(now) * slip_rad + 5e-5 * abs(elapsed_s) / DAY_S
            distance = (faster / (_NEAR_MOTION + 2 * decayed)) ** 2 + (shape / (_NEAR_SHAPE + decayed)) ** 2
            distance += (turn_rad / (near_turn_rad + drift_rad)) ** 2
            if distance < 1 and abs(wrap(now[LONGITUDE] - elements[k, LONGITUDE])) < 0.05 + 2 * slip_rad:
                found.append((k, row))
    which, rows = np.empty(len(found), np.int64), np.empty(len(found), np.int64)
    for pair in range(len(found)):
        which[pair], rows[pair] = found[pair]
    return Neighbours(which, rows)


@inner
def _slowness(motion_rad_s: Any) -> Any:
    """A burn turns a slow orbit's plane further than a low one's."""
    return np.cbrt(1e-3 / motion_rad_s)


def gaussians_of(prediction: Prediction, components: Index) -> Gaussians:
    """In mean elements, since two places on one orbit differ in their osculating ones by kilometres."""
    return Gaussians(mean_of(prediction.elements[components]), squares(prediction.mixtures.root[components]))


def compare_tracks(
    orbits: Gaussians, known: Prediction, orbit: Index, track: Index, until_s: Array, unwatched_s: Array, metric: Metric
) -> TrackComparison:
    """`orbit` and `track` are the pairs. A track could have burned unseen for `unwatched_s`, up to `until_s`."""
    mixtures, count = known.mixtures, len(orbit)
    offsets, component = pick_groups(mixtures.offsets, track)
    pair = np.repeat(np.arange(count), np.diff(offsets))
    predicted = gaussians_of(known, np.arange(len(mixtures.weight)))
    log_coasting = log_affinity(divergences(orbits, predicted, orbit[pair], component, True), metric)
    terms, small = (
        mixtures.weight[component] * np.exp(np.minimum(log_coasting, 300.0)),
        known.maneuver[component] <= SMALL_BURN,
    )
    coasting = sum_by(pair, terms * small, count)

    # A burn, and an unknown sibling, are each the track's first component made wider. Many pairs share one.
    _, one, same = np.unique(track + 1j * until_s, return_index=True, return_inverse=True)
    first, unwatched_s = np.minimum(mixtures.offsets[track], len(mixtures.weight) - 1), np.maximum(unwatched_s, 0.0)
    present, centre = np.diff(offsets) > 0, predicted.mean[first]

    def density(owner: Index, noise: Array, pairs: Index, wider: Index) -> Array:
        widened = Gaussians(centre[owner], predicted.covariance[first[owner]] + noise)
        found = divergences(orbits, widened, orbit[pairs], wider, True)
        return sum_by(pairs, np.exp(np.minimum(log_affinity(found, metric), 300.0)), count) * present

    # A gap of a turn or two is cut into parts, for each of which the place of the burn is known.
    turned_rad = centre[one, MEAN_MOTION] * unwatched_s[one]
    parts = np.where(turned_rad < _MAX_PARTS * _PART_RAD, np.ceil(turned_rad / _PART_RAD), 1).astype(np.int64)
    starts, part = spans(np.zeros(len(one), np.int64), parts)
    timed, (ends, wider) = np.repeat(one, parts), pick_groups(starts, same)
    part_s = unwatched_s[timed] / np.repeat(parts, parts)
    earliest_s = (known.time_s - until_s + unwatched_s)[timed] - part * part_s
    burning = np.zeros(count)
    for *sigmas_km_s, share in _BURNS:
        noise = impulse_noise(centre[timed], earliest_s, earliest_s - part_s, *sigmas_km_s)
        burning += share * density(timed, noise, owners_of(ends), wider)
    burning *= -np.expm1(-unwatched_s / BURN_INTERVAL_S) / np.maximum(parts[same], 1)
    burning += sum_by(pair, terms * (known.maneuver[component] == THRUST_CHANGE), count)
    sibling = density(one, sibling_noise(centre[one]), np.arange(count), same)
    siblings = sum_by(orbit, _SIBLINGS * sibling, len(orbits.mean))
    others = np.maximum(np.bincount(orbit, minlength=len(orbits.mean)) - 1, 0)
    per_turn = (1 + orbits.mean[:, P] ** 2 + orbits.mean[:, Q] ** 2) / 2
    background = _ANYWHERE + _NEW_IN_RING * ring_density(orbits.mean, known.time_s)
    new = (
        siblings
        + (_COUSINS * others / (_NEIGHBOURHOOD * (per_turn * _slowness(orbits.mean[:, MEAN_MOTION])) ** 2) + background)
        / orbits.mean[:, MEAN_MOTION]
    )
    total = np.nan_to_num(coasting + burning) + 1e-300
    apart = orbits.mean[orbit] - centre
    apart[:, LONGITUDE] = wrapped(apart[:, LONGITUDE])

    # A young orbit's own errors would pass for part of the burn, so take the burn's share of the difference.
    delta_v_km_s, likely = np.zeros(count), np.flatnonzero((burning > total / 2) & (total > 1e-4 * new[orbit]))
    ago_s = known.time_s - until_s[likely]
    burn = impulse_noise(centre[likely], ago_s + unwatched_s[likely], ago_s, *_BURNS[1][:2])[:, :6, :6]
    both = burn + (orbits.covariance[orbit[likely]] + predicted.covariance[first[likely]])[:, :6, :6]
    change = (burn @ np.linalg.solve(both, apart[likely, :, None]))[:, :, 0]
    delta_v_km_s[likely] = least_impulse_km_s(centre[likely] + change, centre[likely])
    return TrackComparison(np.log(total / new[orbit]), burning / total, delta_v_km_s, apart, sibling / new[orbit])


def confident_pairs(orbit: Index, probability: Array, count: int, least: float) -> Index:
    """The pairs that are their orbit's best, and likelier than `least`."""
    best = best_in_group(orbit, probability, count)
    return best[best >= 0][probability[best[best >= 0]] > least]
