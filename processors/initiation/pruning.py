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
    own = pool.times_s.get(sensor_id, {})
    now_s, memory_s = min(time_s, max(own.values(), default=time_s)), settings.memory_days * DAY_S
    oldest_s = now_s - min(memory_s, _RANGED_S)
    for one in [one for one in pool.candidates.values() if one.sensor_id == sensor_id and one.time_s < oldest_s]:
        if now_s - one.time_s > (_RANGED_S if one.ranged and len(one.arc_ids) == 2 else memory_s):
            pool.put_candidate(one.id, None)
    gone = [pool.arcs[name] for name in sorted(own.keys() - pool.holders.keys()) if now_s - own[name] > _BARE_S]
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
