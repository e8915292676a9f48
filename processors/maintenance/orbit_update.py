"""What a scan's association does to the orbits."""

import numpy as np

from ..association.fine_gate import GatedPairs
from ..catalog.tables import DELETED, probability_valid
from ..estimation.mixtures import MIN_WEIGHT, reduced
from ..estimation.reference import renew_references
from ..estimation.update import updated
from ..kernels.arrays import Array, Mask, sum_by
from .expectation import ScanExpectation
from .scan_association import ScanAssociation
from .scan_update import ScanUpdate
from .track_manager import TrackManager

_UNINFORMED = np.eye(6)[None]  # the root of u's covariance after a miss


def update_orbits(
    manager: TrackManager,
    update: ScanUpdate,
    expected: ScanExpectation,
    matches: GatedPairs,
    association: ScanAssociation,
) -> Mask:
    """Every hypothesis is weighted as if the track is valid, since an invalid one has no orbit to get right.

    Returns which tracks changed.
    """
    catalog, prediction, edges, miss_ratio = (
        manager.catalog,
        update.prediction,
        association.edges,
        association.miss_ratio,
    )
    mixtures, valid = prediction.mixtures, probability_valid(update.tracks["log_odds"])
    seen = sum_by(edges.track, association.update_weight, len(valid))
    unseen = np.maximum(1 - seen, 0.0) * valid * miss_ratio / (1 - valid + valid * miss_ratio)
    moved = seen > MIN_WEIGHT * (seen + unseen)

    # A miss speaks against the components that were in view.
    in_view = expected.component_coverage / np.maximum(expected.coverage, 1e-9)[prediction.owner]
    if_missed = mixtures.weight * np.maximum(1 - (1 - miss_ratio)[prediction.owner] * in_view, 0.02)
    if_missed /= update.by_track(if_missed)[prediction.owner]
    perhaps_seen = sum_by(edges.track, association.solution.weight, len(valid)) > 0.5
    missed = ~moved & ~perhaps_seen & association.miss_counts & (mixtures.sizes > 1)
    reweighed = _reweigh(manager, update, missed, if_missed / mixtures.weight)

    if not len(tracks := moved.nonzero()[0]):
        return reweighed
    total = (seen + unseen)[prediction.owner]
    component = matches.component[edges.match]
    weight = association.update_weight[edges.edge] * edges.share / total[component]
    hits = np.flatnonzero(moved[prediction.owner[component]] & (weight > MIN_WEIGHT**2))
    if_missed *= unseen[prediction.owner] / total
    passes = np.flatnonzero(moved[prediction.owner] & (if_missed > MIN_WEIGHT / 2))
    posterior = updated(
        prediction,
        tracks,
        np.concatenate([component[hits], passes]),
        np.concatenate([weight[hits], if_missed[passes]]),
        np.concatenate([matches.correction[edges.match[hits]], np.zeros((len(passes), 6))]),
        np.concatenate([matches.covariance_root[edges.match[hits]], _UNINFORMED.repeat(len(passes), 0)]),
        manager.settings.orbits.max_components,
    )
    rows = update.rows[tracks]
    orbits = catalog.orbits.take(rows)
    orbits["epoch_s"] = np.maximum(orbits["epoch_s"], prediction.time_s)
    renew_references(manager.motion, orbits, posterior)
    catalog.orbits.put(rows, orbits)
    catalog.set_mixtures(rows, posterior)
    return moved | reweighed


def _reweigh(manager: TrackManager, update: ScanUpdate, chosen: Mask, factor: Array) -> Mask:
    """Change the weights of tracks that were not seen. They stay at their epochs."""
    catalog, prediction = manager.catalog, update.prediction
    sizes = catalog.components(update.rows)
    chosen = chosen & (update.tracks["status"] != DELETED) & (sizes > 1)
    if chosen.any():
        weight, count, rows = prediction.mixtures.weight, int(sizes.sum()), update.rows[chosen]
        before, after = (sum_by(prediction.source, w, count)[chosen.repeat(sizes)] for w in (weight, weight * factor))
        stored = catalog.mixtures(rows)
        stored.weight[:] *= np.where(before > 0, after / np.maximum(before, 1e-300), 1.0)
        catalog.set_mixtures(rows, reduced(stored, manager.settings.orbits.max_components))
    return chosen
