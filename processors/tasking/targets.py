"""What a sensor may be pointed at: the catalog's tracks, and the candidates that wait in the pool."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ...schemas.settings import InitiationSettings
from ...schemas.tasking import Reason
from ..association.attributes import MAGNITUDE
from ..astro.constants import DAY_S, HOUR_S
from ..astro.elements import LONGITUDE, MEAN_MOTION, cartesian_jacobian, from_cartesian, to_cartesian
from ..catalog.predictions import predicted_gaussians
from ..catalog.tables import AMBIGUOUS, TENTATIVE, VALIDATED, Catalog, is_numbered
from ..dynamics.motion import Motion
from ..dynamics.orbits import NOT_FITTED
from ..dynamics.secular import drift_all
from ..dynamics.short_period import osculating_of
from ..initiation import hypotheses as mixture
from ..initiation.acceptance import MARGIN
from ..initiation.admissible_region import constraints_of
from ..initiation.orbit_fit import EPOCH_S
from ..initiation.pool import Arc, Candidate, Pool
from ..kernels.arrays import Array, Index
from ..sensors.detectability import SIZES, size_weights

_NEW_S, _AFTER_BURN_S = 3 * DAY_S, 2 * DAY_S  # until an orbit has settled
_OVERDUE = math.log(0.05)  # the chance of a validated track's latest misses
_MOST_CANDIDATES = 500  # the newest
_LIKELY = 0.8  # of a candidate's weight. The rest is far, and would say nothing of where to look.
_AIM_S = 2 * HOUR_S  # after its last arc: when a candidate's middle hypothesis is chosen
_LONE_DETECTION_REAL = 0.2


class Labels(NamedTuple):
    """By target."""

    ids: list[str]
    names: list[str]
    reasons: list[Reason]
    first_seen_s: Array
    last_seen_s: Array
    standard_magnitude: Array  # at 1000 km; NaN if unknown
    probability_real: Array
    sizes: Array  # by class too


class Targets(Protocol):
    labels: Labels

    def paths(self, targets: Index, time_s: Array) -> Array:
        """Osculating elements [target, time]; NaN once it has decayed."""

    def gaussians(self, targets: Index, time_s: Array) -> tuple[Array, Array]:
        """Osculating elements and their covariance, each at its own time."""


class TrackTargets:
    def __init__(self, catalog: Catalog, motion: Motion, rows: Index, now_s: float) -> None:
        self._catalog, self._motion, self._rows = catalog, motion, rows
        tracks = catalog.tracks[rows]
        readings, magnitude = tracks["attributes"][:, MAGNITUDE, :2].T.astype(float)
        self.labels = Labels(
            [catalog.ids[row] for row in rows.tolist()],
            [catalog.identities[row].name for row in rows.tolist()],
            _reasons(catalog, rows, now_s),
            tracks["first_seen_s"].copy(),
            tracks["last_seen_s"].copy(),
            np.where(readings > 0, magnitude, math.nan),
            np.ones(len(rows)),
            size_weights(tracks),
        )

    def paths(self, targets: Index, time_s: Array) -> Array:
        orbits, mixtures = self._catalog.orbits[self._rows[targets]], self._catalog.mixtures(self._rows[targets])
        return self._motion.paths(orbits, mixtures.mean[mixtures.offsets[:-1]], time_s - orbits["epoch_s"][:, None])

    def gaussians(self, targets: Index, time_s: Array) -> tuple[Array, Array]:
        return predicted_gaussians(self._catalog, self._motion, self._rows[targets], time_s)[1:]


def _reasons(catalog: Catalog, rows: Index, now_s: float) -> list[Reason]:
    tracks = catalog.tracks[rows]
    tentative, young = tracks["status"] == TENTATIVE, tracks["last_seen_s"] - tracks["first_seen_s"] < _NEW_S
    burned = (tracks["maneuvered_s"] != 0) & (now_s - tracks["maneuvered_s"] < _AFTER_BURN_S)
    overdue = (tracks["status"] == VALIDATED) & (tracks["log_miss_probability"] < _OVERDUE)
    cases = {
        "new track": ~is_numbered(tracks) & (tracks["entry_epoch_s"] == -math.inf) & (tentative | young),
        "suspected burn": burned | overdue | (catalog.orbits["problem"][rows] == NOT_FITTED),
        "doubtful identity": (tracks["ambiguity_state"] == AMBIGUOUS) | (tracks["possible_duplicate"] > 0),
        "unconfirmed entry": tentative,
    }
    return np.select(list(cases.values()), list(cases), "routine").tolist()


class _Hypotheses(NamedTuple):
    """Of one candidate, the middle one first."""

    epoch_s: float
    weight: Array
    elements: Array  # mean
    covariance: Array


class CandidateTargets:
    """Each follows its middle hypothesis, and its covariance is the others' spread about that."""

    def __init__(self, pool: Pool, settings: InitiationSettings) -> None:
        found = [
            (candidate, arcs, likely)
            for candidate, arcs in best_candidates(pool)
            if (likely := _likely_hypotheses(candidate, arcs, settings))
        ]
        self._hypotheses = [likely for _, _, likely in found]
        lone = [sum(len(arc.lines) for arc in arcs) == 1 for _, arcs, _ in found]
        self.labels = Labels(
            [f"candidate-{arcs[0].id}" for _, arcs, _ in found],
            [arcs[0].observations[0].observation_ids[0] for _, arcs, _ in found],
            ["candidate"] * len(found),
            np.array([arcs[0].time_s for _, arcs, _ in found]),
            np.array([candidate.time_s for candidate, _, _ in found]),
            np.full(len(found), math.nan),
            np.where(lone, _LONE_DETECTION_REAL, 1.0),
            np.eye(SIZES)[[-1] * len(found)],  # each was large enough to be seen
        )

    def paths(self, targets: Index, time_s: Array) -> Array:
        own = [self._hypotheses[target] for target in targets.tolist()]
        return np.array([_later(np.tile(one.elements[0], (len(time_s), 1)), time_s - one.epoch_s) for one in own])

    def gaussians(self, targets: Index, time_s: Array) -> tuple[Array, Array]:
        elements, covariance = np.empty((len(targets), 6)), np.empty((len(targets), 6, 6))
        for k, target in enumerate(targets.tolist()):
            one = self._hypotheses[target]
            elapsed_s = np.full(len(one.weight), time_s[k] - one.epoch_s)
            later = _later(one.elements, elapsed_s)
            # An admissible region is nearly flat in position and velocity, and far from flat in elements.
            jacobian, apart = cartesian_jacobian(later), to_cartesian(later) - to_cartesian(later[:1])
            carry = jacobian @ kepler_transition(elapsed_s)
            spread = carry @ one.covariance @ carry.mT + apart[:, :, None] * apart[:, None]
            to_elements = np.linalg.inv(jacobian[0])
            elements[k], covariance[k] = later[0], to_elements @ np.tensordot(one.weight, spread, 1) @ to_elements.T
        return elements, covariance


def kepler_transition(elapsed_s: Array) -> Array:
    """Of errors in the elements."""
    transition = np.tile(np.eye(6), (len(elapsed_s), 1, 1))
    transition[:, LONGITUDE, MEAN_MOTION] = elapsed_s
    return transition


def _later(mean: Array, elapsed_s: Array) -> Array:
    return osculating_of(drift_all(mean, elapsed_s))


def best_candidates(pool: Pool) -> list[tuple[Candidate, list[Arc]]]:
    """One for each arc. An arc that has a provisional track, or may be a catalog object's, is listed as that track."""
    taken, best = set[str](), []
    for one in sorted(pool.candidates.values(), key=lambda one: (-len(one.arc_ids), -one.score, one.id)):
        if (len(one.arc_ids) == 1 or one.score > MARGIN) and taken.isdisjoint(one.arc_ids):
            taken.update(one.arc_ids)
            if (arcs := pool.arcs_of(one)) and not all(arc.track_id or arc.doubtfully_associated for arc in arcs):
                best.append((one, arcs))
    return sorted(best, key=lambda pair: -pair[0].time_s)[:_MOST_CANDIDATES]


def _likely_hypotheses(candidate: Candidate, arcs: list[Arc], settings: InitiationSettings) -> _Hypotheses | None:
    found = mixture.updated(candidate.hypotheses, arcs, constraints_of(settings))
    if not len(found.states):
        return None
    weight = mixture.weights(found.hypotheses)
    epoch_s, elements = float(found.hypotheses[0, EPOCH_S]), from_cartesian(found.states)
    aim_km = to_cartesian(drift_all(elements, np.full(len(weight), candidate.time_s + _AIM_S - epoch_s)))[:, :3]
    apart_km = np.linalg.norm(aim_km[:, None] - aim_km, axis=2)
    order = np.argsort(apart_km[np.argmin(apart_km @ weight)], kind="stable")
    kept = order[np.cumsum(weight[order]) - weight[order] < _LIKELY]
    to_elements = np.linalg.inv(cartesian_jacobian(elements[kept]))
    covariance = to_elements @ found.covariances[kept] @ to_elements.mT
    return _Hypotheses(epoch_s, weight[kept] / weight[kept].sum(), elements[kept], covariance)
