"""What may exist at a scan, and how each thing would explain its measurements. The filters need no other model."""

from typing import NamedTuple

import numpy as np

from ..estimation.mixtures import Mixtures
from ..kernels.arrays import Array, Index, best_in_group, group_by, rows_of, sum_by
from ..kernels.linalg import roots_of, squares

MISSED = -1


class PairUpdates(NamedTuple):
    """Gated pairs. With state = mean + root v, the measurement makes v's posterior N(correction, its root squared)."""

    component: Index
    measurement: Index
    log_ratio: Array  # its density if the object exists, with the chance of detection, over the clutter's
    correction: Array
    covariance_root: Array


class AtEpoch(NamedTuple):
    """For a late scan, by component: the state that is kept is mean + gain v + what is independent of v."""

    mean: Array
    gain: Array
    independent_covariance: Array


class Candidates(NamedTuple):
    """One predicted mixture a row: survivors, births and offspring.

    A component is mean + propagated_root u + noise, where u is the standard normal of its `parent_component`.
    """

    mixtures: Mixtures
    parent_component: Index
    propagated_root: Array
    detection: Array  # by component
    updates: PairUpdates
    measurements: int
    at_epoch: AtEpoch | None = None


class LocalHypotheses(NamedTuple):
    """Each row's miss, and each measurement that it fits, in order of row. An outcome sums terms, one a component."""

    row: Index
    measurement: Index
    log_likelihood: Array  # Bryant's psi, Eq. 2.89
    offsets: Index  # the rest is by term
    component: Index
    share: Array
    fit: Index  # -1 for a miss


def local_hypotheses_of(candidates: Candidates) -> LocalHypotheses:
    mixtures, updates, width = candidates.mixtures, candidates.updates, candidates.measurements + 1
    components = len(mixtures.weight)
    component = np.concatenate([np.arange(components), updates.component])
    measurement = np.concatenate([np.full(components, MISSED), updates.measurement])
    log_terms = np.concatenate([np.log(np.maximum(1 - candidates.detection, 1e-12)), updates.log_ratio])
    log_terms += np.log(np.maximum(mixtures.weight, 1e-300))[component]
    keys, outcome = np.unique(mixtures.owner[component] * width + measurement + 1, return_inverse=True)
    largest = log_terms[best_in_group(outcome, log_terms, len(keys))]
    terms = np.exp(log_terms - largest[outcome])
    total = sum_by(outcome, terms, len(keys))
    offsets, order = group_by(outcome, len(keys))
    share, fit = (terms / total[outcome])[order], np.maximum(order - components, -1)
    return LocalHypotheses(
        keys // width, keys % width - 1, largest + np.log(total), offsets, component[order], share, fit
    )


def whitened_posteriors(candidates: Candidates, fit: Index) -> tuple[Array, Array]:
    """The mean and covariance of v after some terms' fits. A miss leaves it standard."""
    size, seen = candidates.mixtures.mean.shape[1], fit >= 0
    correction, covariance = np.zeros((len(fit), size)), np.tile(np.eye(size), (len(fit), 1, 1))
    correction[seen], covariance[seen] = (
        candidates.updates.correction[fit[seen]],
        squares(candidates.updates.covariance_root[fit[seen]]),
    )
    return correction, covariance


def gaussians_from(
    candidates: Candidates, component: Index, correction: Array, covariance: Array
) -> tuple[Array, Array]:
    """From v back to the state's mean and root."""
    mean, gain, independent = candidates.mixtures.mean[component], candidates.mixtures.root[component], np.zeros(())
    if candidates.at_epoch is not None:
        mean, gain, independent = rows_of(candidates.at_epoch, component)
    covariance = gain @ covariance @ gain.transpose(0, 2, 1) + independent
    return mean + (gain @ correction[:, :, None])[:, :, 0], roots_of(covariance)
