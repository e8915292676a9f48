"""Keeping the pool bounded: what has grown too old to link, and what is over a cap."""

from ...schemas.settings import InitiationSettings
from ..orbit.constants import DAY_S, HOUR_S
from .pool import Arc, Pool

_BARE_S = 0.5 * HOUR_S  # a lone detection can only be paired within its pass
_RANGED_S = 6 * HOUR_S  # after which a two-point orbit could be anywhere in its plane
_CANDIDATES_PER_ARC, _HYPOTHESES_PER_ARC = 4, 100


def age_pool(pool: Pool, sensor_id: str, time_s: float, settings: InitiationSettings) -> tuple[list[Arc], int]:
    """Returns the arcs that have left, and how many arcs and candidates a cap has cost.

    Each sensor's arcs age by its own clock, since sensors report late. It takes two frames to move that clock,
    so that one wrongly dated frame ages nothing.
    """
    own = [arc for arc in pool.arcs.values() if arc.sensor_id == sensor_id]
    now_s, longest_s = (
        min(time_s, max((arc.time_s for arc in own if arc.time_s != time_s), default=time_s)),
        settings.memory_days * DAY_S,
    )
    pool.remove_candidates(
        [
            one.id
            for one in pool.candidates.values()
            if one.sensor_id == sensor_id
            and now_s - one.time_s > (_RANGED_S if one.ranged and len(one.arc_ids) > 1 else longest_s)
        ]
    )

    excess = len(pool.candidates) - _CANDIDATES_PER_ARC * settings.max_arcs
    heavy = sum(len(one.hypotheses) for one in pool.candidates.values()) - _HYPOTHESES_PER_ARC * settings.max_arcs
    capped = []
    for one in (
        sorted(pool.candidates.values(), key=lambda one: (one.time_s, one.id)) if excess > 0 or heavy > 0 else ()
    ):
        if excess <= 0 and heavy <= 0:
            break
        capped.append(one.id)
        excess, heavy = excess - 1, heavy - len(one.hypotheses)
    pool.remove_candidates(capped)

    linked = {arc_id for one in pool.candidates.values() for arc_id in one.arc_ids}
    gone = {arc.id: arc for arc in own if arc.id not in linked and now_s - arc.time_s > _BARE_S}
    over = len(pool.arcs) - len(gone) - settings.max_arcs
    if over > 0:
        staying = sorted(
            (arc for arc in pool.arcs.values() if arc.id not in gone), key=lambda arc: (arc.time_s, arc.id)
        )
        gone |= {arc.id: arc for arc in staying[:over]}
    pool.remove_arcs(set(gone))
    return sorted(gone.values(), key=lambda arc: arc.id), len(capped) + max(over, 0)
