"""The path of a trail over the pixels: a segment, which a lens may have bowed into a parabola."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array

_ARC_POINTS = 9
_BOW_SIGMAS = 7.0  # so many, because seeing makes a trail wander slowly


def axes_of(ends_px: Array) -> Array:
    """Unit vectors along a segment and across it."""
    turn = math.atan2(*(ends_px[-1] - ends_px[0])[::-1])
    return np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])


class Line(NamedTuple):
    """Places on it are counted along its chord, from its first end."""

    ends_px: Array  # two rows of x and y
    width_px: float  # a Gaussian's sigma
    bow_px: float = 0.0  # the sagitta: how far its middle lies across from the chord

    @property
    def length_px(self) -> float:
        return math.dist(*self.ends_px)

    def off_chord_px(self, along_px: Array) -> Array:
        share = along_px / max(self.length_px, 1.0)
        return 4 * self.bow_px * share * (1 - share)

    def points_px(self, along_px: Array) -> Array:
        return self.ends_px[0] + np.column_stack([along_px, self.off_chord_px(along_px)]) @ axes_of(self.ends_px)

    def arc_px(self) -> Array:
        """Evenly spaced points, as a template takes them."""
        return self.points_px(np.linspace(0, self.length_px, _ARC_POINTS if self.bow_px else 2))

    def coordinates_px(self, xy_px: Array) -> tuple[Array, Array]:
        """Of points: along it, and across from the curve."""
        along_px, across_px = axes_of(self.ends_px) @ (xy_px - self.ends_px[0]).T
        return along_px, across_px - self.off_chord_px(along_px)

    def part(self, start_px: float, end_px: float) -> "Line":
        """It may reach beyond the ends."""
        bow_px = self.bow_px * ((end_px - start_px) / max(self.length_px, 1.0)) ** 2
        return Line(self.points_px(np.array([start_px, end_px])), self.width_px, bow_px)

    def aside(self, across_px: float | Array) -> "Line":
        """Moved across: both ends alike, or each by its own."""
        return self._replace(ends_px=self.ends_px + np.outer(across_px, axes_of(self.ends_px)[1]))

    def through(self, along_px: Array, across_px: Array) -> "Line":
        """Refitted to points beside it. It is bowed only if that is plain from their scatter, and matters."""
        share = along_px / self.length_px
        terms = np.column_stack([1 - share, share, 4 * share * (1 - share)])
        wanted_px = across_px + self.off_chord_px(along_px)
        if len(share) > 5:
            covariance = np.linalg.inv(terms.T @ terms + 1e-9 * np.eye(3))
            fit = covariance @ terms.T @ wanted_px
            variance = np.sum((wanted_px - terms @ fit) ** 2) / (len(share) - 3) * covariance[2, 2]
            if abs(fit[2]) > max(_BOW_SIGMAS * math.sqrt(variance), 0.5 * self.width_px):
                return self.aside(fit[:2])._replace(bow_px=float(fit[2]))
        return self.aside(np.linalg.lstsq(terms[:, :2], wanted_px)[0].astype(np.float64))._replace(bow_px=0.0)

    def capsules(self, radius_px: float) -> Array:
        """That cover it, as `mask_capsules` takes them."""
        arc_px = self.arc_px()
        return np.column_stack([arc_px[:-1], arc_px[1:], np.full(len(arc_px) - 1, radius_px)])
