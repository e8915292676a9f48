"""Keeping the pool bounded: what has grown too old to link, and what is over a cap."""

import heapq

from ...schemas.settings import InitiationSettings
from ..astro.constants import DAY_S, HOUR_S
from .pool import Arc, Pool

_BARE_S = HOUR_S / 3  # a lone detection can only be paired within its pass
_RANGED_S = 6 * HOUR_S  # after which a two-point orbit could be anywhere in its plane
_CANDIDATES_PER_ARC, _HYPOTHESES_PER_ARC = 4, 100


def age_pool(pool: Pool, sensor_id: str, time_s: float, settings: InitiationSettings) -> list[Arc]:
    """Returns the arcs that have left.

    Each sensor's arcs age by its own clock, since sensors report late. It takes two frames to move that clock,
    so that one wrongly dated frame ages nothing.
    """
    own = [arc for arc in pool.arcs.values() if arc.sensor_id == sensor_id]
    now_s = min(time_s, max((arc.time_s for arc in own), default=time_s))
    old = [arc for arc in own if now_s - arc.time_s > _BARE_S]
    for one in pool.holding(arc.id for arc in old):
        lasts_s = _RANGED_S if one.ranged and len(one.arc_ids) == 2 else settings.memory_days * DAY_S
        if one.sensor_id == sensor_id and now_s - one.time_s > lasts_s:
            pool.put_candidate(one.id, None)
    gone = sorted((arc for arc in old if arc.id not in pool.holders), key=lambda arc: arc.id)
    pool.remove_arcs([arc.id for arc in gone])
    return gone


def cap_pool(pool: Pool, most_arcs: int) -> tuple[list[Arc], int]:
    """Returns the arcs that have left, the oldest, and how many arcs and candidates that has cost."""
    over = len(pool.arcs) - most_arcs
    gone = heapq.nsmallest(over, pool.arcs.values(), key=lambda arc: (arc.time_s, arc.id)) if over > 0 else []
    pool.remove_arcs([arc.id for arc in gone])
    return gone, len(gone) + _cap_candidates(pool, most_arcs)


def _cap_candidates(pool: Pool, most_arcs: int) -> int:
    count = len(pool.candidates)

    def fits() -> bool:
        return (
            len(pool.candidates) <= _CANDIDATES_PER_ARC * most_arcs
            and pool.hypotheses <= _HYPOTHESES_PER_ARC * most_arcs
        )

    for oldest in () if fits() else sorted(pool.candidates.values(), key=lambda one: (one.time_s, one.id)):
        pool.put_candidate(oldest.id, None)
        if fits():
            break
    return count - len(pool.candidates)
