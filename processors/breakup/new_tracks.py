"""A piece that a watch has settled, as a track of the catalog."""

import math

import numpy as np

from ...schemas import Claim
from ..catalog.events import first_event
from ..catalog.history import record_looks
from ..catalog.ids import new_track_id
from ..catalog.outcomes import Outcome
from ..catalog.tables import TENTATIVE
from ..kernels.arrays import Array, Index
from ..maintenance.track_manager import TrackManager
from .settling import Settled

_NO_RESIDUALS = np.full((1, 2), math.nan)
# One pass cannot show how well a piece follows the model, and a track that is too sure is lost before a refit can
# learn that. So it starts rough, and its refits lower this.
_FIRST_NOISE_SCALE = 30.0


def track_for(manager: TrackManager, piece: Settled, outcome: Outcome) -> int:
    catalog, test, newest = manager.catalog, manager.test, piece.tracklets[0][0]
    track_id = new_track_id(newest.sensor_id, newest.frame_id, *newest.observation_ids)
    rows: Index = catalog.rows_for([track_id])
    track, times_s = catalog.tracks[rows[0]], [tracklet.time_s for tracklet, _ in piece.tracklets]
    sizes = [len(tracklet.observation_ids) for tracklet, _ in piece.tracklets]
    track["status"], track["log_odds"], track["possible_duplicate"] = TENTATIVE, test.prior, 1
    track["detections"], track["entry_epoch_s"] = sum(sizes), -math.inf
    track["first_seen_s"], track["last_seen_s"] = min(times_s), max(times_s)
    outcome.events.append(first_event(catalog, int(rows[0]), outcome.cause))
    log_odds = math.log(piece.probability / max(1 - piece.probability, 1e-6))
    evidence: Array = test.limited(np.array([log_odds]), np.array([sum(sizes[:-2])]), np.array([TENTATIVE]))
    track["log_odds"] = test.updated(np.array([test.prior]), evidence)[0]
    catalog.replace_orbits(rows, piece.orbit, piece.mixture)
    catalog.orbits["log_noise_scale"][rows] = math.log(_FIRST_NOISE_SCALE)
    catalog.touch(rows)
    for tracklet, chance in reversed(piece.tracklets):
        record_looks(catalog, rows, tracklet.sensor_id, tracklet.time_s, np.array([chance]), _NO_RESIDUALS)
        outcome.claim(
            Claim(track_id, tracklet.sensor_id, tracklet.frame_id, tracklet.observation_ids, round(chance, 4))
        )
    return int(rows[0])
