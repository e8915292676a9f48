"""A later pass settles an earlier one: a track's better orbit is taken back to sightings that may have been its own.

Only sightings that moved no orbit are kept, so their evidence is not counted twice. Those that two known tracks
shared are settled by `swaps`.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from scipy.special import expit, logit

from ...schemas import Claim, Frame
from ..association.fine_gate import log_weighted
from ..association.gater import Gater
from ..astro.constants import DAY_S
from ..astro.timescales import to_seconds
from ..catalog.tables import Catalog
from ..catalog.versioned_table import VersionedTable
from ..kernels.arrays import Index
from ..sensors.scans import Scan
from .scan_association import ScanAssociation
from .scan_update import ScanUpdate

_LEAST_PROBABILITY, _SURE = 0.002, 0.95
_MOST_PASSES, _KEPT_S = 4, 7 * DAY_S  # of one track

ScansOf = Callable[[Frame], Iterator[Scan]]  # with today's calibration; none if its sensor has gone


class DoubtfulPass(Struct, array_like=True):
    frame: Frame  # with that tracklet alone
    log_weight: float  # the log of the odds that it is the track's, less its log-likelihood under the track


class DoubtfulPasses(VersionedTable[list[DoubtfulPass]]):
    """By the track that they may belong to."""


def keep_doubtful_passes(
    catalog: Catalog, gater: Gater, scans_of: ScansOf, update: ScanUpdate, association: ScanAssociation
) -> None:
    """A sensor that says where it looked comes by often, and its stray returns are the pool's."""
    if update.frame.coverage is not None:
        return
    table, scan, edges = catalog.table(DoubtfulPasses), update.scan, association.edges
    probability = association.solution.probability
    for edge in np.flatnonzero((association.update_weight == 0) & (probability > _LEAST_PROBABILITY)).tolist():
        members = scan.members[scan.offsets[edges.tracklet[edge]] : scan.offsets[edges.tracklet[edge] + 1]]
        frame = replace(update.frame, observations=[update.frame.observations[k] for k in members.tolist()])
        row = int(update.rows[edges.track[edge]])
        log_weight = float(logit(probability[edge])) - _log_likelihood(gater, scans_of, frame, row)
        if math.isfinite(log_weight):
            kept = [*(table.use(catalog.ids[row]) or ()), DoubtfulPass(frame, log_weight)]
            table.put(catalog.ids[row], kept[-_MOST_PASSES:])


def settle_doubtful_passes(
    catalog: Catalog, gater: Gater, scans_of: ScansOf, rows: Index, time_s: float
) -> Iterator[Claim]:
    """Of tracks that have just been seen for sure."""
    table = catalog.table(DoubtfulPasses)
    for row in (row for row in rows.tolist() if catalog.ids[row] in table.items):
        track_id, still_open = catalog.ids[row], []
        for one in table.use(track_id) or ():
            frame = one.frame
            probability = float(expit(one.log_weight + _log_likelihood(gater, scans_of, frame, row)))
            if probability > _SURE:
                observation_ids = [item.id for item in frame.observations]
                yield Claim(track_id, frame.sensor_id, frame.frame_id, observation_ids, round(probability, 4))
            elif probability > _LEAST_PROBABILITY and not has_expired(frame, time_s):
                still_open.append(one)
        table.put(track_id, still_open or None)


def forget_doubtful_passes(catalog: Catalog, unwanted: Callable[[Frame], bool]) -> None:
    table = catalog.table(DoubtfulPasses)
    for track_id, passes in list(table.items.items()):
        if len(kept := [one for one in passes if not unwanted(one.frame)]) < len(passes):
            table.put(track_id, kept or None)


def has_expired(frame: Frame, time_s: float) -> bool:
    return time_s - to_seconds(frame.time) > _KEPT_S


def _log_likelihood(gater: Gater, scans_of: ScansOf, frame: Frame, row: int) -> float:
    terms = [-math.inf]
    for scan in scans_of(frame):
        *_, prediction, _, matches = gater.gated_with(scan, np.array([row]))
        terms += log_weighted(prediction, matches).tolist()
    return float(np.logaddexp.reduce(terms))
