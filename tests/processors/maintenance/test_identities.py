"""Track-to-track association: the divergence, Hussein's experiment, burns, duplicates and crowds."""

from datetime import timedelta

import numpy as np
import pytest
from helpers import EPOCH
from scipy.stats import multivariate_normal

from skyledger.processors.maintenance.divergence import Gaussians, divergences, log_affinity
from skyledger.processors.tracker import Tracker
from skyledger.scenarios import rutten
from skyledger.scenarios.hussein import Case, true_positives
from skyledger.scenarios.new_objects import RADAR, after_burns, identities_through_burns
from skyledger.scenarios.sky import Sky, entry_of, low_orbits
from skyledger.schemas import CatalogEntry, Settings, StateVector
from skyledger.schemas.revisions import revise
from skyledger.schemas.settings import IdentitySettings

ONE = np.array([0])


def polar_sky(count):
    rng = np.random.default_rng(5)
    sets = low_orbits(count, rng)
    sets[:, 2] = np.radians(rng.uniform(80, 100, count))
    return Sky([str(number + 1) for number in range(count)], sets, EPOCH, rng)


def observed(tracker, sky, start_h, end_h):
    times = (EPOCH + timedelta(minutes=minute) for minute in range(60 * start_h, 60 * end_h, 2))
    return [tracker.observe(sky.look("s", RADAR, time)) for time in times]


def test_the_divergence_is_the_integral_that_defines_it():
    rng = np.random.default_rng(0)
    p, q = (multivariate_normal(rng.normal(0, 0.5, 6), np.cov(rng.normal(size=(6, 20)))) for _ in range(2))
    points = p.rvs(400_000, random_state=rng)
    found = divergences(*(Gaussians(one.mean[None], one.cov[None]) for one in (p, q)), ONE, ONE, False)
    assert found.bhattacharyya[0] == pytest.approx(-np.log(np.sqrt(q.pdf(points) / p.pdf(points)).mean()), abs=0.02)
    assert found.chi_square[0] == pytest.approx((p.mean - q.mean) @ np.linalg.solve(p.cov + q.cov, p.mean - q.mean))


def test_the_affinity_of_a_precise_orbit_is_its_likelihood():
    wide = multivariate_normal(np.zeros(6), np.diag(np.arange(1.0, 7)))
    found = divergences(
        Gaussians(np.ones((1, 6)), 1e-8 * np.eye(6)[None]), Gaussians(wide.mean[None], wide.cov[None]), ONE, ONE, False
    )
    assert log_affinity(found, "bhattacharyya")[0] == pytest.approx(wide.logpdf(np.ones(6)))


@pytest.mark.parametrize(
    ("regime", "days", "expected"),
    [
        ("LEO", 1, [99.7, 97.4, 100]),
        ("MEO", 5, [75.2, 39.9, 79.4]),
        ("GTO", 3, [97.5, 88.2, 99.4]),
        ("GEO", 5, [91.7, 72.0, 96.5]),
    ],
)
def test_husseins_experiment_agrees_with_an_independent_implementation(regime, days, expected):
    rng = np.random.default_rng(0)
    for found, reference in zip(true_positives(Case(regime, days), 400, rng), expected, strict=True):
        assert found == pytest.approx(reference, abs=3 if reference >= 90 else 6)
    assert true_positives(Case(regime, days, equinoctial=True), 400, rng)[2] >= 99.5


@pytest.mark.parametrize("geostationary", [False, True], ids=["LEO", "GEO"])
def test_objects_keep_their_numbers_through_burns(geostationary):
    assert np.mean([identities_through_burns(seed, geostationary) for seed in range(6 if geostationary else 2)]) >= 0.9


@pytest.mark.parametrize("metric", ["bhattacharyya", "cbta"])
def test_a_burn_is_reported_with_its_size(metric):
    sky, when = polar_sky(20), EPOCH + timedelta(hours=4)
    tracker = Tracker({"s": RADAR}, Settings(identity=IdentitySettings(metric)))
    tracker.load(sky.catalog())
    velocity = sky.states(when)[0, 3:]
    later = after_burns(sky, when, np.outer(np.eye(20)[0], 0.006 * velocity / np.linalg.norm(velocity)))
    events = [
        event for outcome in observed(tracker, sky, 0, 4) + observed(tracker, later, 4, 10) for event in outcome.events
    ]
    (burn,), (merge,) = ([event for event in events if event.type == kind] for kind in ("maneuvered", "merged"))
    assert burn.track_id == merge.merged_into == "1" and burn.delta_v_m_s == pytest.approx(6, abs=2.5)


def test_a_track_that_was_deleted_for_a_bad_entry_is_restored():
    sky, tracker = polar_sky(20), Tracker({"s": RADAR})
    wrong = sky.sets[0] + [0, 0, 0, 0, 0, 0.03, 0] + [3e-7, 0, 0, 0, 0, 0, 0]
    tracker.load([*sky.catalog()[1:], entry_of("1", wrong, EPOCH)])
    hidden = Sky(sky.ids[1:], sky.sets[1:], EPOCH, np.random.default_rng(0))
    outcomes = observed(tracker, hidden, 12, 24) + observed(tracker, sky, 24, 32)
    kinds = [event.type for outcome in outcomes for event in outcome.events if event.track_id == "1"]
    assert [kind for kind in kinds if kind != "maneuvered"] == ["deleted", "restored", "validated"]


def test_another_providers_orbit_is_merged_but_two_catalog_numbers_never_are():
    sky, tracker = polar_sky(10), Tracker({})
    tracker.load(sky.catalog())

    def theirs(track_id, index, hours=3):
        when = EPOCH + timedelta(hours=hours)
        state = sky.states(when)[index].tolist()
        return CatalogEntry(track_id=track_id, state=StateVector(when, state[:3], state[3:]))

    stranger = entry_of("stranger", low_orbits(1, np.random.default_rng(9))[0], EPOCH)
    events = tracker.load([theirs("2022-001A", 0), theirs("777", 1), stranger])
    assert [(event.type, event.track_id, event.merged_into) for event in events] == [("merged", "2022-001A", "1")]
    assert tracker.load([theirs("2022-001A", 0, hours=6)]) == []
    assert tracker.states()[0].epoch == EPOCH + timedelta(hours=6)


def test_our_own_track_gives_way_to_a_catalog_number_that_comes_later():
    sky, tracker = polar_sky(6), Tracker({"s": RADAR})
    results = [outcome.result() for outcome in observed(tracker, sky, 0, 4)]
    ours = {state.track_id for state in tracker.states()}
    tracker.load(sky.catalog())
    results += [outcome.result() for outcome in observed(tracker, sky, 4, 14)]
    revise(results)
    assert {state.track_id for state in tracker.states() if state.status != "merged"} == set(sky.ids)
    assert len(ours) >= 5
    given = [item for result in results for item in result.associations if item.track_id]
    assert all(item.track_id == sky.truth[item.observation_id] for item in given)


def test_neighbours_that_were_swapped_get_their_names_back():
    sky, tracker = rutten.cluster_sky(np.random.default_rng(3), 0.05), Tracker({"s": rutten.TELESCOPE})
    tracker.load(sky.catalog())
    catalog, results = tracker.catalog, []
    for scan in range(24):
        if scan == 4:
            pair = np.array([0, 1])
            catalog.orbits[pair] = catalog.orbits[pair[::-1]]
            catalog.set_mixtures(pair, catalog.mixtures(pair[::-1].copy()))
            catalog.tracks["ambiguity_state"][pair] = 1
            catalog.touch(pair)
        when = rutten.EPOCH + timedelta(minutes=20 * scan)
        results.append(
            tracker.observe(sky.look("s", rutten.TELESCOPE, when, rutten.cone_about(sky, when, 0.3))).result()
        )

    def last_given(result):
        return {
            sky.truth[item.observation_id]: item.track_id for item in result.associations if item.track_id in ("1", "2")
        }

    assert last_given(results[4]) == {"1": "2", "2": "1"} and last_given(results[-1]) == {"1": "1", "2": "2"}
    revise(results)
    assert last_given(results[4]) == {"1": "1", "2": "2"}


def test_a_geostationary_cluster_keeps_its_identities():
    tracked = [rutten.track_cluster(seed, "auto") for seed in range(10)]
    assert all(one.identities_kept and one.right_share > 0.99 for one in tracked)
    found = rutten.compare_marginals([cluster for one in tracked for cluster in one.contested])
    assert np.mean(found["default_error"] < 0.01) >= 0.99 and np.nanmax(found["enumeration_error"]) < 1e-9
