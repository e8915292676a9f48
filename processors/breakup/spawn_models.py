"""What a watch expects of its parent: how many pieces leave, when, and how fast."""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from scipy.special import gammaln

from ..kernels.arrays import Array, Index, Mask, rows_of
from . import explosion
from .releases import Releases

SAME_EXPLOSION_S = 3600.0  # two accounts of one may be this far apart
_SPAN_RAD, _MOST_SPANS = 0.25, 32
_MOST_RELEASES = 256
# Coverage is known for a cloud as a whole, so the part that was out of view is never written off.
_STILL_HIDDEN = 0.5


class SpawnModel(Struct, array_like=True, frozen=True):
    """An explosion, or else a deployment at a velocity in the parent's NTW axes."""

    start_s: float
    end_s: float
    expected: float
    explodes: bool = True
    delta_v_km_s: tuple[float, float, float] = (0.0, 0.0, 0.0)
    sigma_km_s: float = 0.0

    @property
    def drag_m2_kg(self) -> float:
        """How far a piece's drag may be from its parent's."""
        return 0.3 if self.explodes else 0.02

    @property
    def shares(self) -> Array:
        """Of its classes of speed."""
        return explosion.mixture_weights() if self.explodes else np.ones(1)

    def releases(self, start_s: Array, end_s: Array) -> Releases:
        """Each span's classes, in turn."""
        sigmas = np.tile(explosion.SIGMAS_KM_S if self.explodes else self.sigma_km_s, len(start_s))
        start_s, end_s = np.repeat(start_s, len(self.shares)), np.repeat(end_s, len(self.shares))
        return Releases(start_s, end_s, np.tile(self.delta_v_km_s, (len(sigmas), 1)), sigmas)

    def is_same_event(self, other: "SpawnModel") -> bool:
        slack_s = SAME_EXPLOSION_S if self.explodes and other.explodes else 0.0
        return self.start_s <= other.end_s + slack_s and other.start_s <= self.end_s + slack_s

    def share_by(self, time_s: float) -> float:
        """Of its pieces, that have left."""
        if time_s >= self.end_s or time_s <= self.start_s:
            return float(time_s >= self.end_s)
        return (time_s - self.start_s) / (self.end_s - self.start_s)

    def between(self, after_s: float, until_s: float, motion_rad_s: float) -> "Unseen":
        """The pieces that leave between two times."""
        share = self.share_by(until_s) - self.share_by(after_s)
        first_s, last_s = max(after_s, self.start_s), min(until_s, self.end_s)
        spans = min(int((last_s - first_s) * motion_rad_s / _SPAN_RAD) + 1, _MOST_SPANS) if share > 0 else 0
        edges_s = np.linspace(first_s, last_s, spans + 1)
        expected = np.tile(self.shares, spans) * self.expected * share / max(spans, 1)
        return Unseen(self.releases(edges_s[:-1], edges_s[1:]), expected, expected)

    def count(self, share: float, size: int) -> Array:
        """How many leave in a share of its span. It is negative binomial, since the number expected is a guess."""
        if share <= 0:
            return np.ones(1)
        number, odds = np.arange(size), self.expected / (1 + self.expected)
        log_terms = gammaln(number + share) - gammaln(number + 1) + number * math.log(odds)
        return np.exp(log_terms) / np.exp(log_terms).sum()


class Unseen(NamedTuple):
    """The pieces that no sensor has detected yet, as a Poisson process."""

    releases: Releases
    expected: Array
    at_first: Array

    def of(self, chosen: Index | Mask) -> "Unseen":
        return Unseen(rows_of(self.releases, chosen), self.expected[chosen], self.at_first[chosen])

    def and_also(self, more: "Unseen") -> "Unseen":
        releases = Releases(*map(np.concatenate, zip(self.releases, more.releases, strict=True)))
        both = Unseen(releases, np.append(self.expected, more.expected), np.append(self.at_first, more.at_first))
        return both.of(np.sort(np.argsort(-both.expected, kind="stable")[:_MOST_RELEASES]))

    def looked_for(self, coverage: Array, detection_probability: float) -> "Unseen":
        hidden = np.minimum(self.expected, _STILL_HIDDEN * self.at_first * (1 - coverage))
        return self._replace(expected=np.maximum(self.expected * (1 - detection_probability * coverage), hidden))
