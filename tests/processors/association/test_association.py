"""JPDA, belief propagation, assignment and Murty's method against brute force and pyehm."""

import itertools
import math
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyehm.core import EHM2
from scipy.optimize import linear_sum_assignment

from skyledger.processors.association.assignment import best_assignment, ranked_assignments
from skyledger.processors.association.belief_propagation import bp_marginals
from skyledger.processors.association.clusters import AssociationGraph
from skyledger.processors.association.marginals import BP, DIRECT, JPDA, marginals_of
from skyledger.processors.association.solution import solve_association
from skyledger.scenarios.enumeration import enumerated_marginals
from skyledger.schemas.settings import AssociationSettings

METHODS = ["auto", "assignment", "jpda", "bp"]
ratios = st.floats(-8, 25)


def graph_of(edges, tracks, tracklets):
    track, tracklet = np.array(sorted(edges), np.int64).reshape(-1, 2).T.copy()
    return AssociationGraph(
        track, tracklet, np.array([edges[pair] for pair in sorted(edges)], float), tracks, tracklets
    )


def dense(log_ratio):
    return graph_of(dict(np.ndenumerate(log_ratio)), *log_ratio.shape)


@st.composite
def graphs(draw):
    tracks, tracklets = draw(st.integers(1, 5)), draw(st.integers(1, 5))
    pairs = st.tuples(st.integers(0, tracks - 1), st.integers(0, tracklets - 1))
    return graph_of(draw(st.dictionaries(pairs, ratios, min_size=1, max_size=25)), tracks, tracklets)


@st.composite
def trees(draw):
    sizes, edges = [1, 0], {}
    for _ in range(draw(st.integers(1, 9))):
        side = draw(st.integers(0, 1)) if sizes[1] else 1
        other = draw(st.integers(0, sizes[1 - side] - 1))
        edges[(other, sizes[1]) if side else (sizes[0], other)] = draw(ratios)
        sizes[side] += 1
    return graph_of(edges, *sizes)


def all_assignments(graph):
    """Each as (log ratio, its edges), best first."""
    choices = [[None, *np.flatnonzero(graph.track == track)] for track in range(graph.tracks)]
    events = ([edge for edge in chosen if edge is not None] for chosen in itertools.product(*choices))
    feasible = (edges for edges in events if len(set(graph.tracklet[edges])) == len(edges))
    return sorted(((graph.log_ratio[edges].sum(), edges) for edges in feasible), key=lambda event: -event[0])


def brute_force(graph):
    sums, total = np.zeros(len(graph.track)), 0.0
    for log_ratio, edges in all_assignments(graph):
        sums[edges] += math.exp(log_ratio)
        total += math.exp(log_ratio)
    return sums / total


@given(graphs())
def test_exact_jpda_equals_brute_force(graph):
    expected = brute_force(graph)
    assert marginals_of(graph, AssociationSettings(method="jpda")).probability == pytest.approx(expected, abs=1e-10)
    assert enumerated_marginals(graph, 10**6) == pytest.approx(expected, abs=1e-10)


@given(trees())
def test_belief_propagation_is_exact_on_a_tree(graph):
    assert bp_marginals(graph, 1e-12, 1000)[0] == pytest.approx(brute_force(graph), abs=1e-9)


@given(graphs())
def test_murty_lists_every_assignment_once_in_order(graph):
    ranked = list(ranked_assignments(graph))
    assert [one.log_ratio for one in ranked] == pytest.approx([event[0] for event in all_assignments(graph)], abs=1e-6)
    assert len({tuple(one.tracklet) for one in ranked}) == len(ranked)


@given(graphs())
def test_the_decision_is_the_best_assignment_with_each_tracks_runner_up(graph):
    decision, events = solve_association(graph, AssociationSettings(method="assignment")), all_assignments(graph)
    assert graph.log_ratio[decision.assigned].sum() == pytest.approx(events[0][0], abs=1e-6)
    for track in set(graph.track):
        own = set(np.flatnonzero(graph.track == track))
        chosen = own & set(np.flatnonzero(decision.assigned))
        runner_up = next(log_ratio for log_ratio, edges in events if own & set(edges) != chosen)
        assert decision.ambiguity[track] == pytest.approx(math.exp(runner_up - events[0][0]), abs=0.011)


@pytest.mark.parametrize("shape", [(3, 7), (8, 8), (12, 5)])
def test_jpda_agrees_with_pyehm(shape):
    log_ratio = np.random.default_rng(5).normal(2, 3, shape)
    likelihood = np.column_stack([np.ones(shape[0]), np.exp(log_ratio)])
    expected = EHM2().run(np.ones(likelihood.shape, np.int32), likelihood)[:, 1:]
    assert marginals_of(dense(log_ratio), AssociationSettings()).probability == pytest.approx(
        expected.ravel(), abs=1e-9
    )


def test_the_sparse_solver_agrees_with_scipy():
    rng = np.random.default_rng(6)
    gain = np.where(rng.random((300, 280)) < 0.02, rng.normal(2, 3, (300, 280)), 0.0)
    graph = graph_of({pair: value for pair, value in np.ndenumerate(gain) if value}, *gain.shape)
    gain = np.maximum(gain, 0.0)
    assert best_assignment(graph).log_ratio == pytest.approx(gain[linear_sum_assignment(gain, maximize=True)].sum())


def test_the_default_is_direct_then_exact_then_approximate():
    methods = [
        marginals_of(dense(np.zeros(shape)), AssociationSettings()).method[0] for shape in [(1, 5), (9, 9), (40, 40)]
    ]
    assert methods == [DIRECT, JPDA, BP]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("odd", [math.nan, math.inf, -math.inf, 1e300, -1e300, 700.0])
@pytest.mark.parametrize("share", [0.3, 1.0])
def test_absurd_likelihoods_give_probabilities(method, odd, share):
    rng = np.random.default_rng(7)
    graph = dense(np.where(rng.random((6, 5)) < share, odd, rng.normal(size=(6, 5))))
    decision = solve_association(graph, AssociationSettings(method=method))
    probability = decision.probability.reshape(6, 5)
    assert (probability >= 0).all() and np.isfinite(decision.ambiguity).all()
    assert max(probability.sum(axis=0).max(), probability.sum(axis=1).max()) <= 1 + 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_a_huge_dense_cluster_ends_in_bounded_time(method):
    graph = dense(np.random.default_rng(8).normal(5, 3, (300, 300)))
    solve_association(dense(np.zeros((3, 3))), AssociationSettings(method=method))
    start_s = time.process_time()
    decision = solve_association(graph, AssociationSettings(method=method))
    assert time.process_time() - start_s < 10
    assert decision.assigned.sum() == 300
