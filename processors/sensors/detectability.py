"""How likely a sensor is to see an object of some size at some range.

The signal goes as the area over the range's fourth power for a radar, and over its square for a telescope. Each track
has a posterior over its size, and each sensor one over its sensitivity, and over the share of passes on which nothing
else, such as cloud, blinds it. So one sensor's miss of a small object is expected of the others too.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Mask, Records
from ..kernels.compilation import inner, kernel
from .records import SensorRecord

LOG_AREAS = np.arange(-7.0, 5.0)  # of m^2: the classes of size
SIZES = len(LOG_AREAS)
# Priors: the mean and sigma of the log of the area. An object with no name may be either of the first two.
_DEBRIS, _PAYLOAD, _ROCKET_BODY, _STATED_SIGMA = (-3.3, 1.3), (0.5, 1.5), (1.8, 0.9), 0.7
_ODD_SHARE = 0.002  # of objects, that are not as their names say
_RANGE_POWER, _EDGE = {"radar": 4.0, "optical": 2.0}, 0.7  # the log of the signal over which detection fades
# The log of the signal, over the threshold, of 1 m^2 at 1000 km. The last is a sensor that sees everything.
_SENSITIVITIES = np.append(np.arange(-4.0, 24.0), 60.0)
_CLEAR_SHARES = np.array([0.98, 0.92, 0.8, 0.6, 0.35, 0.1])
_LOG_PRIOR = np.log(np.outer(np.where(_SENSITIVITIES < 60, 1.0, 28.0), [0.8, 0.1, 0.05, 0.03, 0.015, 0.005]))
_MEMORY_LOOKS, _LEAST_LOG_WEIGHT = 2000.0, -15.0
_MARGIN_STEP = 0.5
_MARGINS = np.arange(-40.0, 40.0, _MARGIN_STEP)  # the log of the area over the range's power, for tabulated curves
_CURVES = 1 / (1 + np.exp(-(_MARGINS[:, None] + _SENSITIVITIES) / _EDGE))


class Sensitivity(NamedTuple):
    range_power: float
    weights: Array  # by sensitivity
    curve: Array  # the chance of seeing each of _MARGINS, over the posterior
    clear_share: float


def size_prior(name: str, rcs_m2: float | None) -> tuple[float, float]:
    """A sigma of zero says that nothing is known."""
    if rcs_m2:
        return math.log(rcs_m2), _STATED_SIGMA
    if re.search(r"\b(DEB|DEBRIS|COOLANT|NEEDLES)\b", name.upper()):
        return _DEBRIS
    if re.search(r"\b(R/B|AKM|PKM)\b", name.upper()):
        return _ROCKET_BODY
    return _PAYLOAD if re.search(r"[A-Z]", name) and not re.match(r"(OBJECT|TBA|UNKNOWN)\b", name) else (0.0, 0.0)


@kernel
def size_weights(tracks: Records) -> Array:
    """By track and class."""
    weights = np.empty((len(tracks), SIZES))
    for i in range(len(tracks)):
        mean, sigma, total = tracks[i]["size_prior"][0], tracks[i]["size_prior"][1], 0.0
        for k in range(SIZES):
            prior = _normal(k, mean, sigma) if sigma else (_normal(k, *_DEBRIS) + _normal(k, *_PAYLOAD)) / 2
            weights[i, k] = (prior + _ODD_SHARE / SIZES) * math.exp(tracks[i]["log_size_likelihood"][k])
            total += weights[i, k]
        for k in range(SIZES):
            weights[i, k] /= total
    return weights


@inner
def _normal(size: int, mean: float, sigma: float) -> float:
    return math.exp(-0.5 * ((LOG_AREAS[size] - min(max(mean, LOG_AREAS[0]), LOG_AREAS[-1])) / sigma) ** 2) / (
        2.5 * sigma
    )


def updated_sizes(log_likelihood: Records, ratio: Array) -> Array:
    """Bounded, so that later looks can always outweigh it."""
    total = log_likelihood + np.log(np.maximum(ratio, 1e-6))
    return np.maximum(total - total.max(axis=1, keepdims=True), _LEAST_LOG_WEIGHT)


def sensitivity_of(record: SensorRecord, kind: str) -> Sensitivity:
    log_posterior = _LOG_PRIOR + _log_likelihood(record)
    weights = np.exp(log_posterior - log_posterior.max())
    weights /= weights.sum()
    return Sensitivity(
        _RANGE_POWER[kind],
        weights.sum(axis=1),
        _CURVES @ weights.sum(axis=1),
        float(weights.sum(axis=0) @ _CLEAR_SHARES),
    )


@kernel
def chance_strong_enough(sensitivity: Sensitivity, range_km: Array) -> Array:
    """By track and class of size."""
    chance = np.empty((len(range_km), SIZES))
    for i in range(len(range_km)):
        fill_chance_strong_enough(sensitivity, range_km[i], chance[i])
    return chance


@inner
def fill_chance_strong_enough(sensitivity: Sensitivity, range_km: float, chance: Array) -> None:
    loss = sensitivity.range_power * math.log(max(range_km, 100.0) / 1000)
    for k in range(SIZES):
        place = (LOG_AREAS[k] - loss - _MARGINS[0]) / _MARGIN_STEP
        place = min(place, len(_MARGINS) - 1.000001) if place > 0 else 0.0
        below = sensitivity.curve[int(place)]
        chance[k] = below + (sensitivity.curve[int(place) + 1] - below) * (place - int(place))


def learn_from_looks(
    record: SensorRecord, sensitivity: Sensitivity, sizes: Array, range_km: Array, chance: Array, seen: Mask
) -> None:
    """From the first good look of each pass. `chance` is of a detection, were the signal strong and the sky clear."""
    if len(seen):
        strong = _strong_by_sensitivity(sizes, range_km, sensitivity.range_power)
        _add(record, _log_likelihood_of_looks(chance[:, None] * strong, seen), len(seen))


@kernel
def _log_likelihood_of_looks(if_clear: Array, seen: Mask) -> Array:
    total, product = np.zeros(_LOG_PRIOR.shape), np.ones(_LOG_PRIOR.shape)
    for i in range(len(seen)):
        for k in range(len(total)):
            for j, share in enumerate(_CLEAR_SHARES):
                detected = if_clear[i, k] * share + 1e-4
                product[k, j] *= detected if seen[i] else 1.0002 - detected
                if (len(seen) - 1 - i) % 32 == 0:  # before it can underflow
                    total[k, j], product[k, j] = total[k, j] + math.log(product[k, j]), 1.0
    return total


def learn_from_sightings(
    record: SensorRecord, sensitivity: Sensitivity, sizes: Array, range_km: Array, usual: Array
) -> None:
    """With no coverage there are no misses. But what was seen, beside the `usual` object, shows a limit too."""
    if len(sizes):
        strong = _strong_by_sensitivity(sizes, range_km, sensitivity.range_power)
        _add(record, np.log(0.01 + strong / usual).sum(axis=0)[:, None], len(sizes))


def usual_chance(sensitivity: Sensitivity, sizes: Array, range_km: Array) -> Array:
    """By sensitivity: that one of a sample of the catalog is strong enough."""
    return np.maximum(
        _strong_by_sensitivity(sizes, range_km, sensitivity.range_power).sum(axis=0) / max(len(sizes), 1), 0.02
    )


@kernel
def _strong_by_sensitivity(sizes: Array, range_km: Array, range_power: float) -> Array:
    strong = np.zeros((len(sizes), len(_SENSITIVITIES)))
    for i in range(len(sizes)):
        loss = range_power * math.log(max(range_km[i], 100.0) / 1000)
        for k in range(SIZES):
            place = (LOG_AREAS[k] - loss - _MARGINS[0]) / _MARGIN_STEP + 0.5
            nearest = int(min(place, len(_MARGINS) - 1)) if place > 0 else 0
            for j in range(len(_SENSITIVITIES)):
                strong[i, j] += sizes[i, k] * _CURVES[nearest, j]
    return strong


def _log_likelihood(record: SensorRecord) -> Array:
    return np.frombuffer(record.log_sensitivity_likelihood or bytes(_LOG_PRIOR.nbytes)).reshape(_LOG_PRIOR.shape)


def _add(record: SensorRecord, log_likelihood: Array, looks: int) -> None:
    total = math.exp(-looks / _MEMORY_LOOKS) * _log_likelihood(record) + log_likelihood
    record.log_sensitivity_likelihood = (total - total.max()).tobytes()
