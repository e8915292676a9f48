"""What a watch expects of its parent: how many pieces leave, when, and how fast."""

import math

import numpy as np
from msgspec import Struct
from scipy.special import gammaln

from ..kernels.arrays import Array
from . import fragmentation
from .releases import Releases

SAME_BREAKUP_S = 3600.0  # two accounts of one may be this far apart
_SPAN_RAD, _MOST_SPANS = 0.25, 32
_FASTEST_FORMATION_KM_S = 0.02


class SpawnModel(Struct, array_like=True, frozen=True):
    """A break-up, which is an explosion or a collision; or else a deployment at a velocity in the parent's NTW axes."""

    start_s: float
    end_s: float
    expected: float
    breaks_up: bool = True
    delta_v_km_s: tuple[float, float, float] = (0.0, 0.0, 0.0)
    sigma_km_s: float = 0.0
    collided_with: str | None = None

    @property
    def drag_m2_kg(self) -> float:
        """How far a piece's drag may be from its parent's."""
        return 0.3 if self.breaks_up else 0.02

    @property
    def shares(self) -> Array:
        """Of its classes of speed."""
        return fragmentation.mixture_weights(collision=bool(self.collided_with)) if self.breaks_up else np.ones(1)

    @property
    def in_formation(self) -> bool:
        """Whether its pieces stay close together for hours."""
        return not self.breaks_up and math.hypot(*self.delta_v_km_s, self.sigma_km_s) < _FASTEST_FORMATION_KM_S

    def releases(self, start_s: Array, end_s: Array) -> Releases:
        """Each span's classes, in turn."""
        sigmas = np.tile(fragmentation.SIGMAS_KM_S if self.breaks_up else self.sigma_km_s, len(start_s))
        start_s, end_s = np.repeat(start_s, len(self.shares)), np.repeat(end_s, len(self.shares))
        return Releases(start_s, end_s, np.tile(self.delta_v_km_s, (len(sigmas), 1)), sigmas)

    def is_same_event(self, other: "SpawnModel") -> bool:
        slack_s = SAME_BREAKUP_S if self.breaks_up and other.breaks_up else 0.0
        return self.start_s <= other.end_s + slack_s and other.start_s <= self.end_s + slack_s

    def share_by(self, time_s: float) -> float:
        """Of its pieces, that have left."""
        if time_s >= self.end_s or time_s <= self.start_s:
            return float(time_s >= self.end_s)
        return (time_s - self.start_s) / (self.end_s - self.start_s)

    def released_by(self, time_s: float, motion_rad_s: float) -> tuple[Releases, Array]:
        """Those up to a time, and each one's share of all the pieces."""
        share, last_s = self.share_by(time_s), min(time_s, self.end_s)
        spans = min(int((last_s - self.start_s) * motion_rad_s / _SPAN_RAD) + 1, _MOST_SPANS) if share > 0 else 0
        edges_s = np.linspace(self.start_s, last_s, spans + 1)
        return self.releases(edges_s[:-1], edges_s[1:]), np.tile(self.shares, spans) * share / max(spans, 1)

    def count(self, share: float, size: int) -> Array:
        """How many leave in a share of its span. It is negative binomial, since the number expected is a guess."""
        if share <= 0:
            return np.ones(1)
        number, odds = np.arange(size), self.expected / (1 + self.expected)
        log_terms = gammaln(number + share) - gammaln(number + 1) + number * math.log(odds)
        return np.exp(log_terms) / np.exp(log_terms).sum()
