"""Uncatalogued objects are not spread evenly: they fly where catalog objects do, in the same planes and clouds.

So a return that is in a track's orbit but far from its place may well be an unknown sibling. Without this, a track
whose phase is uncertain takes the first stranger that passes along its orbit, and never lets go.
"""

import numpy as np

from ..astro.elements import LONGITUDE
from ..dynamics.motion import Motion
from ..dynamics.priors import sibling_noise
from ..estimation.mixtures import single_gaussians
from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Mask, best_in_group, sum_by
from ..kernels.linalg import roots_of, squares
from ..sensors.scans import Scan
from .clusters import MAX_LOG_RATIO
from .fine_gate import GatedPairs, fine_gate, log_weighted
from .gating import CoarsePairs

_OUTCLASSED = 10.0  # nats behind the best match of its tracklet
_SURE_RAD = 5e-3  # a match within a phase known this well is not a sibling's


def sibling_log_likelihood(
    motion: Motion, prediction: Prediction, scan: Scan, matches: GatedPairs, gates: Array
) -> Array:
    """For each tracklet, the density of one unknown sibling of each track that matches it."""
    mixtures, tracklets = prediction.mixtures, len(scan.representative)
    along = mixtures.root[matches.component, LONGITUDE]
    unsure = ((along**2).sum(axis=1) > _SURE_RAD**2) & ~motion.cartesian(prediction.orbits)[matches.component]
    if not unsure.any() or not len(best := _best_matches(prediction, matches, unsure, tracklets)):
        return np.full(tracklets, -np.inf)

    component = matches.component[best]
    elements = prediction.elements[component]
    roots = roots_of(squares(mixtures.root[component]) + sibling_noise(elements))
    siblings = prediction._replace(
        mixtures=single_gaussians(mixtures.mean[component], roots),
        orbits=prediction.orbits.take(component),
        elements=elements,
    )
    ahead_rad = (along[best, :6] * matches.correction[best]).sum(axis=1)
    pairs = CoarsePairs(np.arange(len(best)), matches.tracklet[best], ahead_rad, np.full(len(best), 1e-3))
    found = fine_gate(motion, siblings, scan, pairs, gates)
    with np.errstate(divide="ignore"):
        return np.log(sum_by(found.tracklet, np.exp(np.minimum(found.log_likelihood, MAX_LOG_RATIO)), tracklets))


def _best_matches(prediction: Prediction, matches: GatedPairs, wanted: Mask, tracklets: int) -> Index:
    """Of each track and tracklet, if it is `wanted` and another track's is not far better."""
    keys = prediction.owner[matches.component] * tracklets + matches.tracklet
    distinct, edge = np.unique(keys, return_inverse=True)
    score = log_weighted(prediction, matches)
    best = best_in_group(edge, score, len(distinct))
    top = best_in_group(matches.tracklet, score, tracklets)[matches.tracklet[best]]
    return best[wanted[best] & (score[best] > score[top] - _OUTCLASSED)]
