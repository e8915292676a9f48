"""What the tracker reports of a frame."""

from functools import cached_property
from typing import Any

import numpy as np

from ...schemas import Association, Claim, Event, Frame, FrameResult, Transfer
from ..kernels.arrays import Array, Index, best_in_group, owners_of, sum_by
from ..sensors.scans import Scan
from .events import Cause

OUTLIER = "an outlier: the rest of its pass fits without it"
SENSOR_MISFIT = "its sensor does not fit the catalog"
_WORTH_REPORTING = 0.01


class Outcome:
    """Filled in scan by scan."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.events: list[Event] = []
        self.cause = Cause(frame.time, frame.sensor_id, frame.frame_id)
        self.claims: list[Claim] = []
        self.transfers: list[Transfer] = []
        self.dropped = 0  # from the pool, by its caps
        self.missed: list[str] = []
        self.sensor_healthy = True
        self.sensor_problem: str | None = None
        self.cluster_methods = np.zeros(4, np.int64)
        self.association_graphs: list[Any] = []  # each scan's association graph, for experiments
        count = len(frame.observations)
        self.track_ids: list[str | None] = [None] * count
        self.probability = np.ones(count)
        self._alternatives: list[dict[str, float] | None] = [None] * count
        self._reasons: list[str | None] = [None] * count

    def attribute(self, scan: Scan, track_ids: list[str], tracklet: Index, probability: Array, given: Index) -> None:
        """Record a scan's edges. `given` is the edge that each tracklet goes to, or -1."""
        count, owner = len(scan.representative), owners_of(scan.offsets)
        stated = np.clip(1 - sum_by(tracklet, probability, count), 0.0, 1.0)
        stated[given >= 0] = probability[given[given >= 0]]
        self.probability[scan.members] = stated[owner]
        for member, edge in zip(scan.members.tolist(), given[owner].tolist(), strict=True):
            if edge >= 0:
                self.track_ids[member] = track_ids[edge]
        others = np.flatnonzero((probability >= _WORTH_REPORTING) & (given[tracklet] != np.arange(len(tracklet))))
        for edge in others.tolist():
            for member in scan.members[scan.offsets[tracklet[edge]] : scan.offsets[tracklet[edge] + 1]].tolist():
                rival = {track_ids[edge]: round(float(probability[edge]), 4)}
                self._alternatives[member] = (self._alternatives[member] or {}) | rival

    def claim(self, claim: Claim) -> None:
        """Give observations to a new track. Those of earlier frames are reported as a claim."""
        if (claim.sensor_id, claim.frame_id) != (self.frame.sensor_id, self.frame.frame_id):
            self.claims.append(claim)
            return
        for index in self._indices(claim.observation_ids):
            self.track_ids[index], self.probability[index] = claim.track_id, claim.probability

    def explain(self, observation_ids: list[str], reason: str) -> None:
        for index in self._indices(observation_ids):
            self._reasons[index] = reason

    def hold(self, problem: str) -> None:
        """The frame's sensor does not fit the catalog."""
        self.sensor_healthy, self.sensor_problem = False, problem
        self._reasons = [reason or SENSOR_MISFIT for reason in self._reasons]

    def explain_uncorrelated(self, members: Index, reason: str) -> None:
        for index in members.tolist():
            if self.track_ids[index] is None:
                self._reasons[index] = reason

    def _indices(self, observation_ids: list[str]) -> list[int]:
        return [index for name in observation_ids for index in self._indices_by_id.get(name, ())]

    @cached_property
    def _indices_by_id(self) -> dict[str, list[int]]:
        indices: dict[str, list[int]] = {}
        for index, observation in enumerate(self.frame.observations):
            indices.setdefault(observation.id, []).append(index)
        return indices

    def result(self) -> FrameResult:
        ids = [observation.id for observation in self.frame.observations]
        return FrameResult(
            sensor_id=self.frame.sensor_id,
            frame_id=self.frame.frame_id,
            time=self.frame.time,
            associations=list(
                map(
                    Association,
                    ids,
                    self.track_ids,
                    self.probability.round(4).tolist(),
                    self._alternatives,
                    self._reasons,
                )
            ),
            missed=self.missed,
            sensor_healthy=self.sensor_healthy,
            claims=self.claims,
            transfers=self.transfers,
            sensor_problem=self.sensor_problem,
        )


def likely_edges(tracklet: Index, weight: Array, tracklets: int) -> Index:
    """For each tracklet, the edge that is more likely right than wrong, or -1."""
    best = best_in_group(tracklet, weight, tracklets)
    best[best >= 0] = np.where(weight[best[best >= 0]] > 0.5, best[best >= 0], -1)
    return best
