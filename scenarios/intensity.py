"""The GM-CPHD as the thesis runs it: an intensity with no labels, pruned and merged after each scan (Bryant 2.4.1)."""

from typing import NamedTuple

import numpy as np

from ..processors.breakup import cphd
from ..processors.breakup.candidates import Candidates, gaussians_from, local_hypotheses_of, whitened_posteriors
from ..processors.estimation.mixtures import Mixtures, single_gaussians
from ..processors.kernels.arrays import Array, Index, owners_of
from ..processors.kernels.compilation import kernel
from ..processors.kernels.linalg import roots_of, squares

_LEAST_WEIGHT, _MERGE_CHI_SQUARE = 1e-5, 4.0


class Intensity(NamedTuple):
    """Heaviest first."""

    cardinality: Array
    weight: Array
    mixtures: Mixtures  # one Gaussian each

    def estimate(self) -> Array:
        return self.mixtures.mean[: self.cardinality.argmax()]


def updated(cardinality: Array, expected: Array, candidates: Candidates, most: int) -> Intensity:
    """From the predicted cardinality, and the number expected of each candidate."""
    outcomes = local_hypotheses_of(candidates)
    posterior = cphd.update(cardinality / cardinality.sum(), expected, outcomes)
    weight = posterior.weight[owners_of(outcomes.offsets)] * outcomes.share
    term = np.argsort(-weight, kind="stable")[: np.count_nonzero(weight > _LEAST_WEIGHT)]
    whitened = whitened_posteriors(candidates, outcomes.fit[term])
    mean, root = gaussians_from(candidates, outcomes.component[term], *whitened)

    lead = _leads(mean, np.linalg.inv(root).astype(np.float64))
    order = np.argsort(lead, kind="stable")
    _, starts, group = np.unique(lead[order], return_index=True, return_inverse=True)
    weight, mean, root = weight[term[order]], mean[order], root[order]
    total = np.add.reduceat(weight, starts)
    share = weight / total[group]
    centre = np.add.reduceat(share[:, None] * mean, starts)
    covariance = np.add.reduceat(
        share[:, None, None] * (squares(root) + squares((mean - centre[group])[:, :, None])), starts
    )
    kept = np.argsort(-total, kind="stable")[:most]
    return Intensity(posterior.cardinality, total[kept], single_gaussians(centre[kept], roots_of(covariance[kept])))


@kernel
def _leads(mean: Array, inverse_root: Array) -> Index:
    """The heaviest Gaussian that each is near, by its own covariance."""
    lead = np.arange(len(mean))
    for c in range(len(mean)):
        for heavier in range(c):
            if lead[heavier] != heavier:
                continue
            chi_square = 0.0
            for i in range(mean.shape[1]):
                whitened = 0.0
                for j in range(i + 1):
                    whitened += inverse_root[c, i, j] * (mean[c, j] - mean[heavier, j])
                chi_square += whitened**2
                if chi_square > _MERGE_CHI_SQUARE:
                    break
            else:
                lead[c] = heavier
                break
    return lead
