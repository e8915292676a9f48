"""Deployments and collisions through the tracker, with integrated objects and biased radars; and a cloud's count."""

from collections import Counter
from datetime import timedelta

import numpy as np
import pytest

from skyledger.processors.breakup import cphd
from skyledger.processors.breakup.census import size_with_interval, spawning_probability
from skyledger.processors.breakup.watch import WatchTable
from skyledger.processors.catalog.tables import Catalog
from skyledger.processors.tracker import Tracker
from skyledger.scenarios.spawn_events import EVENT, RADARS, SpawningSky, tracked
from skyledger.schemas import SpawnAlert
from skyledger.streams.store.records import apply_records, changed_records


def test_a_deployment_gives_its_objects_their_parent_and_no_breakup():
    score = tracked(SpawningSky("deployment", 34, np.random.default_rng(5)), 3.0)
    assert score.with_parent >= 32
    assert len(score.of_type("merged")) <= 3
    assert not score.of_type("breakup")
    assert score.states["1"].pieces == pytest.approx(34, abs=1)


def test_a_dense_deployment_is_sorted_though_its_first_passes_cannot_be_linked():
    score = tracked(SpawningSky("deployment", 57, np.random.default_rng(10)), 5.6)
    assert score.with_parent >= 52 and score.false_tracks <= 5


def test_a_formation_whose_parent_is_not_in_the_catalog_gets_none_and_says_so():
    """One of its own objects is in the catalog instead. Its watch must also outlive the process."""
    sky = SpawningSky("deployment", 34, np.random.default_rng(5))
    frames = list(sky.frames(1.2))
    (tracker := Tracker(RADARS)).load([sky.entry_of("piece 9", "9", EVENT + timedelta(minutes=35))])
    for frame in (frame for frame in frames if frame.time > EVENT + timedelta(minutes=35)):
        frame.observations[:] = [one for one in frame.observations if sky.truth[one.id] not in ("1", "2", "3")]
        tracker.observe(frame)
    new = [state for state in tracker.states() if state.track_id != "9" and state.status != "merged"]
    assert len(new) >= 28
    assert all(state.parent_id is None and "formation" in state.parent_problem for state in new)

    apply_records(stored := Catalog(), changed_records(tracker.catalog, {}, 0)[0])
    before, after = (catalog.table(WatchTable).items["9"].returns for catalog in (tracker.catalog, stored))
    assert before[:2] == after[:2]
    assert all(map(np.array_equal, before[2:], after[2:]))


@pytest.mark.parametrize("announced", [False, True])
def test_a_collision_is_one_event_on_two_parents(announced):
    window = {"start": EVENT - timedelta(minutes=5), "end": EVENT + timedelta(minutes=2)}
    alert = SpawnAlert(track_id="1", model="collision", collides_with="2", **window) if announced else None
    score = tracked(sky := SpawningSky("collision", 30, np.random.default_rng(1)), 2.5, alert)
    first, second = sorted(score.of_type("breakup"), key=lambda event: event.track_id)
    assert (first.track_id, first.collided_with, second.track_id, second.collided_with) == ("1", "2", "2", "1")
    assert first.time == second.time
    assert abs(first.time - EVENT) < timedelta(seconds=1)
    for parent, count in Counter(sky.parent_of.values()).items():
        assert score.states[parent].pieces == pytest.approx(count, rel=0.25)


def test_the_interval_of_a_clouds_size_holds_it_nine_times_in_ten():
    rng, held = np.random.default_rng(0), []
    for share in rng.uniform(0.1, 0.95, 300):
        odds = share / (1 - share) * rng.lognormal(0, 0.3)  # the census's own error
        _, low, high = size_with_interval(rng.binomial(200, share), odds / (1 + odds))
        held.append(low <= 200 <= high)
    assert 0.87 < np.mean(held) < 0.99
    assert size_with_interval(40, 1.0) == (40, 40, 40)


def test_offspring_depend_on_their_parents_existence():
    assert cphd.offspring_of_one(0.3, cphd.poisson(2.0, 30)) == pytest.approx(cphd.zero_inflated_poisson(0.3, 2.0, 30))
    geometric = 20.0 ** np.arange(200) / 21.0 ** np.arange(1, 201)
    none_found = geometric @ 0.4 ** np.arange(200)
    assert spawning_probability(0.3, 20.0, 0.0, 0.6) == pytest.approx(0.3 * none_found / (0.3 * none_found + 0.7))
