"""The fine gate: fit each coarse pair with the real motion model, and keep those whose chi-square passes."""

from typing import NamedTuple

import numpy as np

from ..astro.elements import LONGITUDE
from ..dynamics.motion import Motion
from ..estimation.prediction import Prediction
from ..estimation.unscented import PairBatch, PairFits, fit_pairs
from ..kernels.arrays import Array, Index, Mask, Records, offsets_of, owners_of, pick_groups, rows_of, sum_by
from ..sensors.scans import Scan
from .gating import CoarsePairs

_LINEAR_RAD = 4e-4  # within this of where it was linearised, an orbit's short-period terms are off by metres
_MAX_ROUNDS = 4
_AT_ONCE = 32_768  # pairs, which bounds the memory that fitting takes
_MAX_NOISE_SCALE = 100.0  # times the stated variance, at odds of as many to one
_FIRST_PASS_OBSERVATIONS = 3  # a long tracklet is tried on this many of its observations first,
_MAX_OBSERVATIONS = 32  # and then on no more than this, since errors so close together are not independent


class GatedPairs(NamedTuple):
    """Pairs of a predicted component and a tracklet, in order of component, with the filter's posterior."""

    component: Index
    tracklet: Index
    log_likelihood: Array  # of the first observation, times how much likelier the rest are than for any orbit
    correction: Array
    covariance_root: Array
    noise_scale: Array  # on the stated variance, that it took to fit


def log_weighted(prediction: Prediction, matches: GatedPairs) -> Array:
    """Each match's likelihood times its component's weight."""
    return matches.log_likelihood + np.log(prediction.mixtures.weight[matches.component])


def fine_gate(motion: Motion, prediction: Prediction, scan: Scan, pairs: CoarsePairs, gates: Array) -> GatedPairs:
    if len(pairs.component) > _AT_ONCE:
        parts = (rows_of(pairs, slice(first, first + _AT_ONCE)) for first in range(0, len(pairs.component), _AT_ONCE))
        found = [fine_gate(motion, prediction, scan, part, gates) for part in parts]
        return GatedPairs(*map(np.concatenate, zip(*found, strict=True)))
    quantities = np.isfinite(scan.observed.value).sum(axis=1).astype(np.float64)
    dof = sum_by(owners_of(scan.offsets), quantities[scan.members], len(scan.representative))
    dof = (dof * np.minimum(_MAX_OBSERVATIONS / scan.sizes, 1.0))[pairs.tracklet]
    gate = gates[np.minimum(dof, 6).astype(np.int64)]
    along = prediction.mixtures.root[pairs.component, LONGITUDE]
    cartesian = motion.cartesian(prediction.orbits)[pairs.component]

    # Start where the coarse gate found the tracklet, as far as the prior lets the track go.
    variance = (along**2).sum(axis=1)
    ahead_rad = pairs.along_rad * variance / (variance + pairs.along_sigma_rad**2)
    ahead_rad[np.abs(ahead_rad) < _LINEAR_RAD] = 0.0
    start = along[:, :6] * (ahead_rad / variance)[:, None]
    sigma_rad, noise_scale = pairs.along_sigma_rad.copy(), np.ones(len(start))

    fits = PairFits(start.copy(), np.empty((len(start), 6, 6)), *np.empty((4, len(start))))
    active = np.arange(len(start))
    for attempt in range(_MAX_ROUNDS):
        offsets, observation, whole = _observations(scan, pairs.tracklet[active], few=attempt == 0)
        component = pairs.component[active]
        nominal = _nominal_elements(motion, prediction, scan, component, start[active], offsets, observation)
        batch = PairBatch(
            component,
            cartesian[active],
            start[active],
            sigma_rad[active],
            noise_scale[active],
            offsets,
            observation,
            nominal,
        )
        fitted = fit_pairs(batch, prediction.mixtures.root, scan.observed, scan.time_s)
        for column, values in zip(fits, fitted, strict=True):
            column[active] = values

        # A tracklet that fits badly may have larger errors than its sensor says; one observation cannot show that.
        several = scan.sizes[pairs.tracklet[active]] > 1
        excess = (fitted.chi2 + fitted.chi2_any_orbit) / dof[active]
        room = np.where(several, _MAX_NOISE_SCALE / noise_scale[active], 1.0)
        noisy = whole & (room > 1.5) & (excess > 1 + 4 * np.sqrt(2 / dof[active])) & (attempt + 1 < _MAX_ROUNDS)
        moved_rad = np.abs(((fitted.correction - start[active]) * along[active, :6]).sum(axis=1))
        unconverged = ~whole | noisy | ((moved_rad > _LINEAR_RAD) & ~cartesian[active])
        may_pass = fitted.chi2 < np.maximum(room, 4) * gate[active]
        noise_scale[active[noisy & may_pass]] *= np.minimum(excess, room)[noisy & may_pass]
        active = active[unconverged & may_pass]
        if not len(active):
            break
        start[active], sigma_rad[active] = fits.correction[active], np.minimum(sigma_rad[active], _LINEAR_RAD)

    log_likelihood = fits.log_likelihood - fits.log_any_orbit - np.log(noise_scale)
    kept = np.flatnonzero((fits.chi2 <= gate) & np.isfinite(log_likelihood))
    columns: tuple[Records, ...] = (
        pairs.component,
        pairs.tracklet,
        log_likelihood,
        fits.correction,
        fits.covariance_root,
        noise_scale,
    )
    return GatedPairs(*(column.take(kept, 0) for column in columns))


def _observations(scan: Scan, tracklets: Index, *, few: bool) -> tuple[Index, Index, Mask]:
    """The tracklets' observations as a ragged batch, and whether each is there whole."""
    sizes = scan.sizes[tracklets]
    whole = sizes <= 2 * _FIRST_PASS_OBSERVATIONS if few else np.ones(len(sizes), bool)
    taken = np.where(whole, np.minimum(sizes, _MAX_OBSERVATIONS), _FIRST_PASS_OBSERVATIONS)
    if (taken == sizes).all():
        offsets, members = pick_groups(scan.offsets, tracklets)
        return offsets, scan.members[members], whole
    offsets = offsets_of(taken)
    owner = owners_of(offsets)
    place = (np.arange(len(owner)) - offsets[owner]) * (sizes[owner] - 1) // np.maximum(taken[owner] - 1, 1)
    return offsets, scan.members[scan.offsets[tracklets[owner]] + place], whole


def _nominal_elements(
    motion: Motion,
    prediction: Prediction,
    scan: Scan,
    component: Index,
    start: Array,
    offsets: Index,
    observation: Index,
) -> Array:
    """The osculating elements of each pair's starting state, when each of its observations was made."""
    pair = owners_of(offsets)
    nominal = prediction.elements.take(component[pair], 0)
    time_s = scan.observed.time_s[observation]
    apart = np.flatnonzero((time_s != scan.time_s) | start[pair].any(axis=1))
    if len(apart):
        mixtures, c = prediction.mixtures, component[pair[apart]]
        states = mixtures.mean[c] + (mixtures.root[c, :, :6] @ start[pair[apart], :, None])[:, :, 0]
        nominal[apart] = motion.elements(prediction.orbits.take(c), states, np.full(len(c), scan.time_s), time_s[apart])
    return nominal
