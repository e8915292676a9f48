"""The filter's prediction step: mixtures from their own epochs to one time, earlier or later."""

from typing import NamedTuple

import numpy as np

from ...schemas.settings import OrbitSettings
from ..astro.elements import LONGITUDE, MEAN_MOTION, THRUST
from ..dynamics.maneuvers import COASTED, SMALL_BURN, maneuver_noise, maneuver_probabilities
from ..dynamics.motion import Motion
from ..dynamics.orbits import Model, Propagated
from ..kernels.arrays import Array, Index, Mask, Records, group_by, offsets_of, sum_by
from ..kernels.compilation import kernel
from ..kernels.linalg import add_square, cholesky_in_place, squares
from .mixtures import MIN_WEIGHT, Mixtures, split

LOST_SIGMA_RAD = 1.0  # one sigma of the mean longitude
_NEW_PASS_S = 400.0
_ROUGH_LOG_SCALE, _LAPSE = 2.0, 2 * MIN_WEIGHT
_SPLIT_NATS = 0.1  # the entropy that curvature may add before a component is split


class Prediction(NamedTuple):
    """Mixtures at `time_s`. A track that cannot be predicted, having decayed say, has no components."""

    time_s: float
    mixtures: Mixtures
    owner: Index  # the rest is by component
    orbits: Records
    elements: Array  # osculating, in GCRF
    source: Index  # the stored component that it came from
    maneuver: Index  # the kind that it allows for in the gap, or COASTED
    start_mean: Array  # at the track's epoch, for late observations
    start_root: Array
    propagated_root: Array


def predict(
    motion: Motion,
    orbits: Records,
    stored: Mixtures,
    time_s: float,
    settings: OrbitSettings,
    missed: Mask | bool = False,
) -> Prediction:
    """The `missed` tracks have been looked for in vain since they were last seen."""
    start, source = stored, np.arange(len(stored.weight))
    while True:
        owner = start.owner
        by_component = orbits.take(owner)
        moved = motion.advance(by_component, start.mean, start.root, np.full(len(owner), time_s))
        narrower = _split_nonlinear(start, moved, settings.max_components)
        if narrower is None:
            break
        start, source = narrower[0], source[narrower[1]]

    at = np.full(len(owner), time_s)
    elements = motion.elements(by_component, moved.mean, at, at)
    noise = moved.noise
    if moved.second_order is not None:
        bent = np.flatnonzero(moved.second_order.any(axis=(1, 2)))
        noise[bent] += _second_order_covariance(moved.second_order[bent])

    # In a long gap the object may have maneuvered: copies of its first component allow for each kind.
    gap_s = time_s - orbits["epoch_s"]
    chance = maneuver_probabilities(gap_s, start.mean[start.offsets[:-1], THRUST]) * min(
        settings.process_noise_scale, 1.0
    )
    # A track that does not follow the model may be off by a small burn's worth, and show it only late in a pass.
    rough = ((orbits["log_noise_scale"] > _ROUGH_LOG_SCALE) | missed) & (gap_s != 0)
    chance[rough, SMALL_BURN] = np.maximum(chance[rough, SMALL_BURN], _LAPSE)
    chance[orbits["model"] != Model.NUMERICAL, SMALL_BURN + 1 :] = 0.0  # an element set's prior has the others
    allowed = chance >= MIN_WEIGHT
    allowed[:, SMALL_BURN] |= np.abs(gap_s) > _NEW_PASS_S  # it also stands for whatever else the model lacks
    chance[~allowed | motion.cartesian(orbits)[:, None]] = 0.0
    track, kind = np.divmod(np.flatnonzero(chance), chance.shape[1])
    first = start.offsets[track]
    copied = np.concatenate([np.arange(len(owner)), first])
    weight = np.concatenate([start.weight * (1 - chance.sum(axis=1))[owner], chance[track, kind]])
    noise = np.concatenate([noise, noise[first] + maneuver_noise(kind, elements[first], gap_s[track])])

    # A component that could be anywhere along its orbit says nothing. Only a track's first is kept all the same.
    along = noise[:, LONGITUDE, LONGITUDE] + (moved.propagated_root[:, LONGITUDE] ** 2).sum(axis=1)[copied]
    informative = (along < LOST_SIGMA_RAD**2) | motion.cartesian(by_component)[copied]
    informative[start.offsets[:-1]] = True
    usable = np.flatnonzero(informative & np.isfinite(elements[copied, MEAN_MOTION] + along))
    offsets, order = group_by(owner[copied[usable]], len(orbits))
    slot = usable[order]
    component = copied[slot]
    owner, weight = owner[component], weight[slot]
    propagated_root = moved.propagated_root.take(component, 0)
    mixtures = Mixtures(
        offsets,
        weight / sum_by(owner, weight, len(orbits))[owner],
        moved.mean.take(component, 0),
        _predicted_roots(propagated_root, noise.take(slot, 0)),
    )
    return Prediction(
        time_s,
        mixtures,
        owner,
        by_component.take(component),
        elements.take(component, 0),
        source[component],
        np.append(np.full(len(start.weight), COASTED), kind)[slot],
        start.mean.take(component, 0),
        start.root.take(component, 0),
        propagated_root,
    )


@kernel
def _predicted_roots(propagated_root: Array, noise: Array) -> Array:
    for c in range(len(noise)):
        add_square(noise[c], propagated_root[c], 1.0)
        cholesky_in_place(noise[c], noise.shape[1])
    return noise


def _second_order_covariance(second_order: Array) -> Array:
    """What the unscented covariance has over the linear one."""
    return second_order.shape[1] * squares(second_order) + squares(second_order.sum(axis=2, keepdims=True))


def _split_nonlinear(start: Mixtures, moved: Propagated, max_components: int) -> tuple[Mixtures, Index] | None:
    """AEGIS (Bryant 2.7): split each track's component whose entropy curvature has raised the most.

    Returns the new mixtures at the start of the gap and each component's parent, or None if none needs it or has room.
    """
    if moved.second_order is None:
        return None
    owner = start.owner
    bent = np.flatnonzero(moved.second_order.any(axis=(1, 2)) & (start.sizes[owner] + 2 <= max_components))
    linear_root = _predicted_roots(moved.propagated_root[bent], moved.noise[bent])
    known = np.isfinite(linear_root).all(axis=(1, 2)) & np.isfinite(moved.second_order[bent]).all(axis=(1, 2))
    bent, urgency = bent[known], np.zeros(len(owner))
    second_order = np.linalg.solve(linear_root[known], moved.second_order[bent]).astype(float)
    gained_nats = 0.5 * np.linalg.slogdet(np.eye(second_order.shape[1]) + _second_order_covariance(second_order))[1]
    urgency[bent] = (gained_nats > _SPLIT_NATS) * gained_nats * start.weight[bent]
    worst = np.maximum.reduceat(urgency, start.offsets[:-1])
    tied = np.flatnonzero((urgency > 0) & (urgency == worst[owner]))
    chosen = tied[np.unique(owner[tied], return_index=True)[1]]
    if not len(chosen):
        return None

    column = (second_order[np.searchsorted(bent, chosen)] ** 2).sum(axis=1).argmax(axis=1)
    shares, means, roots = split(start.mean[chosen], start.root[chosen], column)
    copies = np.ones(len(owner), np.int64)
    copies[chosen] = 3
    parent = np.repeat(np.arange(len(owner)), copies)
    narrower = start.regrouped(offsets_of(copies)[start.offsets], parent)
    slots = offsets_of(copies)[chosen, None] + np.arange(3)
    narrower.weight[slots] *= shares
    narrower.mean[slots], narrower.root[slots] = means, roots[:, None]
    return narrower, parent
