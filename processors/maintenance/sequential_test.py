"""Pittelkau's sequential likelihood-ratio test of whether a track is a real object (sections 2.6 to 2.9).

The test's state is the log of the odds that the track is valid.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, logit

from ...schemas.settings import ValidationSettings
from ..catalog.tables import DELETED, TENTATIVE, VALIDATED
from ..kernels.arrays import Array, Index, Mask


class SequentialTest:
    def __init__(self, settings: ValidationSettings) -> None:
        alpha, beta = settings.false_confirmation_probability, settings.true_deletion_probability
        self._settings = settings
        self.prior = float(logit(settings.prior_probability))
        # Eq. 35, which prints alpha and beta the wrong way round.
        self.upper, self.lower = math.log((1 - beta) / alpha), math.log(beta / (1 - alpha))
        self.ceiling = 2 * self.upper  # so that an old track can still be lost

    def frames_to_decide(self, log_ratio: float) -> int:
        """From the prior, with this evidence in every frame (Eqs. 50 and 53)."""
        return math.ceil(((self.upper if log_ratio > 0 else self.lower) - self.prior) / log_ratio)

    def tempered(self, log_ratio: Array, ambiguity: Array) -> Array:
        """Evidence from an ambiguous assignment counts for less."""
        if self._settings.ambiguity == "printed":  # Eq. 59, which leans towards confirmation
            with np.errstate(divide="ignore"):
                return np.logaddexp(np.log1p(-ambiguity) + log_ratio, np.log(ambiguity))
        return log_ratio * (1 - ambiguity) if self._settings.ambiguity == "per-track" else log_ratio

    def limited(self, log_ratio: Array, observations: Index, status: Index) -> Array:
        """The decision times of section 2.8, turned round: no one frame may say enough to decide sooner than asked.

        A radar's detection is worth some twenty nats, but only if every model is right.
        """
        margin = 1 + 1e-9
        most = margin * max(self.upper - self.prior, 1.0) / self._settings.detections_to_validate
        least = margin * min(self.lower - self.prior, -1.0) / self._settings.misses_to_delete
        most_each = np.where(status == VALIDATED, self.ceiling, most)
        return np.minimum(np.maximum(log_ratio, least), most_each * np.maximum(observations, 1))

    def updated(self, log_odds: Array, log_ratio: Array) -> Array:
        """Eq. 28."""
        return np.minimum(np.maximum(log_odds + log_ratio, self.lower), self.ceiling)

    def restores(self, log_odds: Array, status: Index) -> Mask:
        return (status == DELETED) & (log_odds >= min(self.prior, self.upper))

    def status_after(self, log_odds: Array, status: Index, held: Mask | bool = False) -> Index:
        """Eq. 42. Between the thresholds a track stays as it is, and one that is `held` is not validated yet."""
        status = np.where(self.restores(log_odds, status), TENTATIVE, status)
        return np.where(
            (log_odds >= self.upper) & np.logical_not(held),
            VALIDATED,
            np.where(log_odds <= self.lower, DELETED, status),
        )


class Densities(NamedTuple):
    """Section 2.2's design values."""

    spurious: float
    valid: float
    invalid: float


def density_bounds(
    detection_probability: float, false_alarm_probability: float, covariance: Array, gate_probability: float
) -> Densities:
    """The most that `spurious` and `valid` may be, so that a detection inside the gate beats a miss and counts as
    evidence for the track (Eqs. 46 and 44); and the least that `invalid` may be, as a multiple of `valid`, so that a
    miss counts against it (Eq. 48).
    """
    size = len(covariance)
    at_gate = math.exp(-chdtri(size, 1 - gate_probability) / 2) / math.sqrt(math.tau**size * np.linalg.det(covariance))
    return Densities(
        at_gate * detection_probability / false_alarm_probability,
        at_gate * detection_probability / (1 - detection_probability),
        (1 - detection_probability) / (1 - false_alarm_probability),
    )
