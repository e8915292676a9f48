"""What the tracker makes of simulated skies."""

from datetime import timedelta

import numpy as np
import pytest
from helpers import EPOCH, SmallWorld
from msgspec.structs import replace
from skies import RADAR, loaded, minutes, polar_sky, right_share, statuses

from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.sensors import measurement as m
from skyledger.processors.tracker import Tracker
from skyledger.scenarios.sky import Sky, entry_of
from skyledger.schemas import (
    Bias,
    Deletion,
    Frame,
    Limits,
    Observation,
    Observer,
    Sensor,
    SensorLimits,
    Settings,
    Sigma,
)
from skyledger.schemas.settings import AssociationSettings


@pytest.mark.parametrize("method", ["auto", "assignment", "jpda", "bp"])
def test_real_objects_are_validated_and_false_entries_deleted(method):
    sky = polar_sky(40)
    tracker = loaded(sky, settings=Settings(association=AssociationSettings(method=method)))
    tracker.load([entry_of(f"9{index}0", one, EPOCH) for index, one in enumerate(polar_sky(4, seed=1).sets)])
    assert right_share(tracker, sky, [sky.look("s", RADAR, time) for time in minutes(0, 300, 2)]) > 0.99
    assert statuses(tracker) == dict.fromkeys(sky.ids, "validated") | {f"9{index}0": "deleted" for index in range(4)}


def test_the_same_inputs_give_the_same_catalog_and_numbered_events():
    world, runs = SmallWorld(), []
    for _ in range(2):
        tracker = Tracker(world.sensors)
        tracker.load(world.catalog)
        runs.append(([event for frame in world.frames for event in tracker.observe(frame).events], tracker.states()))
    assert runs[0] == runs[1]
    events = runs[0][0]
    assert len({event.event_id for event in events}) == len(events) > 20
    for track_id in {event.track_id for event in events}:
        sequences = [event.sequence for event in events if event.track_id == track_id]
        assert sequences == list(range(1, len(sequences) + 1))


def test_a_frame_with_no_coverage_charges_no_miss():
    tracker = loaded(polar_sky(20))
    for time in minutes(0, 400, 4):
        tracker.observe(Frame(frame_id=str(time), sensor_id="s", time=time, observations=[]))
    assert {state.probability_valid for state in tracker.states()} == {0.5}


def test_a_sensor_that_goes_blind_is_blamed_and_not_the_catalog():
    sky = polar_sky(150)
    tracker = loaded(sky)
    for time in minutes(0, 10):
        assert tracker.observe(sky.look("s", RADAR, time)).sensor_healthy
    for time in minutes(10, 400, 2):
        outcome = tracker.observe(replace(sky.look("s", RADAR, time), observations=[]))
    assert not outcome.sensor_healthy
    assert "deleted" not in statuses(tracker).values()
    assert [tracker.observe(sky.look("s", RADAR, time)).sensor_healthy for time in minutes(400, 405)][-1]


def test_an_object_that_vanishes_is_deleted_and_restored_when_it_returns():
    sky = polar_sky(30)
    tracker, events = loaded(sky), []
    for time in minutes(0, 2000, 3):
        frame = sky.look("s", RADAR, time)
        if timedelta(minutes=120) < time - EPOCH < timedelta(minutes=1700):
            frame.observations = [item for item in frame.observations if sky.truth[item.id] != "1"]
        events += [event.type for event in tracker.observe(frame).events if event.track_id == "1"]
    assert events == ["validated", "deleted", "restored", "validated"]


def test_a_small_object_that_one_radar_never_sees_is_kept():
    sky, other = polar_sky(30), replace(RADAR, latitude_deg=-75.0)
    tracker = loaded(sky, other=other)
    for time in minutes(0, 2000, 4):
        frame = sky.look("s", RADAR, time)
        frame.observations = [item for item in frame.observations if sky.truth[item.id] != "1"]
        tracker.observe(frame)
        if (time - EPOCH).total_seconds() % 43200 < 7200:  # the radar that can see it works two hours in twelve
            tracker.observe(sky.look("other", other, time))
    (state,) = tracker.states(tracker.catalog.rows()[:1])
    assert (state.status, tracker.catalog.tracks["sequence"][0]) == ("validated", 1)


def test_docked_craft_share_one_return_and_are_both_kept():
    sky = polar_sky(20)
    tracker = loaded(sky)
    tracker.load([entry_of("99", sky.sets[0], EPOCH)])
    for time in minutes(0, 600, 3):
        tracker.observe(sky.look("s", RADAR, time))
    assert statuses(tracker)["1"] == statuses(tracker)["99"] == "validated"


def test_a_deletion_by_order_holds_until_a_newer_entry():
    sky = polar_sky(10)
    tracker = loaded(sky)
    assert [event.type for event in tracker.withdraw(Deletion(track_id="1", time=EPOCH + timedelta(hours=5)))] == [
        "deleted"
    ]
    assert tracker.load([entry_of("1", sky.sets[0], EPOCH + timedelta(hours=4))]) == []
    for time in minutes(0, 120, 3):
        assert "1" not in tracker.observe(sky.look("s", RADAR, time)).track_ids
    (event,) = tracker.load([entry_of("1", sky.sets[0], EPOCH + timedelta(days=1))])
    assert (event.type, event.sequence) == ("restored", 2)


def test_a_sector_through_north_and_mixed_kinds_in_one_frame():
    sensor, sky = replace(RADAR, limits=SensorLimits(az_deg=(300, 60), el_deg=(3, 90))), polar_sky(60)
    frames = [sky.look("s", sensor, time) for time in minutes(0, 200, 2)]
    azimuths = [item.az_deg for frame in frames for item in frame.observations]
    assert min(azimuths) < 2 and max(azimuths) > 358
    for frame in frames:
        frame.observations[::2] = [
            replace(item, range_km=None, range_rate_km_s=None) for item in frame.observations[::2]
        ]
        frame.observations[1::4] = [replace(item, az_deg=None, el_deg=None) for item in frame.observations[1::4]]
    tracker = loaded(sky, sensor)
    assert right_share(tracker, sky, frames) > 0.97
    assert "deleted" not in statuses(tracker).values()


@pytest.mark.parametrize(
    "stated",
    [{"bias": Bias(range_km=2.0, time_s=1.0)}, {"site_sigma_m": 2000.0, "time_sigma_s": 1.0}],
    ids=["bias", "sigma"],
)
def test_range_and_clock_errors_are_allowed_for_when_stated(stated):
    sky = polar_sky(30)
    frames = [sky.look("s", RADAR, time) for time in minutes(0, 240, 2)]
    for frame in frames:
        frame.time += timedelta(seconds=1)
        frame.observations = [replace(item, range_km=item.range_km + 2.0) for item in frame.observations]
    assert right_share(loaded(sky, replace(RADAR, **stated)), sky, frames) > 0.98
    assert right_share(loaded(sky), sky, frames) < 0.9


def test_a_tracklet_goes_to_one_track_whatever_its_tag_says():
    sky, quiet = polar_sky(60), replace(RADAR, false_alarms_per_frame=0, detection_probability=1.0)
    looks = [sky.look("s", quiet, EPOCH + timedelta(hours=5, seconds=10 * step)) for step in range(8)]
    observations = [
        replace(item, time=look.time, tag=str(61 - int(sky.truth[item.id])))
        for look in looks
        for item in look.observations
    ]
    frame = Frame(frame_id="pass", sensor_id="s", time=looks[0].time, observations=observations)
    assert len(observations) > 16
    assert right_share(loaded(sky), sky, [frame]) == 1


def test_a_sensor_in_orbit():
    sky, sensor = polar_sky(12), Sensor("optical", sigma=Sigma(ra_deg=1e-3, dec_deg=1e-3))
    tracker, platform = loaded(sky, sensor), Sky(["p"], np.array([[1.5e-4, 0.001, 1.0, 0, 0, 0, 0]]), EPOCH, None)
    for time in minutes(0, 60, 10):
        state = platform.states(time)[0].tolist()
        frame = Frame(
            frame_id=str(time), sensor_id="s", time=time, observer=Observer(state[:3], state[3:]), observations=[]
        )
        angles = m.measure_all(sky.states(time), m.observer_table(sensor, frame, np.array([to_seconds(time)]))[0])[
            :, :2
        ]
        frame.observations = [Observation(ra_deg=ra, dec_deg=dec) for ra, dec in np.degrees(angles).tolist()]
        assert tracker.observe(frame).track_ids == sky.ids


def test_a_telescope_charges_no_miss_by_day():
    sensor = Sensor("optical", 0.0, 180.0, 0.0)  # where EPOCH is noon
    tracker = loaded(polar_sky(200), sensor)
    outcome = tracker.observe(Frame(frame_id="noon", sensor_id="s", time=EPOCH, coverage=Limits(), observations=[]))
    assert not outcome.missed and outcome.sensor_healthy


def test_cross_section_tells_neighbours_apart():
    def first_probability(attributes):
        sky = polar_sky(1)
        sets = np.repeat(sky.sets, 2, axis=0)
        sets[1, 5] += 4e-3
        sky = Sky(["1", "2"], sets, EPOCH, np.random.default_rng(1))
        tracker = loaded(sky, settings=Settings(association=AssociationSettings(attributes=attributes)))
        for time in minutes(0, 240):
            frame = sky.look("s", RADAR, time)
            for item in frame.observations:
                item.rcs_m2 = {"1": 10.0, "2": 0.01}.get(sky.truth[item.id], 1.0)
            tracker.observe(frame)
        between = tuple(sky.states(time)[:, :3].mean(axis=0))
        vague = Observation(position_km=between, sigma=Sigma(position_km=30.0), rcs_m2=10.0)
        result = tracker.observe(Frame(frame_id="vague", sensor_id="s", time=time, observations=[vague])).result()
        (found,) = result.associations
        return found.probability if found.track_id == "1" else found.alternatives["1"]

    assert first_probability(False) == pytest.approx(0.5, abs=0.1)
    assert first_probability(True) > 0.9
