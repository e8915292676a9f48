"""The pool: arcs that no track explains, and the candidate orbits that link them. Its records never change."""

import hashlib
from collections.abc import Iterable

from msgspec import Struct

from ..arrays import Array
from .sightlines import TIME_S


class Sighted(Struct, array_like=True):
    frame_id: str
    observation_ids: list[str]


class Arc(Struct, array_like=True, gc=False):
    """One tracklet, or several frames' detections that were joined into one."""

    id: str
    sensor_id: str
    tag: str | None
    observations: list[Sighted]
    lines: Array
    middle: Array  # its attributable
    log_crowding: float  # unexplained arcs per steradian in its scan
    log_alone: float = 0.0  # its evidence as the only arc of an object
    track_id: str | None = None  # the provisional track that it has made
    bare: bool = True  # it has no rates, and so no orbit of its own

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


def id_from(*parts: str) -> str:
    return hashlib.blake2b("\n".join(parts).encode(), digest_size=10).hexdigest()


class Pool:
    """`changed_*` and `used_arcs` are the journal of uncommitted work."""

    def __init__(self) -> None:
        self.arcs: dict[str, Arc] = {}
        self.candidates: dict[str, Candidate] = {}
        self.changed_arcs: set[str] = set()
        self.changed_candidates: set[str] = set()
        self.used_arcs: set[str] = set()

    def add_arc(self, arc: Arc) -> None:
        self.arcs[arc.id] = arc
        self.changed_arcs.add(arc.id)

    def add_candidate(self, candidate: Candidate) -> None:
        self.candidates[candidate.id] = candidate
        self.changed_candidates.add(candidate.id)
        self.used_arcs.update(candidate.arc_ids)

    def remove_candidates(self, ids: Iterable[str]) -> None:
        for candidate_id in ids:
            del self.candidates[candidate_id]
            self.changed_candidates.add(candidate_id)

    def remove_arcs(self, ids: set[str]) -> None:
        """With every candidate that has one of them."""
        if ids:
            self.remove_candidates([one.id for one in self.candidates.values() if not ids.isdisjoint(one.arc_ids)])
            for arc_id in ids:
                del self.arcs[arc_id]
            self.changed_arcs |= ids

    def arcs_of(self, candidate: Candidate) -> list[Arc] | None:
        """None if another worker has taken one of them."""
        arcs = [self.arcs[arc_id] for arc_id in candidate.arc_ids if arc_id in self.arcs]
        return arcs if len(arcs) == len(candidate.arc_ids) else None

    def clear_journal(self) -> None:
        for journal in (self.changed_arcs, self.changed_candidates, self.used_arcs):
            journal.clear()
