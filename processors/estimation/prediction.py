"""The filter's prediction step: mixtures from their own epochs to one time, earlier or later."""

import math
from typing import NamedTuple

import numpy as np

from ...schemas.settings import OrbitSettings
from ..astro.elements import LONGITUDE, MEAN_MOTION, STATE_SIZE, THRUST, six
from ..dynamics.maneuvers import COASTED, MANEUVER_INTERVAL_S, SMALL_BURN, add_maneuver_noise, maneuver_chances
from ..dynamics.motion import Motion
from ..dynamics.orbits import Model, Propagated
from ..kernels.arrays import Array, Index, Mask, Records, offsets_of, owners_of
from ..kernels.compilation import kernel
from ..kernels.linalg import add_square, cholesky_in_place, copy, roots_of, squares
from .mixtures import MIN_WEIGHT, Mixtures, split

LOST_SIGMA_RAD = 1.0  # one sigma of the mean longitude
_KINDS = len(MANEUVER_INTERVAL_S)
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
    missed: Mask | None = None,
) -> Prediction:
    """The `missed` tracks have been looked for in vain since they were last seen."""
    start, source = stored, np.arange(len(stored.weight))
    while True:
        at, by_component = np.full(len(source), time_s), orbits.take(start.owner)
        moved = motion.advance(by_component, start.mean, start.root, at)
        narrower = _split_nonlinear(start, moved, settings.max_components)
        if narrower is None:
            break
        start, source = narrower[0], source[narrower[1]]

    elements, covariance = motion.elements(by_component, moved.mean, at, at), moved.noise
    if moved.second_order is not None:
        bent = np.flatnonzero(moved.second_order.any(axis=(1, 2)))
        covariance[bent] += _second_order_covariance(moved.second_order[bent])
    cartesian, missed = motion.cartesian(orbits), np.zeros(len(orbits), bool) if missed is None else missed
    chance = _maneuver_chances(orbits, start, cartesian, missed, time_s, min(float(settings.process_noise_scale), 1.0))
    offsets, weight, root, component, maneuver = _with_maneuvers(
        orbits, start, cartesian, chance, elements, moved.propagated_root, covariance, time_s
    )
    return Prediction(
        time_s,
        Mixtures(offsets, weight, moved.mean.take(component, 0), root),
        owners_of(offsets),
        by_component.take(component),
        elements.take(component, 0),
        source[component],
        maneuver,
        start.mean.take(component, 0),
        start.root.take(component, 0),
        moved.propagated_root.take(component, 0),
    )


@kernel
def _maneuver_chances(
    orbits: Records, start: Mixtures, cartesian: Mask, missed: Mask, time_s: float, scale: float
) -> Array:
    """By track and kind; zero where a maneuver is not worth a component."""
    chance = np.zeros((len(orbits), _KINDS))
    for track in range(len(orbits)):
        orbit, gap_s = orbits[track], time_s - orbits[track]["epoch_s"]
        by_kind = maneuver_chances(gap_s, start.mean[start.offsets[track], THRUST])
        # An element set's prior has all but the first kind.
        for kind in range(0 if cartesian[track] else _KINDS if orbit["model"] == Model.NUMERICAL.value else 1):
            own, small = scale * by_kind[kind], kind == SMALL_BURN
            # One that does not follow the model may be off by a small burn's worth, and show it only late in a pass.
            if small and gap_s and (orbit["log_noise_scale"] > _ROUGH_LOG_SCALE or missed[track]):
                own = max(own, _LAPSE)
            # A small burn also stands for whatever else the model lacks.
            chance[track, kind] = own * (own >= MIN_WEIGHT or (small and abs(gap_s) > _NEW_PASS_S))
    return chance


@kernel
def _with_maneuvers(
    orbits: Records,
    start: Mixtures,
    cartesian: Mask,
    chance: Array,
    elements: Array,
    propagated_root: Array,
    noise: Array,
    time_s: float,
) -> tuple[Index, Array, Array, Index, Index]:
    """In a long gap an object may have maneuvered: copies of its first component allow for each kind.

    Returns the offsets, and by predicted component its weight, root, the one that it came from, and its kind.
    """
    most, end = len(noise), 0
    for one in chance.flat:
        most += int(one > 0)
    offsets, weight, root = np.zeros(len(orbits) + 1, np.int64), np.empty(most), np.empty((most, *noise.shape[1:]))
    component, maneuver = np.empty(most, np.int64), np.empty(most, np.int64)
    for track in range(len(orbits)):
        first, coasting, total = start.offsets[track], 1.0, 0.0
        for kind in range(_KINDS):
            coasting -= chance[track, kind]
        for k in range(first - start.offsets[track + 1], _KINDS):
            c, kind = (start.offsets[track + 1] + k, COASTED) if k < 0 else (first, k)
            if kind == COASTED:
                add_square(noise[c], propagated_root[c], 1.0)
            elif not chance[track, kind]:
                continue
            copy(noise[c], root[end])
            if kind != COASTED:
                add_maneuver_noise(root[end], kind, six(elements[c]), time_s - orbits[track]["epoch_s"])
            # One that could be anywhere along its orbit says nothing. Only a track's first is kept all the same.
            along = root[end, LONGITUDE, LONGITUDE]
            informative = along < LOST_SIGMA_RAD**2 or cartesian[track] or (c == first and kind == COASTED)
            if informative and math.isfinite(elements[c, MEAN_MOTION] + along):
                cholesky_in_place(root[end], STATE_SIZE)
                weight[end] = start.weight[c] * coasting if kind == COASTED else chance[track, kind]
                component[end], maneuver[end], total, end = c, kind, total + weight[end], end + 1
        for c in range(offsets[track], end):
            weight[c] /= total
        offsets[track + 1] = end
    return offsets, weight[:end], root[:end], component[:end], maneuver[:end]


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
    linear_root = roots_of(squares(moved.propagated_root[bent]) + moved.noise[bent])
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
