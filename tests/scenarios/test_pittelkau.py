"""The sequential test, and the paper's experiment against an independent implementation's figures."""

import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from skyledger.processors.catalog.tables import DELETED, TENTATIVE, VALIDATED
from skyledger.processors.maintenance.sequential_test import SequentialTest, density_bounds
from skyledger.scenarios.pittelkau import SCENARIOS, simulate
from skyledger.schemas.settings import ValidationSettings


def test_the_thresholds_keep_the_stated_error_rates():
    settings = ValidationSettings(false_confirmation_probability=0.01, true_deletion_probability=0.1)
    test, rng = SequentialTest(settings), np.random.default_rng(0)
    for real, wrong, allowed in ((True, DELETED, 0.1), (False, VALIDATED, 0.01)):
        log_odds, status = np.zeros(20_000), np.full(20_000, TENTATIVE)
        while (going := status == TENTATIVE).any():
            evidence = rng.normal(0.045 if real else -0.045, 0.3, going.sum())
            log_odds[going] = test.updated(log_odds[going], evidence)
            status[going] = test.status_after(log_odds[going], status[going])
        assert 0.6 * allowed < np.mean(status == wrong) < allowed


def test_decision_times():
    test = SequentialTest(ValidationSettings())
    assert (test.frames_to_decide(math.log(10)), test.frames_to_decide(math.log(0.5))) == (2, 7)


def test_at_the_density_bound_a_detection_on_the_gate_is_neutral():
    covariance = np.diag([2.0, 0.5])
    on_gate = multivariate_normal(cov=covariance).pdf([math.sqrt(2 * -2 * math.log(0.05)), 0])
    assert on_gate * 0.8 / (density_bounds(0.8, 0.05, covariance, 0.95).spurious * 0.05) == pytest.approx(1)


@pytest.mark.parametrize(
    ("number", "expected"), list(enumerate([[99, 99, 100, 95], [100, 99, 99, 100, 100, 93], [92, 93, 100, 83]]))
)
def test_the_test_as_printed(number, expected):
    assert simulate(SCENARIOS[number], "none", 1000, np.random.default_rng(1))[0] == pytest.approx(expected, abs=3)


def test_the_ambiguity_factor_per_track_catches_the_middle_track_and_the_printed_one_does_not():
    per_track, printed = (
        simulate(SCENARIOS[0], kind, 1000, np.random.default_rng(1))[0] for kind in ("per-track", "printed")
    )
    assert per_track[-1] >= 97 and per_track[:2].min() >= 98
    assert printed[-1] < 80
