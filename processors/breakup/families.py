"""The joint update of a parent and its new offspring, and its marginals (Bryant, Eqs. 6.22 and 6.25).

Members are independent given the parent's u, so each one's own update is a Gaussian factor on u, and they multiply.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array, Index, best_in_group, sum_by
from .candidates import Candidates, LocalHypotheses, whitened_posteriors

LARGEST_FAMILY = 4  # the members of a larger one are updated apart
_MOST_TERMS = 3  # of one member, for each of the parent's components


class FamilyPosterior(NamedTuple):
    log_correction: Array  # by family: its joint likelihood over the product of its members'
    member: Index  # the rest is by term; members count through all the families
    component: Index
    weight: Array
    correction: Array
    covariance: Array


def joint_update(
    candidates: Candidates, outcomes: LocalHypotheses, families: Sequence[Sequence[int]]
) -> FamilyPosterior:
    """Each family is its members' outcomes."""
    family, log_weight, choice, member, term = _choices(candidates, outcomes, families)
    component, count, eye = outcomes.component[term], len(family), np.eye(candidates.mixtures.mean.shape[1])
    correction, covariance = whitened_posteriors(candidates, outcomes.fit[term])
    coupling = np.linalg.solve(candidates.mixtures.root[component], candidates.propagated_root[component])  # cov(v, u)
    to_u = coupling.transpose(0, 2, 1)
    own_mean, own_covariance = to_u @ correction[:, :, None], eye + to_u @ (covariance - eye) @ coupling
    own_information = np.linalg.inv(own_covariance)

    starts = np.searchsorted(choice, np.arange(count))
    information = eye + np.add.reduceat(own_information - eye, starts)
    joint_covariance = np.linalg.inv(information)
    joint_mean = joint_covariance @ np.add.reduceat(own_information @ own_mean, starts)
    apart, length = joint_mean[choice] - own_mean, (joint_mean**2).sum(axis=(1, 2))
    chi2 = (apart * (own_information @ apart)).sum(axis=(1, 2)) + np.linalg.slogdet(own_covariance)[1]
    log_weight -= (sum_by(choice, chi2 - length[choice], count) + length + np.linalg.slogdet(information)[1]) / 2

    best = best_in_group(family, log_weight, len(families))
    largest = np.where(best >= 0, log_weight[best], -math.inf)
    weight = np.exp(log_weight - largest[family])
    gain = covariance @ coupling @ own_information
    return FamilyPosterior(
        largest + np.log(np.maximum(sum_by(family, weight, len(families)), 1e-300)),
        member,
        component,
        weight[choice],
        correction + (gain @ apart)[:, :, 0],
        covariance + gain @ (joint_covariance[choice] - own_covariance) @ gain.transpose(0, 2, 1),
    )


def _choices(
    candidates: Candidates, outcomes: LocalHypotheses, families: Sequence[Sequence[int]]
) -> tuple[Index, Array, Index, Index, Index]:
    """The ways to give each member one term, all from one of the parent's components.

    Returns each choice's family and log weight, and then each term's choice, member and number.
    """
    mixtures, parent_components = candidates.mixtures, candidates.parent_component[outcomes.component].tolist()
    offsets, shares = outcomes.offsets.tolist(), np.log(np.maximum(outcomes.share, 1e-300)).tolist()
    choices: list[tuple[int, float]] = []
    terms: list[tuple[int, int, int]] = []
    first_member = 0
    for family, members in enumerate(families):
        by_parent: dict[int, list[list[int]]] = {}
        for place, outcome in enumerate(members):
            for term in sorted(range(offsets[outcome], offsets[outcome + 1]), key=lambda term: -shares[term]):
                by_parent.setdefault(parent_components[term], [[] for _ in members])[place].append(term)
        row = outcomes.row[members[0]]
        own = slice(mixtures.offsets[row], mixtures.offsets[row + 1])
        for component, listed in by_parent.items():
            # Every member's share holds the weight of the parent's component, which must count once.
            prior = max(mixtures.weight[own] @ (candidates.parent_component[own] == component), 1e-300)
            for picked in product(*(some[:_MOST_TERMS] for some in listed)):
                terms += [(len(choices), first_member + place, term) for place, term in enumerate(picked)]
                choices.append((family, sum(shares[term] for term in picked) - (len(members) - 1) * math.log(prior)))
        first_member += len(members)
    choice, member, term_numbers = np.array(terms, np.int64).reshape(-1, 3).T.copy()
    by_choice = np.array(choices).reshape(-1, 2)
    return by_choice[:, 0].astype(np.int64), by_choice[:, 1].copy(), choice, member, term_numbers
