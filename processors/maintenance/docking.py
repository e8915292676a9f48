"""Docked craft: several catalog entries with one orbit, and one return between them.

Tracks that fly together and want the same tracklet are taken as docked to the oldest of them, the host, until a
scan shows a return for each. A return for one is evidence for all.
"""

from typing import NamedTuple

import numpy as np

from ..association.clusters import AssociationGraph
from ..astro.elements import MEAN_MOTION, to_cartesian
from ..estimation.prediction import Prediction
from ..kernels.arrays import Array, Index, Mask, Records

_TOGETHER_KM = 10.0  # element sets of one station differ by this much
_ONE_ORBIT_KM = 0.1  # for a sensor that does not say where it looked, since its one return need not be all that it saw
PASSENGER_LOG_ODDS = -6.0  # against the return being the passenger's alone
SHARED_RETURNS_TO_DOCK = 3  # after so many shared returns, a passenger takes its host's orbit
SEEN_APART = -1


class UnresolvedGroups(NamedTuple):
    """Tracks, as numbered in a scan."""

    passenger: Index
    host: Index


def find_unresolved_groups(
    tracks: Records, graph: AssociationGraph, prediction: Prediction, cartesian: Mask, has_coverage: bool
) -> UnresolvedGroups:
    """`tracks` are in order of key. New links are written to them."""
    # A track with several candidate returns is among closely spaced objects, where it may well have one of its own.
    alone = np.bincount(graph.track[graph.log_ratio > 0], minlength=graph.tracks) < 2
    tracks["host"][~alone & (tracks["shared_returns"] < SHARED_RETURNS_TO_DOCK)] = 0
    free = (tracks["host"] == 0) & (tracks["shared_returns"] != SEEN_APART) & alone
    wanted = np.bincount(graph.tracklet, minlength=graph.tracklets)
    contested = np.flatnonzero((wanted[graph.tracklet] > 1) & (tracks["host"][graph.track] == 0))
    if len(contested):
        contested = contested[np.lexsort((graph.track[contested], graph.tracklet[contested]))]
        track, tracklet = graph.track[contested], graph.tracklet[contested]
        first = prediction.mixtures.offsets[track]
        states, motion = to_cartesian(prediction.elements[first]), prediction.elements[first, MEAN_MOTION]
        orbiting = ~cartesian[first]
        for back in range(1, min(int(wanted.max()), 16)):  # the oldest rival comes last, and so prevails
            apart = states[back:] - states[:-back]
            apart[:, 3:] /= motion[back:, None]
            together = (tracklet[back:] == tracklet[:-back]) & (
                np.abs(apart).max(axis=1) < (_TOGETHER_KM if has_coverage else _ONE_ORBIT_KM)
            )
            docked = np.flatnonzero(together & orbiting[back:] & free[track[back:]])
            tracks["host"][track[docked + back]] = tracks["key"][track[docked]]

    passenger = np.flatnonzero(tracks["host"])
    host = np.minimum(np.searchsorted(tracks["key"], tracks["host"][passenger]), len(tracks) - 1)
    present = tracks["key"][host] == tracks["host"][passenger]
    return UnresolvedGroups(passenger[present], host[present])


def share_returns(tracks: Records, groups: UnresolvedGroups, detected: Mask, log_ratio: Array) -> Mask:
    """Give each craft of a group the best evidence that any has, in place. Returns which were seen, alone or not."""
    seen = detected.copy()
    if not len(groups.host):
        return seen
    apart = detected[groups.passenger] & detected[groups.host]
    tracks["host"][groups.passenger[apart]], tracks["shared_returns"][groups.passenger[apart]] = 0, SEEN_APART
    passenger, host = groups.passenger[~apart], groups.host[~apart]
    np.logical_or.at(seen, host, detected[passenger])
    np.maximum.at(log_ratio, host[detected[passenger]], log_ratio[passenger[detected[passenger]]])
    shared = seen[host] & ~detected[passenger]
    seen[passenger[shared]], log_ratio[passenger[shared]] = True, log_ratio[host[shared]]
    tracks["shared_returns"][passenger[detected[host]]] += 1
    return seen
