"""Linking each new arc to the pool's candidates."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import compress, pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas.settings import InitiationSettings
from ..catalog.ids import id_from
from ..kernels.arrays import offsets_of
from ..sensors import sightlines as s
from . import hypotheses as mixture
from .acceptance import MARGIN, MOST_ARCS, FirstOrbit, first_orbit, unchecked
from .admissible_region import constraints_of
from .joining import joined, partners
from .orbit_fit import Refined
from .pool import Arc, Candidate, Pool
from .screening import paired_positions, reachable, within_sweep

_FIRST_TRIED = 3  # a candidate's likeliest hypotheses, before the rest are
# For one arc with no range and with one: the candidates tried, and the links kept of each length.
_MOST_TRIED, _MOST_LINKS = (100, 8), (16, 4)
_WIDE_MIXTURE, _MOST_WIDE_TRIED = 20, 16  # a mixture of more components lets much through its gate
_PASS_GAP_S = 1200.0
_NOISIEST = 5.0  # times the stated errors, for an arc that fits no orbit with them


class View(NamedTuple):
    """What a scan could see."""

    field_sr: float
    reach_km: tuple[float, float]


class Linker:
    def __init__(self, pool: Pool, settings: InitiationSettings) -> None:
        self._pool, self._settings, self._limits = pool, settings, constraints_of(settings)
        self.wild: list[tuple[str, float]] = []  # the arc and the time of each sightline that had to be left out

    def offer(self, arcs: list[Arc], view: View) -> tuple[list[FirstOrbit], list[Arc], int]:
        """Take one scan's arcs. Returns the orbits found, the arcs that no orbit admits, and the links a cap cost."""
        admitted, refused, alone = [], [], []
        angles_only = [arc for arc in arcs if math.isnan(arc.middle[s.RANGE_KM])]
        recent = self._recent(arcs[0].sensor_id) if angles_only else {}
        for arc in arcs:
            taken = partners(arc, list(recent.values())) if math.isnan(arc.middle[s.RANGE_KM]) and recent else []
            for version in ([joined([*taken, arc])] if taken else []) + [arc]:
                if (own := self._admit(version, view)) is not None:
                    if version is not arc:
                        self._pool.remove_arcs({recent.pop(old.id).id for old in taken})
                    admitted.append(version)
                    alone += own
                    break
            else:
                refused.append(arc)

        links, dropped = _best_links([*self._extended(admitted), *self._paired(admitted)])
        for arc in admitted:
            self._pool.put_arc(arc.id, arc)
        for candidate in alone + links:
            self._pool.put_candidate(candidate.id, candidate)
        ranked = sorted(links, key=lambda one: (-one.score, one.id)) + alone
        return (
            [orbit for candidate in ranked if (orbit := first_orbit(self._pool, candidate, self._limits))],
            refused,
            dropped,
        )

    def _recent(self, sensor_id: str) -> dict[str, Arc]:
        arcs = self._pool.arcs.values()
        return {arc.id: arc for arc in arcs if arc.sensor_id == sensor_id and math.isnan(arc.middle[s.RANGE_KM])}

    def _admit(self, arc: Arc, view: View) -> list[Candidate] | None:
        """Fill in an arc's own evidence. Returns its own candidate if it has rates; None if no orbit can be its."""
        arc.bare = math.isnan(arc.middle[s.TURNING_RAD_S])
        if arc.bare:
            arc.lines = arc.middle[None]
            arc.log_alone = -mixture.log_span(arc.middle)
            return []
        first = mixture.first_hypotheses(
            arc.middle, view.field_sr, self._limits, view.reach_km, self._settings.max_components
        )
        found = mixture.updated(first, [arc], self._limits)
        if not len(found.states) and len(arc.lines) > 4:
            tamer = replace(arc, lines=s.without_roughest(arc.lines))
            tamer.middle = s.attributable(tamer.lines)
            hypotheses = mixture.first_hypotheses(
                tamer.middle, view.field_sr, self._limits, view.reach_km, self._settings.max_components
            )
            if len((found := mixture.updated(hypotheses, [tamer], self._limits)).states):
                self.wild += [
                    (arc.id, time_s)
                    for time_s in np.setdiff1d(arc.lines[:, s.TIME_S], tamer.lines[:, s.TIME_S]).tolist()
                ]
                arc.lines, arc.middle = tamer.lines, tamer.middle
        if not len(found.states) and len(arc.lines) > 3:
            found = mixture.updated(first, [arc], self._limits, _NOISIEST)
            if len(found.states):
                excess = _NOISIEST * math.sqrt(found.chi_square.min() / (2 * len(arc.lines) - 6))
                arc.lines[:, s.SIGMA_RAD : s.DELAYED] *= max(excess, 1.0)
                found = mixture.updated(first, [arc], self._limits)
        if not len(found.states):
            return None
        arc.log_alone = mixture.log_evidence(found.hypotheses)
        return [candidate_of([arc], found)]

    def _extended(self, arcs: list[Arc]) -> Iterator[Candidate]:
        ranging = not any(math.isnan(arc.middle[s.RANGE_KM]) for arc in arcs)
        parents = self._parents(arcs, ranging) if arcs else []
        if not parents:
            return
        offsets = offsets_of(np.array([len(one.hypotheses) for one in parents]))
        hypotheses = np.concatenate([one.hypotheses for one in parents])
        hypothesis, line, chi2 = reachable(hypotheses, np.array([arc.middle for arc in arcs]))
        owner = np.searchsorted(offsets, hypothesis, side="right") - 1
        order = np.lexsort((chi2, owner, line))
        pairs, starts = np.unique((line * len(parents) + owner)[order], return_index=True)
        ends, (numbers, owners) = np.append(starts[1:], len(order)), np.divmod(pairs, len(parents))
        promise = np.array([parents[owner].score for owner in owners.tolist()]) - chi2[order[starts]]

        for number in np.unique(numbers).tolist():
            own = np.flatnonzero(numbers == number)
            # Links within a pass come first, since they alone can give a track now.
            stale = [
                ranging and abs(arcs[number].time_s - parents[owner].time_s) > _PASS_GAP_S
                for owner in owners[own].tolist()
            ]
            ranked = own[np.lexsort((-promise[own], stale))]
            wide = np.diff(offsets)[owners[ranked]] > _WIDE_MIXTURE
            for pair in ranked[~wide | (np.cumsum(wide) <= _MOST_WIDE_TRIED)][: _MOST_TRIED[ranging]].tolist():
                earlier, rows = self._pool.arcs_of(parents[owners[pair]]), hypothesis[order[starts[pair] : ends[pair]]]
                if earlier is None or any(_at_once(old, arcs[number]) for old in earlier):
                    continue
                linked = [*earlier, arcs[number]]
                found = mixture.updated(hypotheses[rows[:_FIRST_TRIED]], linked, self._limits)
                if len(found.states) and len(rows) > _FIRST_TRIED:
                    found = mixture.updated(hypotheses[rows], linked, self._limits)
                if len(found.states):
                    yield candidate_of(linked, found)

    def _parents(self, arcs: list[Arc], ranging: bool) -> list[Candidate]:
        """A radar soon has orbits of its own, so its arcs are not tried against whole admissible regions."""
        parents, regions = [], []
        for one in self._pool.candidates.values():
            if one.ranged or len(one.arc_ids) > 1:
                parents += [one] * (len(one.arc_ids) < MOST_ARCS[one.ranged])
            elif not ranging and one.arc_ids[0] in self._pool.arcs:
                regions.append(one)
        if regions:
            earlier = np.array([self._pool.arcs[one.arc_ids[0]].middle for one in regions])
            parents += compress(regions, within_sweep(earlier, np.array([arc.middle for arc in arcs])))
        return sorted(parents, key=attrgetter("id"))

    def _paired(self, arcs: list[Arc]) -> Iterator[Candidate]:
        """First orbits from two positions."""
        later = [arc for arc in arcs if not math.isnan(arc.middle[s.RANGE_KM])]
        earlier = list(self._pool.points.values()) if later else []
        if earlier:
            pairs = paired_positions(*(np.array([arc.middle for arc in side]) for side in (earlier, later)))
            tried: Counter[float] = Counter()
            for row in pairs[np.argsort(pairs[:, 8], kind="stable")]:
                tried[row[1]] += 1
                if tried[row[1]] > _MOST_TRIED[True]:
                    continue
                linked = [earlier[int(row[0])], later[int(row[1])]]
                found = mixture.updated(mixture.from_state(linked[0].middle, row[2:8]), linked, self._limits)
                if len(found.states):
                    yield candidate_of(linked, found)


def candidate_of(arcs: list[Arc], found: Refined) -> Candidate:
    ids, by_chance = (
        [arc.id for arc in arcs],
        sum(arc.log_alone + arc.log_crowding for arc in arcs) - arcs[0].log_crowding,
    )
    score, ranged = mixture.log_evidence(found.hypotheses) - by_chance, not math.isnan(arcs[0].middle[s.RANGE_KM])
    passes = 1 + sum(later - earlier > _PASS_GAP_S for earlier, later in pairwise(sorted(arc.time_s for arc in arcs)))
    return Candidate(id_from(*ids), ids, found.hypotheses, score, arcs[-1].time_s, arcs[-1].sensor_id, ranged, passes)


def _at_once(one: Arc, other: Arc) -> bool:
    """One sensor does not see one object twice at a time."""
    overlap = one.lines[0, s.TIME_S] <= other.time_s and other.lines[0, s.TIME_S] <= one.time_s
    return bool(overlap) and one.sensor_id == other.sensor_id


def _best_links(links: list[Candidate]) -> tuple[list[Candidate], int]:
    by_arc: defaultdict[tuple[str, int], list[Candidate]] = defaultdict(list)
    for link in sorted(links, key=lambda one: (-one.score, one.id)):
        if link.score > -MARGIN:
            by_arc[link.arc_ids[-1], 0 if unchecked(link) else len(link.arc_ids)].append(link)
    kept = [
        link for (_, size), ranked in by_arc.items() for link in ranked[: _MOST_LINKS[ranked[0].ranged] if size else 1]
    ]
    return kept, sum(map(len, by_arc.values())) - len(kept)
