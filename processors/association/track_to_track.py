"""Track-to-track association (Hussein et al.): which known objects some well-measured orbits may be, if any."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Index, Records, best_in_group, pick_groups, sum_by
from ..compiled import kernel
from ..estimation.linalg import squares
from ..estimation.prediction import Prediction
from ..orbit.constants import DAY_S
from ..orbit.elements import EX, EY, LONGITUDE, MOTION, P, Q, plane_axes, semi_major_axis_km, six
from ..orbit.oblate import mean_of
from ..orbit.secular import drifted, oblateness
from ..orbit.uncertainty import BURN_INTERVAL_S, impulse_noise, sibling_noise
from ..orbit.vectors import minus, norm, wrap
from .divergence import Gaussians, Metric, divergences, log_affinity

_BURNS_KM_S, _BURN_SHARES = (0.003, 0.015), (0.7, 0.3)  # sigmas, beyond the small burns that the filter follows
_UNCATALOGUED_SIBLINGS = 0.03  # for each known object
_LOG_ANYWHERE = math.log(3000 / math.tau)  # new objects over all orbits: per radian of longitude, and per unit
# of eccentricity, plane and relative mean motion, each of which they fill a part of.
_LOG_ANYWHERE += -math.log(0.1 * 0.05**2 * 3.0)


class Comparison(NamedTuple):
    """By pair of an orbit and a known object."""

    log_ratio: Array  # that they are one object, over the orbit's being a new one
    burned: Array  # the chance, if they are, that it took a burn
    delta_v_km_s: Array


@kernel
def neighbours(orbits: Records, elements: Array, time_s: float) -> tuple[Index, Index]:
    """The screen: pairs of one of `elements` and a row whose reference orbit is near it in size, plane and phase."""
    found = []
    for row in range(len(orbits)):
        reference = six(orbits[row]["reference_elements"])
        n, elapsed_s = reference[MOTION], time_s - orbits[row]["reference_epoch_s"]
        for k in range(len(elements)):
            if not abs(elements[k, MOTION] - n) < 0.03 * n:
                continue
            # The inclination first, which costs nothing and does not drift.
            tilt, other_tilt = reference[P] ** 2 + reference[Q] ** 2, elements[k, P] ** 2 + elements[k, Q] ** 2
            if abs(1 / (1 + tilt) - 1 / (1 + other_tilt)) > 0.01:
                continue
            now, travelled_rad = drifted(reference, elapsed_s), n * abs(elapsed_s)
            apart = abs(elements[k, MOTION] - n) / n + 0.002
            turn = norm(minus(plane_axes(now[P], now[Q])[2], plane_axes(elements[k, P], elements[k, Q])[2]))
            if (
                turn < 0.015 + 4 * apart * oblateness(now) * travelled_rad + 1e-4 * abs(elapsed_s) / DAY_S
                and math.hypot(now[EX] - elements[k, EX], now[EY] - elements[k, EY]) < 0.03
                and abs(wrap(now[LONGITUDE] - elements[k, LONGITUDE])) < 0.05 + 2 * apart * travelled_rad
            ):
                found.append((k, row))
    orbit, rows = np.empty(len(found), np.int64), np.empty(len(found), np.int64)
    for pair in range(len(found)):
        orbit[pair], rows[pair] = found[pair]
    return orbit, rows


def gaussians_of(prediction: Prediction, components: Index) -> Gaussians:
    """In mean elements, since two places on one orbit differ in their osculating ones by kilometres."""
    return Gaussians(mean_of(prediction.elements[components]), squares(prediction.mixtures.root[components]))


def compare(
    orbits: Gaussians, known: Prediction, orbit: Index, track: Index, unwatched_s: Array, metric: Metric
) -> Comparison:
    """`orbit` and `track` are the pairs. `unwatched_s`, by pair, is how long the track could have burned unseen."""
    mixtures, count = known.mixtures, len(orbit)
    offsets, component = pick_groups(mixtures.offsets, track)
    pair = np.repeat(np.arange(count), np.diff(offsets))
    predicted = gaussians_of(known, np.arange(len(mixtures.weight)))
    log_coasting = log_affinity(divergences(orbits, predicted, orbit[pair], component, True), metric)
    coasting = sum_by(pair, mixtures.weight[component] * np.exp(np.minimum(log_coasting, 300.0)), count)

    # A burn, and an unknown sibling, are each the track's first component made wider.
    first = np.minimum(mixtures.offsets[track], len(mixtures.weight) - 1)
    present, centre = np.diff(offsets) > 0, Gaussians(predicted.mean[first], predicted.covariance[first])

    def density(noise: Array) -> Array:
        found = divergences(
            orbits, centre._replace(covariance=centre.covariance + noise), orbit, np.arange(count), True
        )
        return present * np.exp(np.minimum(log_affinity(found, metric), 300.0))

    gap_s = known.time_s - known.orbits["epoch_s"][first]
    burning = -np.expm1(-np.maximum(unwatched_s, 0.0) / BURN_INTERVAL_S) * sum(
        share * density(impulse_noise(centre.mean, gap_s, sigma_km_s))
        for sigma_km_s, share in zip(_BURNS_KM_S, _BURN_SHARES, strict=True)
    )
    siblings = sum_by(orbit, _UNCATALOGUED_SIBLINGS * density(sibling_noise(centre.mean)), len(orbits.mean))
    new = siblings + np.exp(_LOG_ANYWHERE) / orbits.mean[:, MOTION]
    total = np.nan_to_num(coasting + burning) + 1e-300
    return Comparison(np.log(total / new[orbit]), burning / total, _delta_v_km_s(orbits.mean[orbit], centre.mean))


def surest(orbit: Index, probability: Array, count: int, least: float) -> Index:
    """The pairs that are their orbit's best, and likelier than `least`."""
    best = best_in_group(orbit, probability, count)
    return best[best >= 0][probability[best[best >= 0]] > least]


@kernel
def _delta_v_km_s(after: Array, before: Array) -> Array:
    """The least single impulse that makes the change of size, shape and plane, for a nearly circular orbit."""
    impulses = np.empty(len(after))
    for k in range(len(after)):
        n = before[k, MOTION]
        along = (after[k, MOTION] - n) / (3 * n)
        shape = (after[k, EX] - before[k, EX]) ** 2 + (after[k, EY] - before[k, EY]) ** 2
        turn = norm(minus(plane_axes(after[k, P], after[k, Q])[2], plane_axes(before[k, P], before[k, Q])[2]))
        impulses[k] = n * semi_major_axis_km(n) * math.sqrt(along**2 + max(shape - 4 * along**2, 0.0) + turn**2)
    return impulses
