"""The filter against the Kalman filter's closed form, and against simulated truth."""

from datetime import timedelta

import numpy as np
import pytest
from helpers import EPOCH
from scipy.stats import chi2

from skyledger.processors.astro.elements import from_classical, to_cartesian
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.dynamics.forces import force_model
from skyledger.processors.dynamics.maneuvers import COASTED
from skyledger.processors.dynamics.trajectories import integrate
from skyledger.processors.estimation.mixtures import Mixtures, reduced, single_gaussians, split
from skyledger.processors.estimation.prediction import predict
from skyledger.processors.sensors import measurement as m
from skyledger.processors.tracker import Tracker
from skyledger.scenarios.planar_motion import PlanarModel
from skyledger.schemas import CatalogEntry, Frame, Observation, Sensor, Settings, Sigma, StateVector
from skyledger.schemas.settings import OrbitSettings

SIGMA = Sigma(
    ra_deg=1e-3,
    dec_deg=1e-3,
    ra_rate_deg_s=1e-5,
    dec_rate_deg_s=1e-5,
    az_deg=0.01,
    el_deg=0.01,
    range_km=0.03,
    range_rate_km_s=1e-3,
    position_km=0.1,
)
SENSOR = Sensor("radar", 10.0, 20.0, 0.0, sigma=SIGMA, false_alarms_per_frame=0)
COLUMNS = {"ra_deg": m.RA, "dec_deg": m.DEC, "ra_rate_deg_s": m.RA_RATE, "dec_rate_deg_s": m.DEC_RATE}
COLUMNS |= {"az_deg": m.AZ, "el_deg": m.EL, "range_km": m.RANGE, "range_rate_km_s": m.RANGE_RATE}


def frame_at(elapsed_s, observations):
    time = EPOCH + timedelta(seconds=elapsed_s)
    return Frame(frame_id=str(elapsed_s), sensor_id="s", time=time, observations=observations)


def planar_tracker(noise):
    tracker = Tracker({"s": SENSOR})
    catalog = tracker.catalog
    row = catalog.rows_for(["1"])
    catalog.orbits["model"][row], catalog.orbits["epoch_s"][row] = (
        tracker.motion.register(PlanarModel(noise)),
        to_seconds(EPOCH),
    )
    root = np.diag([0.5, 0.5, 1e-6, 0.1, 0.1, *[1e-6] * 4])
    catalog.set_mixtures(row, single_gaussians(np.array([[1.0, 2, 0, 0.3, -0.2, 0, 0, 0, 0]]), root[None]))
    catalog.touch(row)
    return tracker


def test_the_planar_model_is_the_kalman_filter():
    tracker, rng = planar_tracker(0.01), np.random.default_rng(1)
    mean, covariance = np.array([[1.0, 0.3], [2.0, -0.2]]), np.diag([0.25, 0.01])
    step, noise = np.array([[1.0, 1], [0, 1]]), 0.01 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    for second in range(1, 11):
        seen = np.array([1 + 0.3 * second, 2 - 0.2 * second]) + rng.normal(0, 0.1, 2)
        tracker.observe(frame_at(second, [Observation(position_km=(*seen, 0.0))]))
        mean, covariance = mean @ step.T, step @ covariance @ step.T + noise
        gain = covariance[0] / (covariance[0, 0] + 0.01)
        mean, covariance = mean + np.outer(seen - mean[:, 0], gain), covariance - np.outer(gain, covariance[0])
    (state,) = tracker.states()
    assert [state.position_km[:2], state.velocity_km_s[:2]] == pytest.approx(mean.T, abs=1e-6)
    assert np.array(state.covariance_km_km_s)[::3, ::3] == pytest.approx(covariance, rel=1e-5)


def test_late_observations_give_what_they_would_have_in_order():
    frames = [frame_at(t, [Observation(position_km=(1 + 0.31 * t, 2.1 - 0.2 * t, 0.0))]) for t in (1, 2, 3, 4)]
    states = []
    for order in ([0, 1, 2, 3], [3, 0, 2, 1]):
        tracker = planar_tracker(0.0)
        for index in order:
            tracker.observe(frames[index])
        states += tracker.states()
    assert states[1].epoch == frames[3].time
    assert states[1].position_km == pytest.approx(states[0].position_km, abs=1e-6)
    assert np.array(states[1].covariance_km_km_s) == pytest.approx(np.array(states[0].covariance_km_km_s), abs=1e-8)


@pytest.mark.parametrize(
    "fields",
    [
        ("az_deg", "el_deg", "range_km", "range_rate_km_s"),
        ("ra_deg", "dec_deg"),
        ("ra_deg", "dec_deg", "ra_rate_deg_s", "dec_rate_deg_s"),
        ("range_km", "range_rate_km_s"),
    ],
)
@pytest.mark.parametrize("order", [(1, 2, 3, 4, 5), (3, 1, 5, 2, 4)], ids=["in order", "late"])
def test_normalised_errors_are_chi_square(fields, order):
    rng, count, start_s = np.random.default_rng(4), 150, to_seconds(EPOCH)
    settings = Settings(orbits=OrbitSettings(process_noise_scale=0.0))
    sigma = np.array([0.3] * 3 + [1e-4] * 3)
    nees = []
    for _ in range(count):
        # High and slow, so that it stays above the horizon.
        site = m.observer_table(SENSOR, frame_at(0, []), np.array([start_s]))[0]
        phase = np.arctan2(site[1], site[0]) + rng.uniform(-0.7, -0.2)
        true = to_cartesian(from_classical(np.array([[1.4e-4, 0.05, 0.4, phase, 1.0, -1.0]])))[0]
        guess = true + rng.normal(0, sigma)
        state = StateVector(EPOCH, tuple(guess[:3]), tuple(guess[3:]), np.diag(sigma**2).tolist(), 0.0, 0.0)
        tracker = Tracker({"s": SENSOR}, settings)
        tracker.load([CatalogEntry(track_id="1", state=state)])
        times_s = start_s + 2000.0 * np.arange(6)
        truth = integrate(force_model(8, True), np.tile(true, (6, 1)), np.full(6, start_s), times_s)
        for step in order:
            site = m.observer_table(SENSOR, frame_at(0, []), times_s[step : step + 1])[0]
            exact = m.measure_all(truth[step : step + 1], site)[0]
            arc, exact[: m.RANGE] = np.cos(exact[m.DEC]), np.degrees(exact[: m.RANGE])
            noisy = {
                name: exact[COLUMNS[name]] + rng.normal(0, getattr(SIGMA, name)) / (arc if name[:3] == "ra_" else 1)
                for name in fields
            }
            assert tracker.observe(frame_at(2000 * step, [Observation(**noisy)])).track_ids == ["1"]
        (found,) = tracker.states()
        error = np.array(found.position_km + found.velocity_km_s) - truth[5]
        nees.append(error @ np.linalg.solve(found.covariance_km_km_s, error))
    low, high = chi2.ppf([0.0005, 0.9995], 6 * count) / count
    assert low < np.mean(nees) < high


def test_splitting_keeps_the_mean_and_covariance():
    root = np.tril(np.random.default_rng(2).normal(size=(1, 7, 7)))
    weights, means, narrow = split(np.ones((1, 7)), root, np.array([2]))
    apart = means[0] - 1
    assert weights @ apart == pytest.approx(np.zeros(7))
    assert narrow[0] @ narrow[0].T + apart.T @ (weights[:, None] * apart) == pytest.approx(root[0] @ root[0].T)


def test_a_component_is_split_only_when_a_long_gap_bends_it():
    """As for a fragment, whose place is known far better than its velocity."""
    tracker = Tracker({})
    covariance = np.diag([0.01] * 3 + [0.01] * 3) ** 2
    tracker.load([CatalogEntry(track_id="1", state=StateVector(EPOCH, (8000, 0, 0), (0, 5, 5), covariance.tolist()))])
    catalog, rows = tracker.catalog, tracker.catalog.rows()

    def components(gap_s):
        time_s = to_seconds(EPOCH) + gap_s
        found = predict(tracker.motion, catalog.orbits[rows], catalog.mixtures(rows), time_s, OrbitSettings())
        return np.count_nonzero(found.maneuver == COASTED)

    assert components(60) == 1
    assert 3 < components(3 * 86400) <= OrbitSettings().max_components


def test_reduction_merges_the_alike_keeps_the_distinct_and_prunes_the_light():
    means = np.outer([0.0, 0.1, 10.0, 20.0], np.eye(7)[0])
    weights = np.array([0.4, 0.2, 0.3999, 0.0001])
    kept = reduced(Mixtures(np.array([0, 4]), weights, means, np.tile(np.eye(7), (4, 1, 1))), 8)
    assert kept.weight == pytest.approx([0.6, 0.4], abs=1e-3)
    assert kept.mean[:, 0] == pytest.approx([0.1 / 3, 10])
