"""The CPHD, the GLMB and the spawn models, against brute force and closed forms."""

import math
from collections import Counter
from itertools import product

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from skyledger.processors.astro.elements import LONGITUDE, from_cartesian
from skyledger.processors.breakup import cphd, fragmentation, glmb
from skyledger.processors.breakup.candidates import MISSED, LocalHypotheses
from skyledger.processors.breakup.hypotheses import certain
from skyledger.processors.breakup.releases import Releases, offsets_at
from skyledger.processors.dynamics.short_period import mean_of
from skyledger.processors.estimation.mixtures import single_gaussians
from skyledger.scenarios import bryant_4, bryant_5, bryant_6, bryant_7
from skyledger.scenarios.planar import COASTING, HALF_SIDE_M, NOISE_M, LinearScene, births, moved
from skyledger.scenarios.set_metrics import hellinger, ospa

SPAWNED = [cphd.NOBODY, cphd.bernoulli(0.3), cphd.poisson(0.7, 30), cphd.zero_inflated_poisson(0.2, 2.5, 30)]


def outcomes_for(detection, ratio):
    """`ratio` is by row and measurement."""
    rows, columns = ratio.shape
    likelihood = np.column_stack([1 - detection, ratio]).ravel()
    row, measurement = np.repeat(np.arange(rows), columns + 1), np.tile(np.arange(MISSED, columns), rows)
    return LocalHypotheses(row, measurement, np.log(likelihood), *[None] * 4)


@pytest.mark.parametrize("spawned", SPAWNED)
def test_the_predicted_cardinality_is_the_composition_of_generating_functions(spawned):
    prior, born = np.pad(np.random.default_rng(0).dirichlet(np.ones(8)), (0, 23)), cphd.poisson(0.4, 30)
    composed = Polynomial(prior[:8])(Polynomial([0.1, 0.9]) * Polynomial(spawned)) * Polynomial(born)
    assert np.abs(cphd.predicted_cardinality(prior, 0.9, spawned, born) - composed.coef[:31]).max() < 1e-12


def test_the_cphd_is_the_phd_on_a_poisson_prior():
    rng = np.random.default_rng(1)
    intensity, detection, ratio = rng.uniform(0.2, 1, 5), rng.uniform(0.3, 0.95, 5), rng.lognormal(0, 3, (5, 4))
    found = cphd.update(cphd.poisson(intensity.sum(), 80), intensity, outcomes_for(detection, ratio))
    phd = intensity[:, None] * np.column_stack([1 - detection, ratio / (1 + intensity @ ratio)])
    assert found.weight == pytest.approx(phd.ravel(), rel=1e-10)
    assert np.arange(81) @ found.cardinality == pytest.approx(phd.sum(), rel=1e-10)


def test_the_cphd_is_stable_with_500_objects():
    spawned, count = cphd.zero_inflated_poisson(0.02, 2.0, 700), np.arange(701)
    predicted = cphd.predicted_cardinality(np.eye(701)[500], 0.99, spawned)
    assert predicted.sum() == pytest.approx(1, abs=1e-9)
    assert count @ predicted == pytest.approx(500 * (0.99 + 0.04), rel=1e-9)
    found = cphd.update(predicted, np.full(510, 1.01), outcomes_for(np.full(510, 0.999), 1e-9 + 1e12 * np.eye(510)))
    assert found.cardinality.argmax() == 510
    assert found.weight.sum() == pytest.approx(count @ found.cardinality, rel=1e-9)


@pytest.mark.parametrize("sampler", ["gibbs", "murty"])
def test_the_glmb_equals_enumeration_with_the_families_stacked(sampler):
    """Two parents, an offspring of each and a birth. The reference has one Gaussian for all five."""
    model, rng = LinearScene(2.0, 0.8, 4000.0, gate=1e9), np.random.default_rng(2)
    start, root = np.array([[0.0, 0, 5, 0], [40, 10, -5, 0]]), np.diag([20.0, 15, 4, 4])
    parents, aside = single_gaussians(start, np.array([root, root])), np.array([10.0, -15, 0, 0])
    born, noise = births(np.array([[20.0, 20, 0, 0]]), np.full(4, 15.0)), 36 * np.eye(4)
    measured = np.array([[8.0, 3], [20, -12], [38, 15]])
    parts = [model.survivors(parents), moved(parents, COASTING, np.tile(aside, (2, 1, 1)), noise), born]
    needs, existence = np.array([0, 1, 0, 1, glmb.NONE]), np.array([0.9, 0.8, 0.3, 0.2, 0.25])
    roles = glmb.Roles(needs, needs, existence, existence, np.zeros(5, bool))
    caps = glmb.Truncation(200_000, 10**6, 5, sampler=sampler)
    found = glmb.update(certain(2), model.candidates(parts, measured), roles, caps, rng)

    push = 2.0 * np.vstack([np.eye(2) / 2, np.eye(2)])
    mean = np.concatenate([*(start @ COASTING.T), *(start @ COASTING.T + aside), born.mixtures.mean[0]])
    covariance = block_diag(np.kron(np.tile(np.eye(2), (2, 2)), COASTING @ root**2 @ COASTING.T), 225 * np.eye(4))
    covariance += block_diag(push @ push.T, push @ push.T, noise, noise, 0 * noise)
    weights, means = {}, {}
    for picks in product([None, MISSED, 0, 1, 2], repeat=5):
        seen = [(row, pick) for row, pick in enumerate(picks) if pick is not None and pick >= 0]
        if len({pick for _, pick in seen}) < len(seen):
            continue
        key = frozenset((row, pick) for row, pick in enumerate(picks) if pick is not None)
        weights[key] = np.prod(np.where([pick is None for pick in picks], 1 - existence, existence))
        weights[key] *= 0.2 ** picks.count(MISSED) * (0.8 * (2 * HALF_SIDE_M) ** 2 / 4000) ** len(seen)
        means[key] = mean
        if seen:
            places = [4 * row + k for row, _ in seen for k in (0, 1)]
            innovation = covariance[np.ix_(places, places)] + NOISE_M**2 * np.eye(len(places))
            residual = measured[[pick for _, pick in seen]].ravel() - mean[places]
            weights[key] *= multivariate_normal(cov=innovation).pdf(residual)
            means[key] = mean + covariance[:, places] @ np.linalg.solve(innovation, residual)

    ours = Counter()
    for number, weight in enumerate(found.hypotheses.weight):
        tracks = found.hypotheses.tracks_of(number)
        ours[key := frozenset(zip(found.row[tracks].tolist(), found.measurement[tracks].tolist(), strict=True))] += (
            weight
        )
        assert found.mixtures.mean[tracks] == pytest.approx(means[key].reshape(5, 4)[found.row[tracks]], abs=1e-8)
    # A sampler may leave out the lightest. Those that it finds have their exact weights.
    total = sum(weights[key] for key in ours)
    assert dict(ours) == pytest.approx({key: weights[key] / total for key in ours}, rel=1e-9)
    assert len(ours) == len(weights) if sampler == "murty" else total > 0.999 * sum(weights.values())


def test_the_set_metrics_on_worked_examples():
    assert ospa(np.array([[0.0, 0], [10, 0]]), np.array([[10.0, 3]]), 5.0) == pytest.approx(math.sqrt((9 + 25) / 2))
    assert ospa(np.empty((0, 2)), np.ones((3, 2)), 5.0) == 5
    assert hellinger(np.array([0.5, 0.5]), np.array([1.0])) == pytest.approx(math.sqrt(1 - math.sqrt(0.5)))


def test_the_explosion_model_and_its_mixture_agree():
    pieces = fragmentation.fragments(100_000, rng := np.random.default_rng(3))
    assert (pieces.length_m > 1).mean() == pytest.approx(0.11**1.6, rel=0.05)
    sigmas = rng.choice(fragmentation.SIGMAS_KM_S, 100_000, p=fragmentation.mixture_weights())
    speeds = [np.linalg.norm(v, axis=1) for v in (pieces.delta_v_km_s, rng.normal(size=(100_000, 3)) * sigmas[:, None])]
    assert np.percentile(speeds[1], [10, 50, 90]) == pytest.approx(np.percentile(speeds[0], [10, 50, 90]), rel=0.12)


@pytest.mark.parametrize("age_s", [300.0, 20_000.0])
def test_the_spawn_prior_holds_integrated_pieces(age_s):
    parent, kicks = bryant_7.LAUNCHER, np.random.default_rng(4).normal([0.0, -0.01, 0.005], 0.02, (300, 3))
    times_s = parent.epoch_s + np.array([100.0, 100 + age_s])
    elements = mean_of(from_cartesian(parent.paths(times_s, {0: kicks})[1]))
    releases = Releases(times_s[:1], times_s[:1], np.array([[0.0, -0.01, 0.005]]), np.array([0.02]))
    offsets = offsets_at(elements[0], times_s[1], releases, 0.01, numerical=False)
    apart = elements[1:] - elements[0] - offsets.mean[0, :6]
    apart[:, LONGITUDE] = (apart[:, LONGITUDE] + math.pi) % math.tau - math.pi
    chi2 = (apart * np.linalg.solve(offsets.covariance[0, :6, :6], apart.T).T).sum(axis=1)
    assert 3 < chi2.mean() < 7
    assert np.percentile(chi2, 98) < 25


def test_chapter_4_favours_the_zero_inflated_model():
    figures = {figure.name: figure.ours for figure in bryant_4.run(5).figures if "Hellinger" in figure.name}
    assert min(figures, key=figures.get).endswith("zero-inflated Poisson")


def test_chapter_5_finds_the_fragments():
    *_, (true, found, _, position_m, _) = bryant_5.history(bryant_5.CASES[1], np.random.default_rng(0), scans=430)
    assert (true, found) == (7, 7)
    assert position_m < 200


def test_chapter_6_tells_the_family_trees():
    (labelled_m, unlabelled_m), trees = (figure.ours for figure in bryant_6.run(1).figures)
    assert labelled_m < unlabelled_m
    assert trees == 100


def test_chapter_7_has_every_cubesat_on_the_next_pass():
    *_, (_, true, found, position_km) = bryant_7.history(0.0, np.random.default_rng(0), hours=6.6)
    assert (true, found) == (51, 51)
    assert position_km < 0.5
