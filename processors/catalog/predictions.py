"""What a track foretells, for other programs: an ephemeris, and an element set that follows it."""

import math

import numpy as np

from ...schemas import MeanElements
from ..astro.constants import DAY_S
from ..astro.elements import MOTION, from_cartesian, from_classical, to_cartesian, to_classical
from ..astro.timescales import to_datetime
from ..dynamics.element_sets import BSTAR, fit_sets, sgp4_gcrf
from ..dynamics.motion import Model, Motion
from ..estimation.reference import fitted_sets
from ..kernels.arrays import Array, Index
from .entries import elements_of_set
from .tables import Catalog

_FIT_POINTS = 40
_STEPS = np.array([1e-11, 1e-7, 1e-7, 1e-7, 1e-7, 1e-7, 1e-6])  # for slopes: the six elements, and B*
_BSTAR_SIGMA, _FIT_SIGMA_KM = 1e-3, 0.3  # so that B* stays near zero where there is no air to measure it by


def ephemeris(catalog: Catalog, motion: Motion, row: int, elapsed_s: Array) -> Array:
    """The heaviest component's position and velocity in GCRF, at times since its epoch. NaN once it has decayed."""
    orbits, mixture = catalog.orbits[row : row + 1], catalog.mixtures(np.array([row]))
    return to_cartesian(motion.path(orbits, mixture.mean[0], elapsed_s))


def element_sets(catalog: Catalog, motion: Motion, rows: Index) -> list[MeanElements | None]:
    """None for a track that SGP4 cannot follow. One that has not moved since its entry gives that entry back."""
    orbits, mixtures = catalog.orbits[rows], catalog.mixtures(rows)
    states = mixtures.mean[mixtures.offsets[:-1]]
    sets, epoch_s = orbits["reference"].copy(), orbits["reference_epoch_s"].copy()
    corrected = np.flatnonzero((orbits["model"] == Model.SGP4) & states.any(axis=1))
    if len(corrected):
        sets[corrected] = fitted_sets(motion, orbits[corrected], states[corrected])[0]
        epoch_s[corrected] = orbits["epoch_s"][corrected]
    for index in np.flatnonzero(orbits["model"] != Model.SGP4).tolist():
        epoch_s[index] = orbits["epoch_s"][index]
        elapsed_s = np.linspace(0, max(DAY_S, math.tau / states[index, MOTION]), _FIT_POINTS)
        sets[index] = _fitted(ephemeris(catalog, motion, int(rows[index]), elapsed_s), epoch_s[index], elapsed_s)
    return [
        elements_of_set(one, to_datetime(time_s)) if np.isfinite(one).all() else None
        for one, time_s in zip(sets, epoch_s.tolist(), strict=True)
    ]


def _fitted(states: Array, epoch_s: float, elapsed_s: Array) -> Array:
    """Least squares over the positions, from the set that has the first state."""
    alive = np.isfinite(states[:, 0])
    states, elapsed_s, start_s = states[alive], elapsed_s[alive], np.array([epoch_s])
    best = fit_sets(from_cartesian(states[:1]), start_s, np.zeros(1))[0] if alive[0] else np.full(7, math.nan)
    guess = np.append(from_classical(best[None, :BSTAR])[0], 0.0)
    for _ in range(4):
        trials = guess + np.vstack([np.zeros(7), np.diag(_STEPS)])
        sets = np.column_stack([to_classical(trials[:, :BSTAR]), trials[:, BSTAR]])
        times_s = np.tile(epoch_s + elapsed_s, len(sets))
        positions = sgp4_gcrf(np.repeat(sets, len(elapsed_s), axis=0), np.full(len(times_s), epoch_s), times_s)[:, :3]
        errors = np.column_stack(
            [
                (positions.reshape(len(sets), -1) - states[:, :3].ravel()) / _FIT_SIGMA_KM,
                trials[:, BSTAR] / _BSTAR_SIGMA,
            ]
        )
        if not np.isfinite(errors).all():
            break
        best = sets[0]
        guess = guess - _STEPS * np.linalg.lstsq((errors[1:] - errors[0]).T, errors[0])[0]
    return best
