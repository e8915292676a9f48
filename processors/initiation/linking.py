"""Linking each new arc to the pool's candidates."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, islice, pairwise, starmap
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...schemas.settings import InitiationSettings
from ..catalog.ids import id_from
from ..kernels.threads import in_parts
from ..maintenance.refits import PASS_GAP_S
from ..sensors import sightlines as s
from . import hypotheses as mixture
from .acceptance import MARGIN, FirstOrbit, first_orbit, needs_third_pass
from .admissible_region import constraints_of
from .hypothesis_index import WIDE_MIXTURE, Reached
from .joining import joined, partners, recent_arcs
from .orbit_fit import Refined
from .pool import Arc, Candidate, Pool
from .screening import paired_positions, within_sweep

_FIRST_TRIED = 3  # a candidate's likeliest hypotheses, before the rest are
# For one arc with no range and with one: the candidates tried, and the links kept of each length.
_MOST_TRIED, _MOST_LINKS = (100, 8), (16, 4)
_ALWAYS_TRIED = 3, 1  # and those tried even if their rough odds are too low for a link to be kept
_MOST_WIDE_TRIED, _MOST_REGIONS, _MOST_ORBITS = 16, 40, 400  # the last two are ranked, for one arc
_NOISIEST = 5.0  # times the stated errors, for an arc that fits no orbit with them


class SearchVolume(NamedTuple):
    """What a scan could see."""

    field_sr: float
    reach_km: tuple[float, float]


class Linker:
    def __init__(self, pool: Pool, settings: InitiationSettings) -> None:
        self._pool, self._settings, self._limits = pool, settings, constraints_of(settings)
        self.wild: list[tuple[str, float]] = []  # the arc and the time of each sightline that had to be left out

    def offer(self, arcs: list[Arc], volume: SearchVolume) -> tuple[list[FirstOrbit], list[Arc], int]:
        """Take one scan's arcs. Returns the orbits found, the arcs that no orbit admits, and the links a cap cost."""
        admitted, refused, alone = [], [], []
        recent = recent_arcs(self._pool, arcs)
        for arc in arcs:
            taken = partners(arc, list(recent.values())) if recent else []
            for version in ([joined([*taken, arc])] if taken else []) + [arc]:
                if (own := self._admit(version, volume)) is not None:
                    if version is not arc:
                        self._pool.remove_arcs({recent.pop(old.id).id for old in taken})
                    admitted.append(version)
                    alone += own
                    break
            else:
                refused.append(arc)

        links, dropped = _best_links([*self._extended(admitted), *self._paired(admitted)] if admitted else [])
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

    def _admit(self, arc: Arc, volume: SearchVolume) -> list[Candidate] | None:
        """Fill in an arc's own evidence. Returns its own candidate if it has rates; None if no orbit can be its."""
        arc.lacks_rates = math.isnan(arc.attributable[s.TURNING_RAD_S])
        if arc.lacks_rates:
            arc.lines = arc.attributable[None]
            arc.log_alone = -mixture.log_span(arc.attributable)
            return []
        first = mixture.first_hypotheses(
            arc.attributable, volume.field_sr, self._limits, volume.reach_km, self._settings.max_components
        )
        found = mixture.updated(first, [arc], self._limits)
        if not len(found.states) and len(arc.lines) > 4:
            tamer = replace(arc, lines=s.without_roughest(arc.lines))
            tamer.attributable = s.attributable(tamer.lines)
            hypotheses = mixture.first_hypotheses(
                tamer.attributable, volume.field_sr, self._limits, volume.reach_km, self._settings.max_components
            )
            if len((found := mixture.updated(hypotheses, [tamer], self._limits)).states):
                self.wild += [
                    (arc.id, time_s)
                    for time_s in np.setdiff1d(arc.lines[:, s.TIME_S], tamer.lines[:, s.TIME_S]).tolist()
                ]
                arc.lines, arc.attributable = tamer.lines, tamer.attributable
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
        """A radar soon has orbits of its own, so its arcs are not tried against whole admissible regions."""
        pool, middles = self._pool, np.array([arc.attributable for arc in arcs])
        ranging, by_arc = not np.isnan(middles[:, s.RANGE_KM]).any(), defaultdict[int, list[Reached]](list)
        regions = () if ranging else pool.regions.reached(middles, _MOST_REGIONS)
        for one in chain(pool.orbits.reached(middles, _MOST_ORBITS), regions):
            by_arc[one.attributable].append(one)
        trials = [
            (one, [*earlier, arcs[number]])
            for number, reached in sorted(by_arc.items())
            for one, earlier in islice(self._worth_trying(arcs[number], reached, ranging), _MOST_TRIED[ranging])
        ]
        found = in_parts(lambda part: list(starmap(self._link, trials[part])), len(trials), 20.0 if ranging else 300.0)
        return filter(None, chain(*found))

    def _link(self, reached: Reached, arcs: list[Arc]) -> Candidate | None:
        hypotheses = reached.likeliest()
        found = mixture.updated(hypotheses[:_FIRST_TRIED], arcs, self._limits)
        if len(found.states) and len(hypotheses) > _FIRST_TRIED:
            found = mixture.updated(hypotheses, arcs, self._limits)
        return candidate_of(arcs, found) if len(found.states) else None

    def _worth_trying(self, arc: Arc, reached: list[Reached], ranging: bool) -> Iterator[tuple[Reached, list[Arc]]]:
        """The likeliest first, each with its arcs. Links within a pass lead, since they alone can give a track now."""
        candidates, time_s, wide = self._pool.candidates, arc.time_s, 0
        least = mixture.log_density_by_chance(arc.attributable) + arc.log_crowding - MARGIN
        reached = sorted(reached, key=lambda one: (-one.log_density, one.candidate_id))
        reached = [
            one for place, one in enumerate(reached) if one.log_density > least or place < _ALWAYS_TRIED[ranging]
        ]

        def in_another_pass(one: Reached) -> bool:
            return ranging and abs(time_s - candidates[one.candidate_id].time_s) > PASS_GAP_S

        for one in sorted(reached, key=in_another_pass):
            parent = candidates[one.candidate_id]
            is_wide = len(parent.hypotheses) > WIDE_MIXTURE
            if (is_wide and wide == _MOST_WIDE_TRIED) or (earlier := self._pool.arcs_of(parent)) is None:
                continue
            in_reach = not parent.is_region or within_sweep(earlier[0].attributable, arc.attributable)
            if in_reach and not any(_at_once(old, arc) for old in earlier):
                wide += is_wide
                yield one, earlier

    def _paired(self, arcs: list[Arc]) -> Iterator[Candidate]:
        """First orbits from two positions."""
        later = [arc for arc in arcs if not math.isnan(arc.attributable[s.RANGE_KM])]
        if not (later and self._pool.points):
            return
        earlier = np.frombuffer(b"".join(self._pool.points.values())).reshape(-1, s.COLUMNS)
        pairs, tried = paired_positions(earlier, np.array([arc.attributable for arc in later])), Counter[float]()
        arc_ids = list(self._pool.points) if len(pairs) else []
        for row in pairs[np.argsort(pairs[:, 8], kind="stable")]:
            tried[row[1]] += 1
            if tried[row[1]] > _MOST_TRIED[True]:
                continue
            linked = [self._pool.arcs[arc_ids[int(row[0])]], later[int(row[1])]]
            found = mixture.updated(mixture.from_state(linked[0].attributable, row[2:8]), linked, self._limits)
            if len(found.states):
                yield candidate_of(linked, found)


def candidate_of(arcs: list[Arc], found: Refined) -> Candidate:
    ids, by_chance = (
        [arc.id for arc in arcs],
        sum(arc.log_alone + arc.log_crowding for arc in arcs) - arcs[0].log_crowding,
    )
    score, ranged = mixture.log_evidence(found.hypotheses) - by_chance, not math.isnan(arcs[0].attributable[s.RANGE_KM])
    passes = 1 + sum(later - earlier > PASS_GAP_S for earlier, later in pairwise(sorted(arc.time_s for arc in arcs)))
    return Candidate(id_from(*ids), ids, found.hypotheses, score, arcs[-1].time_s, arcs[-1].sensor_id, ranged, passes)


def _at_once(one: Arc, other: Arc) -> bool:
    """One sensor does not see one object twice at a time."""
    overlap = one.lines[0, s.TIME_S] <= other.time_s and other.lines[0, s.TIME_S] <= one.time_s
    return bool(overlap) and one.sensor_id == other.sensor_id


def _best_links(links: list[Candidate]) -> tuple[list[Candidate], int]:
    by_arc: defaultdict[tuple[str, int], list[Candidate]] = defaultdict(list)
    for link in sorted(links, key=lambda one: (-one.score, one.id)):
        if link.score > -MARGIN:
            by_arc[link.arc_ids[-1], 0 if needs_third_pass(link) else len(link.arc_ids)].append(link)
    kept = [
        link for (_, size), ranked in by_arc.items() for link in ranked[: _MOST_LINKS[ranked[0].ranged] if size else 1]
    ]
    return kept, sum(map(len, by_arc.values())) - len(kept)
