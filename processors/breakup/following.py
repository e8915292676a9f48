"""One scan of a watch. Its candidates' rows are the parent, the pieces not yet seen, and then its table.

The parent's orbit is the catalog's. It joins each scan afresh, to claim its return and to share its error with its
new offspring, and is then marginalised out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas import Settings
from ..association.clusters import AssociationGraph, bounded
from ..association.marginals import marginals_of
from ..astro.elements import MOTION
from ..dynamics.motion import Motion
from ..dynamics.orbits import Model
from ..dynamics.short_period import mean_of
from ..estimation.mixtures import Mixtures, reduced
from ..estimation.prediction import Prediction, predict
from ..estimation.reference import renew_references
from ..kernels.arrays import Array, Index, Mask, best_in_group, pick_groups, rows_of, sum_by
from . import cphd, glmb
from .candidates import MISSED, Candidates, Outcomes, gaussians_from, outcomes_of, whitened_posteriors
from .hypotheses import certain
from .releases import offsets_at
from .scene import Predicted, ScanConditions, candidates_of, offspring, survivors, together
from .spawn_models import Unseen
from .watch import NO_SIGHTING, REMEMBERED_SIGHTINGS, Pieces, Sighting, Watch

PARENT, UNSEEN, FIRST_PIECE = range(3)
_SURVIVAL = 0.999
_COMPONENTS = 4
_SPARE_ROWS = 300  # in the table, over two for each piece
_IN_VIEW = 0.02  # detections expected
_SURE = 0.99
_PARENTS_SHARE = 0.05
_LEAST_INTENSITY = 1e-3


class Look(NamedTuple):
    unseen: Unseen
    released: Mask  # which of those had left by the time of the scan
    predicted: Predicted
    candidates: Candidates
    expected: Array  # by row

    def log_ratio(self) -> Array:
        """By tracklet, the pieces' density over the clutter's. The parent's own return is left to the parent."""
        outcomes, count = outcomes_of(self.candidates), self.candidates.measurements
        term = self.expected[outcomes.row] * np.exp(np.minimum(outcomes.log_likelihood, 600.0))
        seen, parents = outcomes.measurement != MISSED, outcomes.row == PARENT
        ratio, own = (sum_by(outcomes.measurement[k], term[k], count) for k in (seen & ~parents, seen & parents))
        if own.any() and own.max() > _PARENTS_SHARE * ratio[own.argmax()]:
            ratio[own.argmax()] = 0.0
        with np.errstate(divide="ignore"):
            return np.log(ratio)


def look(watch: Watch, parent: Prediction, view: ScanConditions, motion: Motion, settings: Settings) -> Look | None:
    """None if the scan says nothing of the watch."""
    time_s, model, unseen, parents = view.scan.time_s, watch.model, watch.unseen, survivors(parent)
    present = len(parent.owner) > 0
    elements = mean_of(parent.elements[:1])[0] if present else np.ones(6)
    if present and watch.released_s < min(time_s, model.end_s):
        unseen = unseen.and_also(model.between(watch.released_s, time_s, elements[MOTION]))
    released = (unseen.releases.start_s <= time_s) & present
    out, numerical = unseen.of(released), bool((parent.orbits["model"] == Model.NUMERICAL).any())
    offsets = offsets_at(elements, time_s, out.releases, model.drag_m2_kg, numerical=numerical)
    shares = out.expected / max(out.expected.sum(), 1e-300)
    parts = [parents, offspring(motion, parents, np.zeros(1, np.int64), offsets, shares, time_s)]
    if len(watch.pieces.weight):
        parts.append(survivors(predict(motion, watch.pieces.orbits, watch.pieces.mixtures, time_s, settings.orbits)))
    predicted = together(parts)
    candidates = candidates_of(motion, predicted, view)

    expected = np.concatenate([[_SURVIVAL, out.expected.sum()], _SURVIVAL * watch.pieces.weight])
    row = predicted.mixtures.owner
    detections = (expected[row] * predicted.mixtures.weight * candidates.detection)[row != PARENT].sum()
    telling = detections > _IN_VIEW or (row[candidates.fits.component] != PARENT).any()
    return Look(unseen, released, predicted, candidates, expected) if telling else None


def updated(
    watch: Watch,
    seen: Look,
    offered: Mask,
    sighting_of: Callable[[int], Sighting],
    view: ScanConditions,
    motion: Motion,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Watch, Array]:
    """With the tracklets `offered`. Also returns the chance that each tracklet is a piece's."""
    fits, time_s, old = seen.candidates.fits, view.scan.time_s, watch.pieces
    candidates = seen.candidates._replace(fits=rows_of(fits, offered[fits.measurement]))
    outcomes = outcomes_of(candidates)

    # 1. The CPHD counts the pieces, whichever filter follows them.
    leaving = watch.model.share_by(time_s) - watch.model.share_by(watch.released_s)
    count = cphd.predicted_cardinality(watch.count, _SURVIVAL, born=watch.model.count(leaving, len(watch.count)))
    # The count may be sure that nothing is left, and be wrong.
    count += 1e-6 * watch.model.count(1.0, len(count))
    counted = cphd.update(count / count.sum(), seen.expected, outcomes)

    # 2. The new table.
    most_rows = _SPARE_ROWS + 2 * min(int(counted.cardinality.argmax()), settings.spawning.max_pieces)
    if settings.spawning.filter == "cphd":
        posterior, weight = _heaviest(candidates, outcomes, counted.weight, most_rows)
    else:
        caps = glmb.Truncation(
            settings.spawning.max_hypotheses, most_rows, _COMPONENTS, sampler=settings.spawning.sampler
        )
        posterior = glmb.update(watch.hypotheses, candidates, _roles(seen.expected), caps, rng)
        weight = posterior.hypotheses.existence(len(posterior.row))
    hypotheses, mixtures, row, tracklet = posterior
    orbits = seen.predicted.orbits[seen.predicted.mixtures.offsets[row]]
    orbits["epoch_s"] = time_s

    # 3. What each row has been given.
    hit, first_number = tracklet != MISSED, max(watch.sightings, default=-1) + 1
    history = np.vstack([np.full((FIRST_PIECE, REMEMBERED_SIGHTINGS), NO_SIGHTING), old.history])[row]
    history[hit] = np.column_stack([first_number + tracklet[hit], history[hit, :-1]])
    clear = np.append(np.zeros(FIRST_PIECE, np.int64), old.clear)[row]
    sure = _uncontested(
        outcomes, np.setdiff1d(row[hypotheses.tracks_of(0)], UNSEEN), seen.expected, len(offered), settings
    )
    clear[hit] = (clear[hit] + 1) * (sure[tracklet[hit]] & (row[hit] >= FIRST_PIECE))
    sightings = watch.sightings | {first_number + k: sighting_of(k) for k in np.unique(tracklet[hit]).tolist()}

    after = replace(
        watch,
        released_s=max(watch.released_s, time_s),
        unseen=_still_unseen(seen, view.detection_probability),
        count=counted.cardinality,
        pieces=Pieces(weight, orbits, mixtures, history, clear),
        hypotheses=hypotheses,
        sightings=sightings,
    ).without(row == PARENT)
    renew_references(motion, after.pieces.orbits, after.pieces.mixtures)
    return after, sum_by(tracklet[hit], (weight * (row != PARENT))[hit], len(offered))


def _roles(expected: Array) -> glmb.Roles:
    row = np.arange(len(expected))
    existence, piece = np.where(row == UNSEEN, expected, _SURVIVAL), row >= FIRST_PIECE
    tempered = np.where(row == UNSEEN, expected, 0.99)
    return glmb.Roles(
        np.where(piece, row - FIRST_PIECE, glmb.NONE), np.where(piece, glmb.NONE, 0), existence, tempered, row == UNSEEN
    )


def _heaviest(candidates: Candidates, outcomes: Outcomes, intensity: Array, most: int) -> tuple[glmb.Posterior, Array]:
    """The CPHD's table: a row for each miss, and one for each tracklet, whose heaviest outcome stands for all."""
    missed, measurements = outcomes.measurement == MISSED, candidates.measurements
    group = np.where(missed, measurements + outcomes.row, outcomes.measurement)
    groups = measurements + len(candidates.mixtures.sizes)
    weight = sum_by(group, np.where(missed & (outcomes.row == UNSEEN), 0.0, intensity), groups)
    kept = np.argsort(-weight, kind="stable")[: min(np.count_nonzero(weight > _LEAST_INTENSITY), most)]
    outcome = best_in_group(group, intensity, groups)[kept]
    offsets, term = pick_groups(outcomes.offsets, outcome)
    gaussians = gaussians_from(
        candidates, outcomes.component[term], *whitened_posteriors(candidates, outcomes.fit[term])
    )
    mixtures = reduced(Mixtures(offsets, outcomes.share[term], *gaussians), _COMPONENTS)
    likely = certain(int(np.count_nonzero(weight[kept] > 0.5)))
    return glmb.Posterior(likely, mixtures, outcomes.row[outcome], outcomes.measurement[outcome]), weight[kept]


def _uncontested(outcomes: Outcomes, rows: Index, expected: Array, tracklets: int, settings: Settings) -> Mask:
    """The tracklets that surely belong to one of these rows. A few hypotheses of many pieces cannot tell."""
    missed, likelihood = outcomes.measurement == MISSED, np.exp(np.minimum(outcomes.log_likelihood, 600.0))
    new, edges = ~missed & (outcomes.row == UNSEEN), ~missed & np.isin(outcomes.row, rows)
    if_new = 1 + expected[UNSEEN] * sum_by(outcomes.measurement[new], likelihood[new], tracklets)
    if_missed = 1 - _SURVIVAL + sum_by(outcomes.row[missed], likelihood[missed], len(expected))
    row, tracklet = outcomes.row[edges], outcomes.measurement[edges]
    log_ratio = outcomes.log_likelihood[edges] - np.log(if_new[tracklet] * if_missed[row])
    graph = bounded(AssociationGraph(row, tracklet, log_ratio, len(expected), tracklets))
    probability = marginals_of(graph, replace(settings.association, method="bp")).probability
    return np.isin(np.arange(tracklets), tracklet[probability > _SURE])


def _still_unseen(seen: Look, detection_probability: float) -> Unseen:
    mixtures, coverage = seen.predicted.mixtures, np.zeros(len(seen.released))
    parents = mixtures.weight[: mixtures.offsets[UNSEEN]]
    detection = seen.candidates.detection[mixtures.offsets[UNSEEN] : mixtures.offsets[FIRST_PIECE]]
    coverage[seen.released] = parents @ detection.reshape(len(parents), seen.released.sum()) / detection_probability
    return seen.unseen.looked_for(coverage, detection_probability)
