"""The pool: arcs that no track explains, and the candidate orbits that link them. Its records never change."""

from collections.abc import Collection, Iterable

from msgspec import Struct

from ..kernels.arrays import Array
from ..sensors.sightlines import RANGE_KM, TIME_S
from .hypothesis_index import HypothesisIndex

MOST_ARCS = 8, 5  # of a candidate with no range, and with one


class FrameObservations(Struct, array_like=True):
    frame_id: str
    observation_ids: list[str]


class Arc(Struct, array_like=True, gc=False):
    """One tracklet, or several frames' detections that were joined into one."""

    id: str
    sensor_id: str
    tag: str | None
    observations: list[FrameObservations]
    lines: Array
    attributable: Array
    log_crowding: float  # unexplained arcs per steradian in its scan
    doubtfully_associated: bool  # with a catalog track, so it starts no track alone
    log_alone: float = 0.0  # its evidence as the only arc of an object
    track_id: str | None = None  # the provisional track that it has made
    lacks_rates: bool = True  # and so has no orbit of its own

    @property
    def time_s(self) -> float:
        return float(self.lines[-1, TIME_S])


class Candidate(Struct, array_like=True, gc=False):
    """Arcs that may be one object's. The cells of its hypotheses are on the first arc."""

    id: str
    arc_ids: list[str]
    hypotheses: Array
    score: float  # the log of the odds for one object, against one for each arc
    time_s: float  # of the last arc added
    sensor_id: str
    ranged: bool
    passes: int

    @property
    def is_region(self) -> bool:
        """One arc with no range: its hypotheses fill an admissible region."""
        return not self.ranged and len(self.arc_ids) == 1


class Pool:
    """`changed_*` and `used_arcs` are the journal of uncommitted work."""

    def __init__(self) -> None:
        self.arcs: dict[str, Arc] = {}
        self.points: dict[str, bytes] = {}  # the attributables of those that are a position alone
        self.times_s: dict[str, dict[str, float]] = {}  # by sensor and arc
        self.candidates: dict[str, Candidate] = {}
        # Of the candidates that can grow.
        self.regions, self.orbits = HypothesisIndex(sampled=True), HypothesisIndex(sampled=False)
        self.hypotheses = 0  # of all the candidates
        self.holders: dict[str, set[str]] = {}  # the candidates that have each arc
        self.changed_arcs: set[str] = set()
        self.changed_candidates: set[str] = set()
        self.used_arcs: set[str] = set()

    def put_arc(self, arc_id: str, arc: Arc | None) -> None:
        """None removes it."""
        self.changed_arcs.add(arc_id)
        if old := self.arcs.pop(arc_id, None):
            del self.times_s[old.sensor_id][arc_id]
            self.points.pop(arc_id, None)
        if arc is not None:
            self.arcs[arc_id], self.times_s.setdefault(arc.sensor_id, {})[arc_id] = arc, arc.time_s
            if arc.lacks_rates and arc.attributable[RANGE_KM] > 0:
                self.points[arc_id] = arc.attributable.tobytes()

    def put_candidate(self, candidate_id: str, candidate: Candidate | None) -> None:
        self.changed_candidates.add(candidate_id)
        old = self.candidates.pop(candidate_id, None)
        self.hypotheses += (len(candidate.hypotheses) if candidate else 0) - (len(old.hypotheses) if old else 0)
        self.regions.discard(candidate_id)
        self.orbits.discard(candidate_id)
        for arc_id in old.arc_ids if old else ():
            self.holders[arc_id].remove(candidate_id)
            if not self.holders[arc_id]:
                del self.holders[arc_id]
        if candidate is not None:
            self.candidates[candidate_id] = candidate
            if len(candidate.arc_ids) < MOST_ARCS[candidate.ranged]:
                index = self.regions if candidate.is_region else self.orbits
                index.add(candidate_id, candidate.hypotheses, candidate.score)
            self.used_arcs.update(candidate.arc_ids)
            for arc_id in candidate.arc_ids:
                self.holders.setdefault(arc_id, set()).add(candidate_id)

    def holding(self, arc_ids: Iterable[str]) -> list[Candidate]:
        return [self.candidates[one] for one in {one for arc_id in arc_ids for one in self.holders.get(arc_id, ())}]

    def remove_arcs(self, ids: Collection[str]) -> None:
        """With every candidate that has one of them."""
        for candidate in self.holding(ids):
            self.put_candidate(candidate.id, None)
        for arc_id in ids:
            self.put_arc(arc_id, None)

    def arcs_of(self, candidate: Candidate) -> list[Arc] | None:
        """None if another worker has taken one of them."""
        arcs = [self.arcs[arc_id] for arc_id in candidate.arc_ids if arc_id in self.arcs]
        return arcs if len(arcs) == len(candidate.arc_ids) else None

    def clear_journal(self) -> None:
        for journal in (self.changed_arcs, self.changed_candidates, self.used_arcs):
            journal.clear()
