"""An operator's corrections, against the simulated truth and against a tracker that never had the wrong input."""

from datetime import timedelta

import numpy as np
import pytest
from helpers import EPOCH, SmallWorld
from msgspec.structs import replace
from skies import RADAR

from skyledger.processors.breakup.watch import WatchTable
from skyledger.processors.initiation.pool import Pool
from skyledger.processors.tracker import Tracker
from skyledger.scenarios.spawn_events import EVENT, RADARS, SpawningSky
from skyledger.schemas import (
    CatalogEntry,
    Deletion,
    Detachment,
    Frame,
    InputError,
    MeanElements,
    Merge,
    SpawnAlert,
    StateVector,
    Unmerge,
    Withdrawal,
)

ELEMENTS = MeanElements(EPOCH, 15.0, 0.001, 50.0, 10.0, 20.0, 30.0)
OURS = CatalogEntry(track_id="600", name="OURS", elements=ELEMENTS)


@pytest.fixture(scope="module")
def world():
    return SmallWorld(scans=58, objects=40)


def tracked(world, frames, sensors=None):
    tracker = Tracker(sensors or world.sensors)
    tracker.load(world.catalog)
    for frame in frames:
        tracker.observe(frame)
    return tracker


def state_of(tracker, track_id):
    return next(state for state in tracker.states() if state.track_id == track_id)


def apart_km(one, other, track_id, time):
    positions_km = [tracker.predict(time, [track_id])[0].position_km for tracker in (one, other)]
    return np.linalg.norm(np.subtract(*positions_km))


def theirs(tracker, hours):
    (there,) = tracker.predict(EPOCH + timedelta(hours=hours), ["600"])
    state = StateVector(there.time, tuple(there.position_km), tuple(there.velocity_km_s))
    return CatalogEntry(track_id="theirs-7", name="THEIRS", state=state)


@pytest.fixture
def merged():
    tracker = Tracker({})
    tracker.load([OURS])
    assert [event.type for event in tracker.load([theirs(tracker, 1)])] == ["merged"]
    return tracker


def test_an_entry_under_a_merged_name_serves_the_survivor_only_while_it_fits(merged):
    assert merged.load([theirs(merged, 2)]) == []
    assert (state_of(merged, "600").name, state_of(merged, "600").epoch) == ("OURS", EPOCH + timedelta(hours=2))
    stranger = replace(ELEMENTS, epoch=EPOCH + timedelta(hours=3), inclination_deg=70.0)
    (event,) = merged.load([CatalogEntry(track_id="theirs-7", name="THEIRS", elements=stranger)])
    assert (event.type, event.track_id, event.correction) == ("restored", "theirs-7", "unmerge")
    assert "another object than 600" in event.evidence.reason
    assert [(one.name, round(one.inclination_deg), one.status, one.merged_into) for one in merged.states()] == [
        ("OURS", 50, "tentative", None),
        ("THEIRS", 70, "tentative", None),
    ]


def test_unmerged_tracks_get_their_orbits_back_and_stay_apart_until_merged_by_command(merged):
    events = merged.correct(Unmerge(track_id="theirs-7", reason="two objects"))
    assert [(one.track_id, one.type, one.evidence.reason) for one in events] == [
        (name, "restored", "two objects") for name in ("theirs-7", "600")
    ]
    assert [(one.model, one.epoch.hour) for one in merged.states()] == [("sgp4", 0), ("numerical", 1)]
    assert merged.load([theirs(merged, 2)]) == []
    (event,) = merged.correct(Merge(track_id="theirs-7", into="0600", reason="one after all"))
    assert (event.type, event.merged_into, event.correction, event.sequence) == ("merged", "600", "merge", 3)
    assert state_of(merged, "600").epoch.hour == 2


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        (Merge(track_id="601", into="600"), "catalog number"),
        (Merge(track_id="theirs-7", into="601"), "was merged into 600"),
        (Merge(track_id="nobody", into="600"), "no track nobody"),
        (Unmerge(track_id="600"), "is not merged"),
        (Detachment(track_id="600", start=EPOCH, end=EPOCH), "no such observation"),
        (Withdrawal(sensor_id="nobody", start=EPOCH, end=EPOCH), "no frame of sensor nobody"),
    ],
)
def test_a_correction_that_cannot_be_made_changes_nothing(merged, order, cause):
    merged.load([replace(OURS, track_id="601")])
    before = merged.states()
    with pytest.raises(InputError, match=cause):
        merged.correct(order)
    assert merged.states() == before


def test_a_forced_entry_replaces_one_that_is_as_new_or_newer():
    tracker, right = Tracker({}), replace(OURS, elements=replace(ELEMENTS, inclination_deg=51.0))
    assert tracker.load_counted([replace(OURS, elements=replace(ELEMENTS, epoch=EPOCH.replace(2023)))]).counts["added"]
    assert tracker.load_counted([right]).counts["ignored"] == 1
    (event,) = tracker.load([replace(right, force=True)])
    assert (event.correction, round(state_of(tracker, "600").inclination_deg)) == ("entry", 51)
    later = replace(OURS, elements=replace(ELEMENTS, epoch=EPOCH + timedelta(1)))
    assert tracker.load_counted([later, later]).counts == {"added": 0, "refreshed": 1, "ignored": 1}


def test_an_alert_for_a_decayed_parent_is_refused():
    tracker = Tracker({})
    tracker.load([replace(OURS, elements=replace(ELEMENTS, mean_motion_rev_day=16.3, bstar_per_earth_radius=0.002))])
    with pytest.raises(InputError, match="has re-entered"):
        tracker.watch(SpawnAlert(track_id="600", start=EPOCH + timedelta(30), end=EPOCH + timedelta(30)))


def test_a_reload_keeps_a_fitted_orbit_unless_the_entry_disagrees(world):
    tracker = tracked(world, world.frames)
    before = {one.track_id: one for one in tracker.states() if one.detections > 8 and one.track_id.isdecimal()}
    moved, *others = before
    entries = {entry.track_id: entry for entry in world.catalog}
    # The same element sets, dated a millisecond later: new to the catalog, and as good as they were.
    newer = [replace(entries[name], elements=replace(entries[name].elements)) for name in before]
    for entry in newer:
        entry.elements.epoch += timedelta(milliseconds=1)
    newer[0].elements.mean_anomaly_deg += 0.5
    assert tracker.load_counted(newer).counts["refreshed"] == len(before) > 10
    assert state_of(tracker, moved).model == "sgp4"
    assert all(state_of(tracker, name).position_km == before[name].position_km for name in others)


@pytest.mark.parametrize("wrong", [slice(0, 2), slice(-3, None), slice(None)], ids=["first", "last", "all"])
def test_detached_observations_leave_the_orbit_that_the_rest_would_give(world, wrong):
    truth, frames = world.demo.sky.truth, world.frames
    name = max(world.demo.known_ids, key=list(truth.values()).count)
    spoilt = [frame for frame in frames if any(truth[one.id] == name for one in frame.observations)][wrong]

    def edited(change):
        return [
            replace(one, coverage=None, observations=[o for o in map(change, one.observations) if o])
            if one in spoilt
            else one
            for one in frames
        ]

    misled = tracked(world, edited(lambda o: replace(o, range_km=o.range_km + 0.12) if truth[o.id] == name else o))
    clean, time = tracked(world, edited(lambda o: truth[o.id] != name and o)), spoilt[-1].time
    before_km = apart_km(misled, clean, name, time)
    (event,) = misled.correct(Detachment(track_id=name, start=spoilt[0].time, end=time, reason="a neighbour's"))
    ours, expected = state_of(misled, name), state_of(clean, name)
    sigma_km = np.trace(np.array(clean.predict(time, [name])[0].covariance_km_km_s)[:3, :3]) ** 0.5
    assert (event.correction, event.evidence.reason) == ("detachment", "a neighbour's")
    assert (ours.status, ours.detections) == (expected.status, expected.detections)
    assert abs((ours.last_seen or time) - (expected.last_seen or time)) < timedelta(seconds=1)
    assert apart_km(misled, clean, name, time) < min(before_km, sigma_km)


def test_a_wrong_sites_phantoms_go_and_what_it_missed_comes_back(world):
    misplaced = world.sensors | {"north": replace(world.sensors["north"], longitude_deg=23.0)}
    tracker, last = tracked(world, world.frames, misplaced), world.frames[-1].time
    clean = tracked(world, [frame for frame in world.frames if frame.sensor_id != "north"])

    def live(one):
        return {state.track_id: state.status for state in one.states() if state.status in ("tentative", "validated")}

    phantoms = live(tracker).keys() - live(clean).keys()
    events = tracker.correct(Withdrawal(sensor_id="north", start=world.frames[0].time, end=last))
    assert len(phantoms) > 10 and phantoms == {event.track_id for event in events if event.type == "deleted"}
    assert live(tracker) == live(clean)
    assert all(arc.sensor_id != "north" for arc in tracker.catalog.table(Pool).arcs.values())


def test_a_withdrawal_takes_its_returns_from_a_watch():
    sky = SpawningSky("deployment", 34, np.random.default_rng(5))
    (tracker := Tracker(RADARS)).load(sky.entries)
    watches = tracker.catalog.table(WatchTable).items
    for frame in sky.frames(1.2):
        tracker.observe(frame)
        if any(watch.returns for watch in watches.values()):
            break
    else:
        pytest.fail("no watch kept any returns")
    tracker.correct(Withdrawal(sensor_id=frame.sensor_id, start=EVENT, end=frame.time + timedelta(seconds=1)))
    assert not any(watch.returns for watch in watches.values())


def test_a_track_is_not_forgotten_while_a_providers_name_points_to_it():
    tracker = Tracker({"s": RADAR})
    tracker.load([replace(OURS, track_id="SL-1")])
    later = replace(OURS, track_id="theirs-7", elements=replace(ELEMENTS, inclination_deg=70.0))
    tracker.load([later])
    tracker.correct(Merge(track_id="theirs-7", into="SL-1"))
    tracker.withdraw(Deletion(track_id="SL-1"))
    for day in range(118, 124):
        tracker.observe(Frame(frame_id=str(day), sensor_id="s", time=EPOCH + timedelta(day), observations=[]))
    assert tracker.correct(Unmerge(track_id="theirs-7"))[0].type == "restored"
