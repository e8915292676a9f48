"""How much of a cloud the sensors have had in view, by a sample of its spawn model; and from that, its size."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import nbdtrik

from ..astro.constants import DAY_S, EARTH_RADIUS_KM
from ..astro.elements import (
    EX,
    EY,
    MEAN_MOTION,
    STATE_SIZE,
    from_cartesian,
    position_velocity,
    semi_major_axis_km,
    six,
    to_cartesian,
)
from ..dynamics.secular import drift_all, drifted
from ..kernels.arrays import Array, Mask, sum_by
from ..kernels.compilation import kernel
from ..sensors.coverage import FieldOfView, coverage_probability, may_touch
from ..sensors.measurement import site_at
from .orbit_candidates import ScanConditions
from .releases import Releases, ntw_axes
from .spawn_models import SpawnModel

_SAMPLES = 500
_REENTRY_KM = EARTH_RADIUS_KM + 100
_MARGIN_KM, _MARGIN_KM_S = 400.0, 2000.0 / DAY_S  # for the gaps between samples, and the drag that they lack
_LEAST_UNDETECTED = 1e-3  # so that a piece which was lost can be found again
_LEAST_DETECTED = 0.05
_INTERVAL, _SHARE_ERROR = (0.05, 0.95), 1.5  # a factor on its odds


class Census(NamedTuple):
    """By sample. They take the model's classes of speed in turn."""

    release_s: Array
    elements: Array  # mean, when it left
    weight: Array  # its share of the pieces that stay in orbit
    undetected: Array  # the chance that every scan so far would have missed it

    @property
    def detected_share(self) -> float:
        return 1 - float(self.weight @ self.undetected)

    def share_near(self, conditions: ScanConditions) -> float:
        """Of the cloud, that is still undetected and may be in a scan's field."""
        near = near_field(conditions, self.elements, self.release_s) & (self.release_s <= conditions.scan.time_s)
        return float(self.weight[near] @ self.undetected[near])

    def after(self, conditions: ScanConditions) -> "Census":
        scan, age_s = conditions.scan, conditions.scan.time_s - self.release_s
        if conditions.to_sun is None:
            return self
        exact = np.tile(1e-9 * np.eye(STATE_SIZE), (len(age_s), 1, 1))
        now = drift_all(self.elements, age_s)
        coverage = np.nan_to_num(coverage_probability(conditions.field, scan.site_row, conditions.to_sun, now, exact))
        missed = 1 - conditions.detection_probability * coverage * (age_s >= 0)
        return self._replace(undetected=self.undetected * missed)

    def having_found(self, motion_rad_s: Array) -> "Census":
        """Pieces from before the watch. A cloud is strung out in order of mean motion, so those between
        have been in view about as often as not."""
        own = self.elements[:, MEAN_MOTION]
        between = (own >= motion_rad_s.min(initial=math.inf)) & (own <= motion_rad_s.max(initial=0.0))
        return self._replace(undetected=np.where(between, np.minimum(self.undetected, 0.5), self.undetected))

    def undetected_of(self, releases: Releases, classes: int) -> Array:
        """The share of each of a model's releases."""
        span = np.searchsorted(releases.start_s[::classes], self.release_s, side="right") - 1
        release, count = span * classes + np.arange(len(span)) % classes, len(releases.start_s)
        own = (span >= 0) & (self.release_s <= releases.end_s.max(initial=-math.inf))
        total = sum_by(release[own], (self.undetected * (self.weight > 0))[own], count)
        samples = np.bincount(release[own], minlength=count)
        return np.where(samples > 0, np.maximum(total / np.maximum(samples, 1), _LEAST_UNDETECTED), 1.0)


def census_of(model: SpawnModel, parent: Array, time_s: float, earlier: Census | None = None) -> Census:
    """`parent` is its mean elements at `time_s`. The draw is always the same, so it can follow an `earlier` one."""
    rng, speed_class = np.random.default_rng(0), np.arange(_SAMPLES) % len(model.shares)
    release_s = np.linspace(model.start_s, model.end_s, _SAMPLES)
    sigma_km_s = model.releases(np.zeros(1), np.zeros(1)).sigma_km_s[speed_class, None]
    states = to_cartesian(drift_all(np.tile(parent, (_SAMPLES, 1)), release_s - time_s))
    states[:, 3:] += (rng.normal(model.delta_v_km_s, sigma_km_s, (_SAMPLES, 3))[:, None] @ ntw_axes(states))[:, 0]
    elements = from_cartesian(states)
    weight = model.shares[speed_class] * stays_in_orbit(elements)
    undetected = np.ones(_SAMPLES) if earlier is None else earlier.undetected
    return Census(release_s, elements, weight / max(weight.sum(), 1e-300), undetected)


def stays_in_orbit(elements: Array) -> Mask:
    """For one revolution at least."""
    axis_km = semi_major_axis_km(elements[:, MEAN_MOTION])
    return axis_km * (1 - np.hypot(elements[:, EX], elements[:, EY])) > _REENTRY_KM


def near_field(conditions: ScanConditions, elements: Array, epoch_s: Array) -> Mask:
    """A cheap bound on which orbits, given by their mean elements at some epochs, a scan may see."""
    return _near_field(conditions.field, conditions.scan.site_row, elements, conditions.scan.time_s - epoch_s)


@kernel
def _near_field(field: FieldOfView, site_row: Array, elements: Array, age_s: Array) -> Mask:
    site, near = site_at(site_row), np.empty(len(elements), np.bool_)
    for k in range(len(elements)):
        position_km = position_velocity(drifted(six(elements[k]), age_s[k]))[0]
        near[k] = may_touch(field, site, position_km, _MARGIN_KM + _MARGIN_KM_S * abs(age_s[k]))
    return near


def spawning_probability(prior: float, expected: float, found: float, detected_share: float) -> float:
    """That there is a cloud at all: the zero-inflated model's Bernoulli part (Bryant 4.2), given what was found."""
    if_none_found = prior / (prior + (1 - prior) * (1 + expected * detected_share))
    return if_none_found + (1 - if_none_found) * min(found, 1.0)


def expected_size(expected: float, found: float, detected_share: float) -> float:
    """The Poisson rate's posterior mean, if there is a cloud. Its prior is exponential, about the number expected."""
    return (found + 1) / (detected_share + 1 / expected)


def size_with_interval(found: int, detected_share: float) -> tuple[int, int, int]:
    """The whole cloud, and its 90% interval. Those undetected are negative binomial, and the share is a model's."""
    share = min(max(detected_share, _LEAST_DETECTED), 1 - 1e-9)
    low, high = (
        math.ceil(np.nan_to_num(nbdtrik(level, found + 1, share / (share + error * (1 - share)))))
        for level, error in zip(_INTERVAL, (1 / _SHARE_ERROR, _SHARE_ERROR), strict=True)
    )
    return min(round(found / share), found + high), found + low, found + high
