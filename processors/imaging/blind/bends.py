"""A bowed trail that is too faint, or too broken, to be traced round its bend is found in straight pieces."""

from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from ..fitting import SourceFit
from ..lines import Line, axes_of

_NEAR_WIDTHS = 3.0  # of the pieces to each other, and to the one curve
_UNSURE_OF_LENGTH = 0.05  # a piece ends where the trail bends away from it, which may be short of the trail's end


def with_bends_joined(streaks: list[SourceFit]) -> list[SourceFit]:
    for first, second in combinations(range(len(streaks)), 2):
        if whole := _bowed_through(streaks[first], streaks[second]):
            return with_bends_joined([whole, *(one for k, one in enumerate(streaks) if k not in (first, second))])
    return streaks


def _bowed_through(first: SourceFit, second: SourceFit) -> SourceFit | None:
    """If one ends on the other, and a curve follows both."""
    near_px = _NEAR_WIDTHS * (width_px := max(first.width_px, second.width_px))
    if min(first.distance_px(second.ends_px).min(), second.distance_px(first.ends_px).min()) > 2 * near_px:
        return None
    onward = second.middle_px - first.middle_px
    first, second = (one if axes_of(one.ends_px)[0] @ onward > 0 else one.reversed() for one in (first, second))
    chord = Line(np.array([first.ends_px[0], second.ends_px[1]]), width_px)
    if chord.length_px < max(first.length_px, second.length_px) + near_px:
        return None
    points_px = np.vstack([one.line.points_px(np.linspace(0, one.length_px, 9)) for one in (first, second)])
    curve = chord.through(*chord.coordinates_px(points_px))
    off_px = curve.coordinates_px(points_px)[1]
    if abs(curve.bow_px) < near_px or np.abs(off_px).max() > near_px:
        return None
    covariance_px2 = block_diag(first.covariance_px2[:2, :2], second.covariance_px2[2:, 2:])
    covariance_px2 += np.max(off_px**2) * np.eye(4)
    share = min(curve.length_px / (first.length_px + second.length_px), 1.0)  # what overlaps counts once
    snr, flux = float(np.hypot(first.snr, second.snr) * share**0.5), (first.flux + second.flux) * share
    whole = SourceFit(curve.ends_px, covariance_px2, snr, flux, width_px, (first.cut[0], second.cut[1]), curve.bow_px)
    return whole.with_unsure_ends(_UNSURE_OF_LENGTH * curve.length_px)
