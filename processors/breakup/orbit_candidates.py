"""Orbits as the spawning filters' candidates: predicted tracks and their offspring, fitted to a scan."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..association.fine_gate import fine_gate
from ..association.gating import coarse_gate
from ..astro.elements import STATE_SIZE
from ..dynamics.motion import Motion
from ..estimation.mixtures import Mixtures, joined
from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Records, offsets_of, pick_groups, rows_of, sum_by
from ..kernels.linalg import roots_of, squares
from ..kernels.vectors import Vec
from ..sensors.coverage import FieldOfView, coverage_probability
from ..sensors.geometry import ObservationGeometry
from ..sensors.scans import Scan
from .candidates import Candidates, PairUpdates
from .releases import Offsets

# The coarse gate follows a light component less far, lest it take an unknown sibling. Here siblings are accounted for.
_GATING_WEIGHT = 30.0


class ScanConditions(NamedTuple):
    """A scan, and what is known of its sensor."""

    scan: Scan
    geometry: ObservationGeometry
    field: FieldOfView
    to_sun: Vec | None  # zero for a radar; None if a miss means nothing
    detection_probability: float
    log_clutter: Array  # by tracklet
    gates: Array


class PredictedRows(NamedTuple):
    """Rows of candidates, before they meet the scan. All but the mixtures is by component."""

    mixtures: Mixtures
    orbits: Records
    elements: Array
    parent_component: Index
    propagated_root: Array


def survivors(prediction: Prediction) -> PredictedRows:
    mixtures = prediction.mixtures
    return PredictedRows(
        mixtures, prediction.orbits, prediction.elements, np.arange(len(mixtures.weight)), mixtures.root
    )


def offspring(
    motion: Motion, parents: PredictedRows, rows: Index, offsets: Offsets, weights: Array, time_s: float
) -> PredictedRows:
    """A row for each of the parents' `rows`: every component of it with an offset for each weight (Eqs. 4.22 to 4.24).

    The components may share their offsets, or have their own in turn.
    """
    starts, source = pick_groups(parents.mixtures.offsets, rows)
    source, weights = np.repeat(source, ways := len(weights)), np.tile(weights, len(source))
    offset = np.arange(len(source)) % max(len(offsets.mean), 1)
    mean, root = parents.mixtures.mean[source] + offsets.mean[offset], parents.mixtures.root[source]
    mixtures = Mixtures(
        offsets_of(np.diff(starts) * ways),
        parents.mixtures.weight[source] * weights,
        mean,
        roots_of(squares(root) + offsets.covariance[offset]),
    )
    orbits, now_s = parents.orbits[source], np.full(len(source), time_s)
    elements = motion.elements(orbits, mean, now_s, now_s) if len(source) else np.empty((0, 6))
    return PredictedRows(mixtures, orbits, elements, parents.parent_component[source], root)


def together(parts: Sequence[PredictedRows]) -> PredictedRows:
    mixtures, *columns = zip(*parts, strict=True)
    return PredictedRows(joined(mixtures), *map(np.concatenate, columns))


def candidates_of(motion: Motion, predicted: PredictedRows, conditions: ScanConditions) -> Candidates:
    mixtures, scan, count = predicted.mixtures, conditions.scan, len(predicted.parent_component)
    detection = np.zeros(count)
    if conditions.to_sun is not None:
        coverage = coverage_probability(
            conditions.field, scan.site_row, conditions.to_sun, predicted.elements, mixtures.root
        )
        detection = conditions.detection_probability * np.nan_to_num(coverage)

    gating = mixtures._replace(weight=np.where(np.isfinite(predicted.elements[:, 0]), _GATING_WEIGHT, 0.0))
    pairs = coarse_gate(gating, predicted.elements, np.zeros(count, bool), conditions.geometry, conditions.gates[4])
    none = np.empty(0, np.int64)
    updates = PairUpdates(none, none, np.empty(0), np.empty((0, STATE_SIZE)), np.empty((0, STATE_SIZE, STATE_SIZE)))
    if len(pairs.component):
        unused = mixtures.mean, mixtures.root, mixtures.root
        prediction = Prediction(
            scan.time_s, mixtures, mixtures.owner, predicted.orbits, predicted.elements, none, none, *unused
        )
        matches = fine_gate(motion, prediction, scan, pairs, conditions.gates)
        # No observation sees the forces' members of v.
        covariance_root = np.tile(np.eye(STATE_SIZE), (len(matches.component), 1, 1))
        covariance_root[:, :6, :6] = matches.covariance_root
        log_ratio = (
            matches.log_likelihood
            + math.log(conditions.detection_probability)
            - conditions.log_clutter[matches.tracklet]
        )
        updates = PairUpdates(
            matches.component,
            matches.tracklet,
            log_ratio,
            np.pad(matches.correction, ((0, 0), (0, STATE_SIZE - 6))),
            covariance_root,
        )
    return Candidates(
        mixtures, predicted.parent_component, predicted.propagated_root, detection, updates, len(scan.representative)
    )


def return_density(
    motion: Motion, parent: Prediction, conditions: ScanConditions, tracklets: Index
) -> Callable[[Offsets], Array]:
    """Of some tracklets, over the clutter's, were each a piece at each of some offsets from a parent."""
    offsets, members = pick_groups(conditions.scan.offsets, tracklets)
    scan = conditions.scan._replace(
        offsets=offsets,
        members=conditions.scan.members[members],
        representative=conditions.scan.representative[tracklets],
    )
    geometry = rows_of(conditions.geometry, tracklets)
    conditions = conditions._replace(
        scan=scan, geometry=geometry, to_sun=None, log_clutter=conditions.log_clutter[tracklets]
    )
    heaviest = survivors(parent._replace(mixtures=parent.mixtures.regrouped(np.arange(2), np.zeros(1, np.int64))))

    def density(offsets: Offsets) -> Array:
        count = len(offsets.mean)
        pieces = offspring(motion, heaviest, np.zeros(1, np.int64), offsets, np.ones(count), scan.time_s)
        updates = candidates_of(motion, pieces, conditions).updates
        ratio = np.exp(np.minimum(updates.log_ratio, 600.0))
        return sum_by(updates.measurement * count + updates.component, ratio, len(tracklets) * count).reshape(-1, count)

    return density
