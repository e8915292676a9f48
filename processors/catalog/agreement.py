"""Whether a new entry would only blur an orbit that has been fitted to our own observations."""

import numpy as np

from ...schemas.settings import OrbitSettings
from ..astro.constants import DAY_S
from ..astro.elements import DRAG, LONGITUDE
from ..dynamics.motion import Motion
from ..dynamics.orbits import NO_PROBLEM, Model
from ..dynamics.short_period import mean_of
from ..estimation.mixtures import Mixtures
from ..kernels.arrays import Array, Index, Mask, Records, sum_by
from ..kernels.linalg import squares
from .tables import VALIDATED, Catalog

_GATE = 22.46  # chi-square of six degrees of freedom, at 0.999
_RARE_WEIGHT = 0.1  # an entry's rarer components are wide enough to hide a maneuver or a neighbour


def outdoes_entries(
    catalog: Catalog, motion: Motion, rows: Index, orbits: Records, mixtures: Mixtures, settings: OrbitSettings
) -> Mask:
    """For each track: at the later of the two epochs it agrees with its entry, and is better known along the track."""
    own, better = catalog.orbits[rows], np.zeros(len(rows), bool)
    fitted = (own["model"] == Model.NUMERICAL) & (own["problem"] == NO_PROBLEM)
    fitted &= (catalog.tracks["status"][rows] == VALIDATED) & [bool(catalog.logs[row]) for row in rows.tolist()]
    chosen = np.flatnonzero(fitted & (np.abs(orbits["epoch_s"] - own["epoch_s"]) < settings.max_gap_days * DAY_S))
    if not len(chosen):
        return better
    time_s = np.maximum(own["epoch_s"], orbits["epoch_s"])[chosen]
    ours, theirs = catalog.mixtures(rows[chosen]), mixtures.of(chosen)
    first, usual = ours.offsets[:-1], np.flatnonzero(theirs.weight > _RARE_WEIGHT)
    track = theirs.owner[usual]
    mean, covariance = _at(motion, own[chosen], ours.mean[first], ours.root[first], time_s)
    stated, doubt = _at(motion, orbits[chosen[track]], theirs.mean[usual], theirs.root[usual], time_s[track])

    apart = stated - mean[track]
    apart[:, LONGITUDE] = (apart[:, LONGITUDE] + np.pi) % (2 * np.pi) - np.pi
    chi2 = (apart * np.linalg.solve(covariance[track] + doubt, apart[:, :, None])[:, :, 0]).sum(axis=1)
    sharper = covariance[track, LONGITUDE, LONGITUDE] < doubt[:, LONGITUDE, LONGITUDE]
    better[chosen] = (sum_by(track, 1.0 * (chi2 < _GATE), len(chosen)) > 0) & (
        sum_by(track, 1.0 * ~sharper, len(chosen)) == 0
    )
    return better


def _at(motion: Motion, orbits: Records, mean: Array, root: Array, time_s: Array) -> tuple[Array, Array]:
    """Mean elements, and their covariance."""
    moved = motion.advance(orbits, mean, root, time_s)
    covariance = squares(moved.propagated_root) + moved.noise
    return mean_of(motion.elements(orbits, moved.mean, time_s, time_s)), covariance[:, :DRAG, :DRAG]
