"""What a track foretells, for other programs: its state at a time, an ephemeris, and an element set that follows it."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ...schemas import Frame, MeanElements, Pointing, PredictedState, Sensor
from ..astro.constants import DAY_S
from ..astro.elements import MEAN_MOTION, THRUST, cartesian_jacobian, to_cartesian
from ..astro.timescales import to_datetime, to_seconds
from ..dynamics.element_set_fit import fitted_sets
from ..dynamics.element_sets import SET_SIZE
from ..dynamics.forces import sunlit_margin_km
from ..dynamics.maneuvers import maneuver_chances
from ..dynamics.motion import Motion
from ..dynamics.orbits import Model
from ..kernels.arrays import Array, Index, offsets_of, sum_by
from ..kernels.linalg import roots_of, squares
from ..sensors import measurement as m
from ..sensors.coverage import sun_direction
from .entries import elements_of_set
from .states import stated_covariance
from .tables import Catalog

_LIKELY = 0.9  # of a mixture's weight. The rest is far, and would make its covariance say nothing of where to look.
_FIT_SPAN_S, _FIT_REVOLUTIONS, _FIT_POINTS = 3 * DAY_S, 3, 72
_AT_ONCE = 500


class ElementSetFit(NamedTuple):
    elements: MeanElements | None  # None if SGP4 refuses the orbit
    error_km: float  # the largest, over the span that was fitted


def predicted_gaussians(catalog: Catalog, motion: Motion, rows: Index, time_s: Array) -> tuple[Array, Array, Array]:
    """Each at its own time: the filter's state, its osculating elements, and their covariance."""
    orbits, stored = catalog.orbits[rows], catalog.mixtures(rows)
    before = np.cumsum(stored.weight) - stored.weight
    kept = np.flatnonzero(before - before[stored.offsets[:-1]][stored.owner] < _LIKELY)
    likely = stored.regrouped(offsets_of(np.bincount(stored.owner[kept])), kept)
    moved = motion.advance(orbits.take(likely.owner), likely.mean, likely.root, time_s[likely.owner])
    likely = likely._replace(
        weight=likely.weight / sum_by(likely.owner, likely.weight, len(rows))[likely.owner],
        mean=moved.mean,
        root=roots_of(squares(moved.propagated_root) + moved.noise),
    )
    mean = likely.mean[likely.offsets[:-1]]
    return mean, motion.elements(orbits, mean, time_s, time_s), stated_covariance(orbits, likely)


def predicted_states(
    catalog: Catalog, motion: Motion, rows: Index, time: datetime, sensor: Sensor | None = None
) -> list[PredictedState]:
    """A track that cannot be predicted, having re-entered by then say, is left out."""
    rows, time_s = rows[~motion.cartesian(catalog.orbits[rows])], to_seconds(time)
    if not len(rows):
        return []
    orbits = catalog.orbits[rows]
    mean, elements, covariance = predicted_gaussians(catalog, motion, rows, np.full(len(rows), time_s))
    found = np.flatnonzero(np.isfinite(elements).all(axis=1) & (elements[:, MEAN_MOTION] > 0))
    states, jacobian = to_cartesian(elements[found]), cartesian_jacobian(elements[found])
    covariance = jacobian @ covariance[found] @ jacobian.transpose(0, 2, 1)
    # A long ellipse is curved. Its ends fall towards the Earth by half the square of their distance over the radius.
    variance, square_km2 = np.trace(covariance[:, :3, :3], axis1=1, axis2=2), (states[:, :3] ** 2).sum(axis=1)
    covariance[:, :3, :3] += squares(states[:, :3, None]) * (0.75 * (variance / square_km2) ** 2)[:, None, None]
    gaps = zip((time_s - orbits["epoch_s"])[found].tolist(), mean[found, THRUST].tolist(), strict=True)
    maneuver = np.round([sum(maneuver_chances(*gap)) for gap in gaps], 4)
    pointings = _pointings(sensor, time, states, covariance) if sensor else [None] * len(found)
    columns = rows[found].tolist(), states.tolist(), covariance.tolist(), maneuver.tolist(), pointings
    return [
        PredictedState(catalog.ids[row], time, state[:3], state[3:], matrix, chance, pointing)
        for row, state, matrix, chance, pointing in zip(*columns, strict=True)
    ]


def _pointings(sensor: Sensor, time: datetime, states: Array, covariance: Array) -> list[Pointing]:
    frame, to_sun = Frame(frame_id="", sensor_id="", time=time, observations=[]), sun_direction(to_seconds(time))
    site_row = m.observer_table(sensor, frame, np.array([to_seconds(time)]))[0]
    values = m.measure_all(states, site_row)
    values[:, : m.RANGE] = np.degrees(values[:, : m.RANGE])
    values[:, [m.RA, m.AZ]] %= 360
    line = (states[:, :3] - site_row[:3]) / values[:, m.RANGE, None]
    along_km2 = np.einsum("ni,nij,nj->n", line, covariance[:, :3, :3], line)
    across_km = np.sqrt(np.abs(np.trace(covariance[:, :3, :3], axis1=1, axis2=2) - along_km2))
    columns = np.column_stack([values[:, : m.POSITION], np.degrees(across_km / values[:, m.RANGE]), np.sqrt(along_km2)])
    lit = [sunlit_margin_km((x, y, z), to_sun) > 0 for x, y, z in states[:, :3].tolist()]
    return [Pointing(*[*numbers, bool(one)]) for numbers, one in zip(columns.round(7).tolist(), lit, strict=True)]


def ephemeris(catalog: Catalog, motion: Motion, row: int, elapsed_s: Array) -> Array:
    """The heaviest component's position and velocity in GCRF, at times since its epoch. NaN once it has decayed."""
    orbits, mixture = catalog.orbits[row : row + 1], catalog.mixtures(np.array([row]))
    return to_cartesian(motion.paths(orbits, mixture.mean[:1], elapsed_s[None])[0])


def element_sets(catalog: Catalog, motion: Motion, rows: Index) -> list[ElementSetFit]:
    """Fitted to the days ahead. A track that has not moved since its entry gives that entry back."""
    orbits, mixtures = catalog.orbits[rows], catalog.mixtures(rows)
    states, error_km = mixtures.mean[mixtures.offsets[:-1]], np.zeros(len(rows))
    sets, epoch_s = orbits["reference"][:, :SET_SIZE].copy(), orbits["reference_epoch_s"].copy()
    moved = np.flatnonzero((orbits["model"] != Model.SGP4) | states.any(axis=1))
    for first in range(0, len(moved), _AT_ONCE):
        own = orbits[some := moved[first : first + _AT_ONCE]]
        span_s = np.maximum(_FIT_SPAN_S, _FIT_REVOLUTIONS * math.tau / own["reference_elements"][:, MEAN_MOTION])
        span_s = np.where(
            own["reentry_s"] > own["epoch_s"], np.minimum((own["reentry_s"] - own["epoch_s"]) / 2, span_s), span_s
        )
        # Unevenly, so that the points do not fall in step with the orbit, and closer near the epoch.
        elapsed_s, epoch_s[some] = np.outer(span_s, np.linspace(0, 1, _FIT_POINTS) ** 1.5), own["epoch_s"]
        path = motion.paths(own, states[some], elapsed_s)
        sets[some], errors_km = fitted_sets(path, epoch_s[some], elapsed_s, own["reference_decay_rad_s2"])
        error_km[some] = errors_km.max(axis=1)
    return [
        ElementSetFit(elements_of_set(one, to_datetime(time_s)) if np.isfinite(one).all() else None, worst_km)
        for one, time_s, worst_km in zip(sets, epoch_s.tolist(), error_km.tolist(), strict=True)
    ]
