"""The GLMB filter with spawning: one joint prediction and update (Bryant, chapter 6 and appendix C)."""

from typing import Literal, NamedTuple

import numpy as np

from ..estimation.mixtures import Mixtures, reduced
from ..kernels.arrays import Array, Index, Mask, group_by, offsets_of, owners_of, pick_groups, sum_by
from .candidates import MISSED, Candidates, LocalHypotheses, gaussians_from, local_hypotheses_of, whitened_posteriors
from .families import LARGEST_FAMILY, FamilyPosterior, joint_update
from .gibbs import Children, Options, ranked_children, sampled_children
from .hypotheses import Hypotheses, merged, set_hashes

NONE = -1
_LEAST_WEIGHT = 1e-15
_ABSENT = -2
_SWEEPS = 2  # for each hypothesis kept


class Roles(NamedTuple):
    """By candidate row. A survivor needs its own old track, an offspring its parent's, and a birth none."""

    needs: Index
    family: Index  # the same for a parent and its offspring, or NONE
    existence: Array  # the chance of survival, spawning or birth; or, for a Poisson row, the number expected
    tempered: Array  # the same, as the sampler is told it
    poisson: Mask  # it stands for any number of labels, of which only those that are detected are kept


class Truncation(NamedTuple):
    hypotheses: int
    tracks: int  # the best hypothesis is kept whole, even so
    components: int
    detection_tempering: float = 0.9
    sampler: Literal["gibbs", "murty"] = "gibbs"


class Posterior(NamedTuple):
    """The new table of tracks, each with the candidate and the measurement that it came of."""

    hypotheses: Hypotheses
    mixtures: Mixtures
    row: Index
    measurement: Index


def update(
    prior: Hypotheses, candidates: Candidates, roles: Roles, caps: Truncation, rng: np.random.Generator
) -> Posterior:
    # 1. Each label's options, and each hypothesis's labels.
    outcomes = local_hypotheses_of(candidates)
    options, log_eta, outcome_of, slot_row = _options(outcomes, roles, candidates.measurements, caps)
    offsets, slots = _slots(prior, roles.needs[slot_row])

    # 2. Its likely children under the proposal, in which offspring are independent (Eq. 6.58).
    share = np.sqrt(prior.weight)  # in place of Eq. 6.56, so that light hypotheses get a turn
    draws = np.ceil(caps.hypotheses * share / share.sum()).astype(np.int64)
    if caps.sampler == "murty":
        children = ranked_children(options, offsets, slots, draws)
    else:
        children = _distinct(sampled_children(options, offsets, slots, _SWEEPS * draws, rng))
    count, child = len(children.hypothesis), owners_of(children.offsets)
    log_weight = np.log(prior.weight)[children.hypothesis] + sum_by(child, log_eta[children.option], count)
    present = outcome_of[children.option] >= 0
    child, outcome = child[present], outcome_of[children.option[present]]

    # 3. Their true weights, from the joint update of each family (Eq. 6.69).
    families, member, kin = _families(child, outcome, roles.family[outcomes.row[outcome]])
    marginals = joint_update(candidates, outcomes, families) if families else None
    if marginals is not None:
        sizes = np.array(list(map(len, families)))
        log_weight += sum_by(child[member >= 0], (marginals.log_correction / sizes)[kin[member >= 0]], count)

    # 4. Merge the equal, and keep the best.
    offsets = np.searchsorted(child, np.arange(count + 1))
    first, weight = merged(set_hashes(offsets, outcome), np.exp(log_weight - log_weight.max()))
    source = np.where(member >= 0, len(outcomes.row) + member, outcome)
    kept = slice(_affordable(offsets, source, first[weight > _LEAST_WEIGHT][: caps.hypotheses], caps.tracks))
    offsets, places = pick_groups(offsets, first[kept])
    sources, place, track = np.unique(source[places], return_index=True, return_inverse=True)
    hypotheses = Hypotheses(weight[kept] / weight[kept].sum(), offsets, track)

    # 5. The tracks that those need.
    outcome = outcome[places[place]]
    mixtures = _mixtures(candidates, outcomes, marginals, sources, caps.components)
    return Posterior(hypotheses, mixtures, outcomes.row[outcome], outcomes.measurement[outcome])


def _options(
    outcomes: LocalHypotheses, roles: Roles, measurements: int, caps: Truncation
) -> tuple[Options, Array, Index, Index]:
    """Returns the tempered options, their true log weights, their outcomes, and each slot's row.

    A Poisson row has a slot for each measurement. That is the limit of many labels that are each unlikely.
    """
    poisson, missed = roles.poisson[outcomes.row], outcomes.measurement == MISSED
    usable = np.flatnonzero(~(poisson & missed))
    row, opens = outcomes.row[usable], (poisson | missed)[usable]
    slot_row, slot = row[opens], np.cumsum(opens) - 1
    offsets, order = group_by(np.concatenate([np.arange(len(slot_row)), slot]), len(slot_row))

    def log_weights(existence: Array, log_likelihood: Array) -> Array:
        absent = np.where(roles.poisson, 1.0, 1 - existence)[slot_row]
        log_prior = np.log(np.maximum(np.concatenate([absent, existence[row]]), 1e-100))
        return (log_prior + np.concatenate([np.zeros(len(slot_row)), log_likelihood]))[order]

    log_psi, tempering = outcomes.log_likelihood[usable], caps.detection_tempering
    tempered = log_psi + np.log(tempering)
    tempered[missed[usable]] = np.log(1 + tempering * np.expm1(log_psi[missed[usable]]))
    measurement = np.concatenate([np.full(len(slot_row), _ABSENT), outcomes.measurement[usable]])[order]
    options = Options(offsets, measurement, log_weights(roles.tempered, tempered), measurements)
    outcome_of = np.concatenate([np.full(len(slot_row), NONE), usable])[order]
    return options, log_weights(roles.existence, log_psi), outcome_of, slot_row


def _slots(prior: Hypotheses, needs: Index) -> tuple[Index, Index]:
    """Each hypothesis's slots, as a ragged batch: the births, and those that need one of its tracks."""
    count = len(prior.weight)
    by_need, slots = group_by(needs + 1, max(needs.max(initial=0), prior.track.max(initial=0)) + 2)
    hypothesis = np.concatenate([np.arange(count), owners_of(prior.offsets)])
    offsets, order = group_by(hypothesis, count)
    starts, places = pick_groups(by_need, np.concatenate([np.zeros(count, np.int64), prior.track + 1])[order])
    return starts[offsets], slots[places]


def _distinct(children: Children) -> Children:
    hashes = set_hashes(children.offsets, children.option) + children.hypothesis.astype(np.uint64)
    first = np.sort(np.unique(hashes, return_index=True)[1])
    offsets, places = pick_groups(children.offsets, first)
    return Children(children.hypothesis[first], offsets, children.option[places])


def _affordable(offsets: Index, source: Index, ranked: Index, most_tracks: int) -> int:
    """How many of the best children the table has room for."""
    ends, places = pick_groups(offsets, ranked)
    needed_at = np.sort(np.unique(source[places], return_index=True)[1])
    if len(needed_at) <= most_tracks:
        return len(ranked)
    return max(int(np.searchsorted(ends, needed_at[most_tracks], side="right")) - 1, 1)


def _families(child: Index, outcome: Index, family: Index) -> tuple[list[list[int]], Index, Index]:
    """The distinct families, as outcomes; and each track's number among all their members, and its family's."""
    member, kin = np.full(len(child), NONE), np.full(len(child), NONE)
    related = np.flatnonzero(family >= 0)
    keys = child[related] * (family.max(initial=0) + 1) + family[related]
    order = np.lexsort((outcome[related], keys))
    related, sizes = related[order], np.unique(keys, return_counts=True)[1]
    offsets, places = pick_groups(offsets_of(sizes), np.flatnonzero((sizes > 1) & (sizes <= LARGEST_FAMILY)))
    related, group = related[places], owners_of(offsets)
    _, first, same = np.unique(set_hashes(offsets, outcome[related]), return_index=True, return_inverse=True)
    kin[related] = same[group]
    member[related] = offsets_of(np.diff(offsets)[first])[same[group]] + np.arange(len(related)) - offsets[group]
    return [outcome[related[offsets[k] : offsets[k + 1]]].tolist() for k in first.tolist()], member, kin


def _mixtures(
    candidates: Candidates, outcomes: LocalHypotheses, marginals: FamilyPosterior | None, sources: Index, most: int
) -> Mixtures:
    """`sources` are outcomes, and after those, the members of families."""
    offsets, term = pick_groups(outcomes.offsets, sources[sources < len(outcomes.row)])
    parts = [(outcomes.share[term], outcomes.component[term], *whitened_posteriors(candidates, outcomes.fit[term]))]
    members = sources[sources >= len(outcomes.row)] - len(outcomes.row)
    if marginals is not None and len(members):
        by_member, terms = group_by(marginals.member, int(marginals.member.max()) + 1)
        ends, places = pick_groups(by_member, members)
        offsets, term = np.concatenate([offsets, offsets[-1] + ends[1:]]), terms[places]
        parts.append(
            (marginals.weight[term], marginals.component[term], marginals.correction[term], marginals.covariance[term])
        )
    weight, component, correction, covariance = map(np.concatenate, zip(*parts, strict=True))
    return reduced(Mixtures(offsets, weight, *gaussians_from(candidates, component, correction, covariance)), most)
