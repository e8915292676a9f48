"""Which of a watch's pieces are ready to be ordinary tracks."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..astro.elements import MEAN_MOTION
from ..estimation.mixtures import Mixtures
from ..initiation.acceptance import FOLLOWABLE
from ..kernels.arrays import Records, best_in_group, sum_by
from . import cphd
from .census import stays_in_orbit
from .watch import NO_TRACKLET, TrackletId, Watch

_LATEST = 3  # rows that share so many of their newest tracklets are one object
_SURE, _LIKELY = 0.99, 0.9


class Settled(NamedTuple):
    orbit: Records
    mixture: Mixtures
    probability: float
    tracklets: list[tuple[TrackletId, float]]  # newest first, each with the chance that it is this piece's


def settle(watch: Watch, *, closing: bool = False) -> tuple[Watch, list[Settled]]:
    """A watch that is closing also gives up the pieces that are only likely."""
    pieces, mixtures = watch.pieces, watch.pieces.mixtures
    latest, same = np.unique(pieces.history[:, :_LATEST], axis=0, return_inverse=True)
    probability, row = sum_by(same, pieces.weight, len(latest)), best_in_group(same, pieces.weight, len(latest))
    error = (
        mixtures.root[mixtures.offsets[row], MEAN_MOTION, MEAN_MOTION]
        / pieces.orbits["reference_elements"][row, MEAN_MOTION]
    )
    ready = (probability > _LIKELY) if closing else (probability > _SURE) & (pieces.uncontested[row] >= _LATEST)
    ready &= (latest != NO_TRACKLET).all(axis=1) & (error < FOLLOWABLE)
    ready &= stays_in_orbit(pieces.orbits["reference_elements"][row])
    if not ready.any():
        return watch, []

    found, count, claimed = [], watch.count, list[int]()
    for piece in np.flatnonzero(ready).tolist():
        rows, history = row[piece : piece + 1], pieces.history[row[piece]]
        numbers = np.setdiff1d(history, [NO_TRACKLET, *claimed])[::-1]
        if not np.isin(latest[piece], numbers).all():
            continue
        agreeing = (pieces.history[same == piece, :, None] == numbers).any(axis=1)
        chance = np.minimum(pieces.weight[same == piece] @ agreeing, 1.0)
        own = numbers[chance > 0.5].tolist()
        tracklets = list(zip([watch.tracklets[k] for k in own], chance[chance > 0.5].tolist(), strict=True))
        found.append(Settled(pieces.orbits[rows], mixtures.of(rows), min(float(probability[piece]), 1.0), tracklets))
        claimed, count = claimed + own, cphd.one_fewer(count)

    taken = np.isin(pieces.history, claimed)
    history = np.take_along_axis(np.where(taken, NO_TRACKLET, pieces.history), np.argsort(taken, kind="stable"), axis=1)
    return replace(watch, count=count, pieces=pieces._replace(history=history)).without(taken[:, 0]), found
