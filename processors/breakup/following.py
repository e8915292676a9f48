"""One scan of a watch. Its candidates' rows are the parent, the pieces not yet detected, and then its table.

The parent's orbit is the catalog's. It joins each scan afresh, to claim its return and to share its error with its
new offspring, and is then marginalised out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas import Settings
from ..association.clusters import AssociationGraph, bounded
from ..association.marginals import marginals_of
from ..astro.constants import DAY_S
from ..astro.elements import MEAN_MOTION
from ..dynamics.motion import Motion
from ..dynamics.orbits import Model
from ..dynamics.short_period import mean_of
from ..estimation.mixtures import Mixtures, reduced
from ..estimation.prediction import Prediction, predict
from ..estimation.reference import renew_references
from ..kernels.arrays import Array, Index, Mask, best_in_group, pick_groups, rows_of, sum_by
from ..kernels.linalg import squares
from ..sensors.geometry import POINT
from . import cphd, glmb
from .candidates import (
    MISSED,
    AtEpoch,
    Candidates,
    LocalHypotheses,
    gaussians_from,
    local_hypotheses_of,
    whitened_posteriors,
)
from .census import Census, census_of, near_field
from .hypotheses import certain
from .orbit_candidates import PredictedRows, ScanConditions, candidates_of, offspring, survivors, together
from .relative_motion import formation_prior
from .releases import offsets_at
from .watch import NO_TRACKLET, REMEMBERED_TRACKLETS, Pieces, TrackletId, Watch

PARENT, UNDETECTED, FIRST_PIECE = range(3)
_LIFETIME_S = 2 * DAY_S  # of a row of the table, which may be no object at all
_PARENT_PRESENT = 0.999
_COMPONENTS = 4
_SPARE_ROWS = 300  # in the table, over two for each piece
_IN_VIEW = 0.05  # pieces expected near a scan's field, for it to be worth a prediction
_SURE = 0.99
_PARENTS_SHARE = 0.05
_LEAST_INTENSITY = 1e-3


class GatedWatch(NamedTuple):
    """A watch's rows, predicted to a scan and gated."""

    parent: Array  # its mean elements
    predicted: PredictedRows
    candidates: Candidates
    expected: Array  # by row
    survival: float
    as_formation: bool

    def log_ratio(self) -> Array:
        """By tracklet, the pieces' density over the clutter's. The parent's own return is left to the parent."""
        outcomes, count = local_hypotheses_of(self.candidates), self.candidates.measurements
        term = self.expected[outcomes.row] * np.exp(np.minimum(outcomes.log_likelihood, 600.0))
        seen, parents = outcomes.measurement != MISSED, outcomes.row == PARENT
        ratio, own = (sum_by(outcomes.measurement[k], term[k], count) for k in (seen & ~parents, seen & parents))
        if own.any() and own.max() > _PARENTS_SHARE * ratio[own.argmax()]:
            ratio[own.argmax()] = 0.0
        with np.errstate(divide="ignore"):
            return np.log(ratio)


def in_view(watch: Watch, census: Census, conditions: ScanConditions) -> bool:
    """A cheap test of whether a scan could say anything of the watch."""
    orbits = watch.pieces.orbits
    near = near_field(conditions, orbits["reference_elements"].copy(), orbits["reference_epoch_s"].copy())
    return watch.expected_pieces * census.share_near(conditions) + watch.pieces.weight[near].sum() > _IN_VIEW


def gated(
    watch: Watch, census: Census, parent: Prediction, conditions: ScanConditions, motion: Motion, settings: Settings
) -> GatedWatch:
    time_s, model, parents = conditions.scan.time_s, watch.model, survivors(parent)
    # A parent that has re-entered leaves the pieces in hand to be followed, and no more to be found.
    present = len(parent.owner) > 0
    elements = mean_of(parent.elements[:1])[0] if present else np.full(6, math.nan)
    numerical = bool((parent.orbits["model"] == Model.NUMERICAL).any())
    ranging = conditions.scan.has_coverage and bool((conditions.geometry.kind == POINT).all())
    if as_formation := present and model.in_formation and ranging and not len(watch.pieces.weight):
        offsets = formation_prior(model, elements, time_s, numerical=numerical)
        undetected = np.array([1.0 if watch.settled else model.expected])
    else:
        releases, shares = model.released_by(time_s if present else -math.inf, elements[MEAN_MOTION])
        offsets = offsets_at(elements, time_s, releases, model.drag_m2_kg, numerical=numerical)
        undetected = watch.expected_pieces * shares * census.undetected_of(releases, len(model.shares))
    weights = undetected / max(undetected.sum(), 1e-300)
    parts, pieces = [parents, offspring(motion, parents, np.zeros(1, np.int64), offsets, weights, time_s)], None
    if len(watch.pieces.weight):
        pieces = predict(motion, watch.pieces.orbits, watch.pieces.mixtures, time_s, settings.orbits)
        parts.append(survivors(pieces))
    candidates = candidates_of(motion, predicted := together(parts), conditions)
    if pieces is not None and (pieces.orbits["epoch_s"] > time_s).any():
        candidates = candidates._replace(at_epoch=_at_epoch(predicted.mixtures, pieces))

    survival = math.exp(-max(time_s - watch.epoch_s, 0.0) / _LIFETIME_S) if watch.epoch_s > -math.inf else 1.0
    expected = np.concatenate([[_PARENT_PRESENT, undetected.sum()], survival * watch.pieces.weight])
    return GatedWatch(elements, predicted, candidates, expected, survival, as_formation)


def _at_epoch(predicted: Mixtures, pieces: Prediction) -> AtEpoch:
    """The rows that are newer than the scan are updated at their own epochs, through the smoother's gain."""
    at_epoch = AtEpoch(predicted.mean.copy(), predicted.root.copy(), np.zeros(predicted.root.shape))
    late = np.flatnonzero(pieces.orbits["epoch_s"] > pieces.time_s)
    coupling = np.linalg.solve(pieces.mixtures.root[late], pieces.propagated_root[late]).transpose(0, 2, 1)
    component, gain = predicted.offsets[FIRST_PIECE] + late, pieces.start_root[late] @ coupling
    at_epoch.mean[component], at_epoch.gain[component] = pieces.start_mean[late], gain
    at_epoch.independent_covariance[component] = squares(pieces.start_root[late]) - squares(gain)
    return at_epoch


def updated(
    watch: Watch,
    seen: GatedWatch,
    offered: Mask,
    tracklet_id: Callable[[int], TrackletId],
    conditions: ScanConditions,
    motion: Motion,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Watch, Array]:
    """With the tracklets `offered`. Also returns the chance that each tracklet is a piece's."""
    updates, time_s, old, model = seen.candidates.updates, conditions.scan.time_s, watch.pieces, watch.model
    candidates = seen.candidates._replace(updates=rows_of(updates, offered[updates.measurement]))
    outcomes = local_hypotheses_of(candidates)

    # 1. The CPHD counts the pieces, whichever filter follows them. Only the parent spawns, if it existed (Eq. 4.4).
    leaving, size = model.share_by(time_s) - model.share_by(watch.epoch_s), len(watch.count)
    spawned = cphd.offspring_of_one(watch.parent_probability, model.count(leaving, size))
    count = cphd.predicted_cardinality(watch.count, seen.survival, born=spawned)
    # The count may be sure that nothing is left, and be wrong.
    count += 1e-6 * model.count(1.0, size)
    counted = cphd.update(count / count.sum(), seen.expected, outcomes)

    # 2. The new table.
    most_rows = _SPARE_ROWS + 2 * min(int(counted.cardinality.argmax()), settings.spawning.max_pieces)
    if settings.spawning.filter == "cphd":
        posterior, weight = _heaviest(candidates, outcomes, counted.weight, most_rows)
    else:
        caps = glmb.Truncation(
            settings.spawning.max_hypotheses, most_rows, _COMPONENTS, sampler=settings.spawning.sampler
        )
        posterior = glmb.update(watch.hypotheses, candidates, _roles(seen), caps, rng)
        weight = posterior.hypotheses.existence(len(posterior.row))
    hypotheses, mixtures, row, tracklet = posterior
    orbits = seen.predicted.orbits[seen.predicted.mixtures.offsets[row]]
    orbits["epoch_s"] = np.where(row >= FIRST_PIECE, np.maximum(orbits["epoch_s"], time_s), time_s)

    # 3. What each row has been given.
    hit, first_number = tracklet != MISSED, max(watch.tracklets, default=-1) + 1
    history = np.vstack([np.full((FIRST_PIECE, REMEMBERED_TRACKLETS), NO_TRACKLET), old.history])[row]
    history[hit] = np.column_stack([first_number + tracklet[hit], history[hit, :-1]])
    uncontested = np.append(np.zeros(FIRST_PIECE, np.int64), old.uncontested)[row]
    likely = np.setdiff1d(row[hypotheses.tracks_of(0)], UNDETECTED)
    sure = _uncontested(outcomes, likely, seen, len(offered), settings)
    uncontested[hit] = (uncontested[hit] + 1) * (sure[tracklet[hit]] & (row[hit] >= FIRST_PIECE))
    tracklets = watch.tracklets | {first_number + k: tracklet_id(k) for k in np.unique(tracklet[hit]).tolist()}

    census = watch.census
    if watch.epoch_s < model.end_s and np.isfinite(seen.parent).all():  # the parent may have moved since the draw
        census = census_of(model, seen.parent, time_s, census)
    after = replace(
        watch,
        epoch_s=max(watch.epoch_s, time_s),
        census=census and census.after(conditions),
        count=counted.cardinality,
        pieces=Pieces(weight, orbits, mixtures, history, uncontested),
        hypotheses=hypotheses,
        tracklets=tracklets,
    ).without(row == PARENT)
    renew_references(motion, after.pieces.orbits, after.pieces.mixtures)
    return after, sum_by(tracklet[hit], (weight * (row != PARENT))[hit], len(offered))


def _roles(seen: GatedWatch) -> glmb.Roles:
    row = np.arange(len(seen.expected))
    piece, poisson = row >= FIRST_PIECE, row == UNDETECTED
    existence = np.where(piece, min(seen.survival, 1 - 1e-6), seen.expected)
    tempered = np.where(poisson, existence, np.minimum(existence, 0.99))
    needs, family = np.where(piece, row - FIRST_PIECE, glmb.NONE), np.where(piece, glmb.NONE, 0)
    return glmb.Roles(needs, family, existence, tempered, poisson)


def _heaviest(
    candidates: Candidates, outcomes: LocalHypotheses, intensity: Array, most: int
) -> tuple[glmb.Posterior, Array]:
    """The CPHD's table: a row for each miss, and one for each tracklet, whose heaviest outcome stands for all."""
    missed, measurements = outcomes.measurement == MISSED, candidates.measurements
    group = np.where(missed, measurements + outcomes.row, outcomes.measurement)
    groups = measurements + len(candidates.mixtures.sizes)
    weight = sum_by(group, np.where(missed & (outcomes.row == UNDETECTED), 0.0, intensity), groups)
    kept = np.argsort(-weight, kind="stable")[: min(np.count_nonzero(weight > _LEAST_INTENSITY), most)]
    outcome = best_in_group(group, intensity, groups)[kept]
    offsets, term = pick_groups(outcomes.offsets, outcome)
    gaussians = gaussians_from(
        candidates, outcomes.component[term], *whitened_posteriors(candidates, outcomes.fit[term])
    )
    mixtures = reduced(Mixtures(offsets, outcomes.share[term], *gaussians), _COMPONENTS)
    likely = certain(int(np.count_nonzero(weight[kept] > 0.5)))
    return glmb.Posterior(likely, mixtures, outcomes.row[outcome], outcomes.measurement[outcome]), weight[kept]


def _uncontested(outcomes: LocalHypotheses, rows: Index, seen: GatedWatch, tracklets: int, settings: Settings) -> Mask:
    """The tracklets that surely belong to one of these rows. A few hypotheses of many pieces cannot tell."""
    missed, likelihood = outcomes.measurement == MISSED, np.exp(np.minimum(outcomes.log_likelihood, 600.0))
    new, edges = ~missed & (outcomes.row == UNDETECTED), ~missed & np.isin(outcomes.row, rows)
    if_new = 1 + seen.expected[UNDETECTED] * sum_by(outcomes.measurement[new], likelihood[new], tracklets)
    if_missed = max(1 - seen.survival, 1e-6) + sum_by(outcomes.row[missed], likelihood[missed], len(seen.expected))
    row, tracklet = outcomes.row[edges], outcomes.measurement[edges]
    log_ratio = outcomes.log_likelihood[edges] - np.log(if_new[tracklet] * if_missed[row])
    graph = bounded(AssociationGraph(row, tracklet, log_ratio, len(seen.expected), tracklets))
    probability = marginals_of(graph, replace(settings.association, method="bp")).probability
    return np.isin(np.arange(tracklets), tracklet[probability > _SURE])
