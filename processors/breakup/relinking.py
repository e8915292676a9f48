"""Linking a formation's visits afresh, all at once, as a track-oriented multiple-hypothesis tracker would.

Within one radar's visit an object is easy to follow. Between visits, wrong links hold one another in place, and no
exchange across one gap undoes them. So a beam search proposes whole chains of tracklets, one from each visit, and a
linear programme packs the best.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array

from ..kernels.arrays import Array, Index, rows_of, sum_by
from .member_evidence import Parts, joining_gains, log_evidences, parts_of

_BEAM, _PROPOSED = 40, 6  # chains, for each tracklet of the first visit
_WORST_LINK_NATS = -5.0
_NONE = -1


class _Chains(NamedTuple):
    tracklets: Index  # by visit too
    gain: Array  # in log-likelihood, over each tracklet's being an object of its own


def relinked(
    member: Index,
    scan: Index,
    visit: Index,
    information: Array,
    weighted: Array,
    longitude: Array,
    log_missed: Array,
    first: int,
) -> tuple[Index, float]:
    """The returns' members, and the gain in log-likelihood. `visit` is by scan, and the search spreads from `first`."""
    visits, everything = visit[-1] + 1, np.ones(len(visit), bool)
    keys, tracklet = np.unique(member * visits + visit[scan], return_inverse=True)
    owner, seen_in = np.divmod(keys, visits)
    parts, whole = (parts_of(labels, scan, everything, information, weighted) for labels in (tracklet, member))
    alone = sum_by(owner, log_evidences(parts, log_missed), len(whole.first))
    standing = _Chains(np.full((len(alone), visits), _NONE), log_evidences(whole, log_missed) - alone)
    standing.tracklets[owner, seen_in] = np.arange(len(keys))

    proposed = _proposed(parts, seen_in, first, longitude[np.searchsorted(visit, range(visits))], log_missed)
    both = _Chains(np.vstack([standing.tracklets, proposed.tracklets]), np.append(standing.gain, proposed.gain))
    label, gain = _packed(both, len(keys))
    gain -= float(standing.gain.sum())
    return (label[tracklet], gain) if gain > 1e-6 else (member, 0.0)


def _proposed(parts: Parts, seen_in: Index, first: int, longitude: Array, log_missed: Array) -> _Chains:
    roots = np.flatnonzero(seen_in == first)
    chains, sums = _Chains(np.full((len(roots), len(longitude)), _NONE), np.zeros(len(roots))), rows_of(parts, roots)
    chains.tracklets[:, first] = roots
    others = np.argsort(np.abs(np.arange(len(longitude)) - first), kind="stable")[1:].tolist()
    for visit in others:
        own = np.flatnonzero(seen_in == visit)
        gains = np.pad(joining_gains(sums, rows_of(parts, own), log_missed, longitude[visit]), ((0, 0), (0, 1)))
        chain, choice = np.nonzero(gains > _WORST_LINK_NATS)
        gain, root = chains.gain[chain] + gains[chain, choice], chains.tracklets[chain, first]
        order = np.lexsort((-gain, root))
        place = np.arange(len(order)) - np.searchsorted(root[order], root[order])
        kept = order[place < (_PROPOSED if visit == others[-1] else _BEAM)]

        chains, sums = _Chains(chains.tracklets[chain[kept]], gain[kept]), rows_of(sums, chain[kept])
        chains.tracklets[:, visit] = np.append(own, _NONE)[choice[kept]]
        added = rows_of(parts, chains.tracklets[grown := chains.tracklets[:, visit] != _NONE, visit])
        sums.information[grown] += added.information
        sums.weighted[grown] += added.weighted
        sums.first[grown] = np.minimum(sums.first[grown], added.first)
        sums.last[grown] = np.maximum(sums.last[grown], added.last)
    return chains


def _packed(chains: _Chains, count: int) -> tuple[Index, float]:
    """Each tracklet's chain, and their total gain. The relaxed problem's solution is nearly whole, and is rounded."""
    chain, visit = np.nonzero(chains.tracklets != _NONE)
    uses = csc_array((np.ones(len(chain)), (chains.tracklets[chain, visit], chain)), shape=(count, len(chains.gain)))
    share, label, total = linprog(-chains.gain, uses, np.ones(count)).x, np.full(count, _NONE), 0.0
    for k in np.lexsort((-chains.gain, -share.round(3))).tolist():
        own = chains.tracklets[k, chains.tracklets[k] != _NONE]
        if chains.gain[k] > 0 and (label[own] == _NONE).all():
            label[own], total = k, total + float(chains.gain[k])
    return np.where(label == _NONE, len(chains.gain) + np.arange(count), label), total
