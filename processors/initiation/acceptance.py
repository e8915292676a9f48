"""The acceptance test for an initial orbit."""

import math
from typing import NamedTuple

import numpy as np

from ..astro.elements import MEAN_MOTION
from ..kernels.arrays import Array
from ..sensors import sightlines as s
from . import hypotheses as mixture
from .admissible_region import Constraints
from .orbit_fit import EPOCH_S, IN_RING, SIGMA_MOTION_RAD_S
from .pool import MOST_ARCS, Arc, Candidate, Pool

MARGIN = 4.6  # the log of the odds over any rival for its arcs
_LEAST_DEGREES_OF_FREEDOM = 5
_LEAST_SCORE = 14.0, 7.0  # of single detections, and of tracklets, which are seldom false
FOLLOWABLE = 2e-3  # the relative error in mean motion under which the tracker can find an object again
_PROVISIONAL = 0.1  # of the range, for a long arc alone to give a provisional track


class FirstOrbit(NamedTuple):
    arcs: list[Arc]  # those that are surely its own
    epoch_s: float
    state: Array  # of the mean elements
    covariance: Array
    provisional: bool
    log_odds: float  # over its best rival


def first_orbit(pool: Pool, candidate: Candidate, limits: Constraints) -> FirstOrbit | None:
    """Its arcs then leave the pool, unless the orbit is only provisional."""
    arcs = pool.arcs_of(candidate) if candidate.id in pool.candidates else None
    if arcs is None or not _enough_evidence(candidate, arcs):
        return None
    sure, log_odds = _uncontested(pool, candidate, arcs)
    if not sure or not len((found := mixture.updated(candidate.hypotheses, arcs, limits)).states):
        return None

    state, covariance = mixture.moments(found)
    weight = mixture.weights(found.hypotheses)
    motion = found.hypotheses[:, MEAN_MOTION]
    sigma_motion_rad_s = math.sqrt(weight @ (found.hypotheses[:, SIGMA_MOTION_RAD_S] ** 2 + (motion - motion[0]) ** 2))
    provisional = sigma_motion_rad_s > FOLLOWABLE * motion[0]
    if provisional:
        range_km = np.linalg.norm(state[:3] - arcs[0].attributable[s.ORIGIN_KM : s.ORIGIN_KM_S])
        if len(arcs) > 1 or math.sqrt(covariance[:3, :3].trace()) > _PROVISIONAL * range_km:
            return None
    else:
        pool.remove_arcs([arc.id for arc in sure])
    return FirstOrbit(sure, float(found.hypotheses[0, EPOCH_S]), state, covariance, provisional, log_odds)


def needs_third_pass(candidate: Candidate) -> bool:
    """Two positions foretell the next pass so poorly that any object of the same launch would fit. A third checks."""
    return candidate.ranged and candidate.passes == 2


def _enough_evidence(candidate: Candidate, arcs: list[Arc]) -> bool:
    if len(arcs) == 1:
        # That an arc looks geostationary is a guess at its orbit, and no measurement of it.
        guessed = candidate.hypotheses[0, IN_RING] or arcs[0].doubtfully_associated
        return not guessed and len(arcs[0].lines) >= (3 if candidate.ranged else 4)
    return (
        not needs_third_pass(candidate)
        and candidate.score >= _LEAST_SCORE[min(len(arc.lines) for arc in arcs) > 2]
        and sum(s.independent_quantities(arc.lines) for arc in arcs) - 6 >= _LEAST_DEGREES_OF_FREEDOM
    )


def _uncontested(pool: Pool, candidate: Candidate, arcs: list[Arc]) -> tuple[list[Arc], float]:
    """The arcs that it may take now, and its log odds over the rivals that would read them otherwise.

    Objects that fly too close to tell apart would wait for ever. So a candidate that can grow no more, and is the
    best, takes the arcs that its near rivals agree on.
    """
    if len(arcs) == 1:
        return arcs, math.inf
    own = set(candidate.arc_ids)
    rivals = [one for one in pool.holding(own) if not (own.issuperset(one.arc_ids) or needs_third_pass(one))]
    near = [one for one in rivals if candidate.score - one.score < MARGIN]
    if near and (len(arcs) < MOST_ARCS[candidate.ranged] or max(one.score for one in near) > candidate.score):
        return [], 0.0
    # A rival that shares little is another object's, and contests only what it shares.
    for one in near:
        own = (
            own & set(one.arc_ids)
            if 2 * len(set(candidate.arc_ids) & set(one.arc_ids)) > len(arcs)
            else own - set(one.arc_ids)
        )
    sure = [arc for arc in arcs if arc.id in own]
    clear = max((one.score for one in rivals if candidate.score - one.score >= MARGIN), default=0.0)
    return sure if 2 * len(sure) >= len(arcs) else [], candidate.score - clear
