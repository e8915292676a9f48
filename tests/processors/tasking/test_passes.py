"""Passes against Skyfield and against a simulated sensor; their priority; and plans."""

from collections import defaultdict
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest
from astropy.coordinates import get_sun
from astropy.time import Time
from helpers import EPOCH, SmallWorld
from msgspec.structs import replace
from skyfield.api import EarthSatellite, load, wgs84

from skyledger.processors.tracker import Tracker
from skyledger.scenarios.new_objects import after_burns
from skyledger.scenarios.sky import Sky, low_orbits
from skyledger.scenarios.tasking_week import simulated_week
from skyledger.schemas import CatalogEntry, InputError, MeanElements, Mount, Sensor, SensorLimits, Sigma
from skyledger.schemas.formats.orbit_writers import tle_lines

SITE, SECOND = (48.37, 17.27, 550.0), timedelta(seconds=1)
DUSK = EPOCH + timedelta(hours=16)
RADAR = Sensor("radar", 75.0, 20.0, 0.0, sigma=Sigma(range_km=0.03, range_rate_km_s=0.001, az_deg=0.015, el_deg=0.015))
ORBITS = {  # revolutions a day, eccentricity, and inclination, node, perigee and anomaly in degrees
    "very low": (16.0, 0.0005, 51.6, 10, 30, 50),
    "sun-synchronous": (14.3, 0.001, 98.6, 200, 90, 0),
    "laser": (6.39, 0.0045, 109.8, 80, 10, 200),
    "transfer": (2.25, 0.73, 27.0, 300, 180, 20),
    "molniya": (2.006, 0.72, 63.4, 40, 270, 100),
    "navigation": (2.0056, 0.01, 55.0, 100, 0, 40),
    "inclined synchronous": (1.0027, 0.002, 43.0, 120, 0, 40),
}


def sky_and_tracker(sensor, count):
    rng = np.random.default_rng(1)
    sky = Sky([str(k + 1) for k in range(count)], low_orbits(count, rng), EPOCH, rng)
    tracker = Tracker({"one": sensor})
    tracker.load(sky.catalog(error_km=0.0))
    return sky, tracker


def apart_deg(ra, dec, other_ra, other_dec):
    ra, dec, other_ra, other_dec = np.radians([ra, dec, other_ra, other_dec])
    cosine = np.sin(dec) * np.sin(other_dec) + np.cos(dec) * np.cos(other_dec) * np.cos(ra - other_ra)
    return np.degrees(np.arccos(min(cosine, 1.0)))


@pytest.mark.parametrize("lowest_deg", [0.0, 20.0])
@pytest.mark.parametrize("orbit", ORBITS)
def test_rise_set_and_pointing_agree_with_skyfield(orbit, lowest_deg):
    elements, times = MeanElements(EPOCH, *ORBITS[orbit], 1e-4), load.timescale()
    tracker = Tracker({"one": Sensor("radar", *SITE, limits=SensorLimits(el_deg=(lowest_deg, 90.0)))})
    tracker.load([CatalogEntry(track_id="1", elements=elements)])
    start, end = EPOCH + timedelta(hours=3), EPOCH + timedelta(hours=75)
    passes = sorted(tracker.passes("one", start, 72), key=lambda one: one.start)

    satellite, site = EarthSatellite(*tle_lines(1, "A", elements, "").splitlines()[-2:], ts=times), wgs84.latlon(*SITE)
    when, kinds = satellite.find_events(site, times.from_datetime(start), times.from_datetime(end), lowest_deg)
    theirs = [time for time, kind in zip(when.utc_datetime(), kinds, strict=True) if kind != 1]
    ours = [time for one in passes for time in (one.start, one.end) if start < time < end]
    assert len(theirs) >= 4 and all(min(abs(one - other) for one in ours) < SECOND / 2 for other in theirs)
    # `find_events` misses some of an eccentric orbit's, so each of ours is held to Skyfield's elevations.
    before, after = (
        (satellite - site).at(times.from_datetimes([time + step for time in ours])).altaz()[0].degrees - lowest_deg
        for step in (-SECOND / 2, SECOND / 2)
    )
    assert (before * after < 0).all()
    for one in passes:
        elevation, azimuth, distance = (satellite - site).at(times.from_datetime(one.time)).altaz()
        assert apart_deg(one.az_deg, one.el_deg, azimuth.degrees, elevation.degrees) < 0.004  # light time and UT1
        assert one.range_km == pytest.approx(distance.km, abs=0.5)


def assert_passes_hold(passes, visible_at):
    """Of three hours from dusk. A pass's ends are found to ten seconds at dusk, and better elsewhere."""
    sightings = 0
    for time in (DUSK + seconds * SECOND for seconds in range(30, 3 * 3600, 131)):
        surely, perhaps = (
            {one.track_id for one in passes if one.start - margin <= time <= one.end + margin}
            for margin in (-2 * SECOND, 10 * SECOND)
        )
        visible = visible_at(time)
        assert surely <= visible <= perhaps
        sightings += len(visible)
    assert sightings > 50


def seen_by(sky, sensor, time):
    perfect = replace(sensor, detection_probability=1.0, false_alarms_per_frame=0.0)
    return {sky.truth[one.id]: one for one in sky.look("one", perfect, time).observations}


def test_a_simulated_radar_sees_each_object_during_its_passes_and_at_no_other_time():
    sensor = Sensor("radar", *SITE, limits=SensorLimits((300.0, 60.0), (5.0, 40.0), (1200.0, 2500.0)))
    sky, tracker = sky_and_tracker(sensor, 150)
    assert_passes_hold(tracker.passes("one", DUSK, 3), lambda time: set(seen_by(sky, sensor, time)))


def test_a_telescopes_passes_are_those_that_astropys_sun_lights_in_a_dark_sky():
    sensor = Sensor("optical", *SITE, limits=SensorLimits(el_deg=(10.0, 90.0)))
    (sky, tracker), times = sky_and_tracker(sensor, 150), load.timescale()

    def visible_at(time):
        sun = get_sun(Time(time)).cartesian.xyz.value
        sun, positions_km = sun / np.linalg.norm(sun), sky.states(time)[:, :3]
        lit = (positions_km @ sun > 0) | (np.linalg.norm(np.cross(positions_km, sun), axis=1) > 6378.137)
        dark = wgs84.latlon(*SITE).rotation_at(times.from_datetime(time))[2] @ sun < np.sin(np.radians(-10))
        return set(np.array(sky.ids)[lit & dark]) & set(seen_by(sky, replace(sensor, kind="radar"), time))

    assert_passes_hold(tracker.passes("one", DUSK, 3), visible_at)


def test_an_object_is_listed_only_while_it_is_near_enough_for_the_limiting_magnitude():
    sensor = Sensor("optical", *SITE, detection_probability=1.0, false_alarms_per_frame=0.0)
    (sky, tracker), start = sky_and_tracker(sensor, 30), DUSK
    first = max(tracker.passes("one", start, 3), key=lambda one: one.el_deg)
    frame = sky.look("one", sensor, first.time)
    own = [replace(one, magnitude=7.0) for one in frame.observations if sky.truth[one.id] == first.track_id]
    tracker.observe(replace(frame, observations=own, coverage=None))

    def with_limit(magnitude):
        limited = Tracker({"one": replace(sensor, limiting_magnitude=magnitude)}, catalog=tracker.catalog)
        return limited.passes("one", first.start, (first.end - first.start) / SECOND / 3600, [first.track_id])

    (whole,), (shorter,) = with_limit(15.0), with_limit(7.3)
    assert whole.magnitude == pytest.approx(7.0, abs=0.2) and not with_limit(6.0)
    assert whole.start <= shorter.start < shorter.end <= whole.end
    assert shorter.end - shorter.start < 0.7 * (whole.end - whole.start)


def test_new_tracks_and_a_burn_come_before_routine_looks():
    (sky, tracker), rng = sky_and_tracker(RADAR, 40), np.random.default_rng(2)
    sky = Sky([*sky.ids, *"abcdefgh"], np.vstack([sky.sets, low_orbits(8, rng)]), EPOCH, rng)
    burner = next(one for one in tracker.passes("one", EPOCH, 1) if one.el_deg > 25).track_id
    for minute in range(200):
        time = EPOCH + timedelta(minutes=minute)
        if minute == 65:
            sky = after_burns(sky, time, sky.states(time)[:, 3:] * 0.001 * (np.array(sky.ids) == burner)[:, None])
        tracker.observe(sky.look("one", RADAR, time))
    priorities = defaultdict(list)
    for one in tracker.passes("one", time, 6):
        priorities[one.reason].append(one.priority)
        assert (one.reason == "suspected burn") == (one.track_id == burner)
        assert (one.reason == "new track") == one.track_id.startswith("SL-")
    assert min(priorities["new track"] + priorities["suspected burn"]) > np.median(priorities["routine"])
    assert min(np.median(priorities[why]) for why in ("new track", "suspected burn")) > max(priorities["routine"])


def test_an_object_seen_once_is_planned_before_the_catalog_and_found_where_the_plan_points():
    sensor = Sensor("optical", *SITE, 1.0, 0.0, Sigma(ra_deg=0.0005, dec_deg=0.0005))
    tracker, rng = sky_and_tracker(sensor, 100)[1], np.random.default_rng(1)
    sky = Sky(["new"], np.array([[7.29e-5, 0.002, 0.1, 0.0, 0.0, 2.4, 0.0]]), EPOCH, rng)
    frames = [sky.look("one", sensor, DUSK + seconds * SECOND) for seconds in range(3600, 3721, 40)]
    arc = [replace(frame.observations[0], time=frame.time, tag="a") for frame in frames]
    tracker.observe(replace(frames[0], observations=arc, coverage=None))
    first = max(tracker.passes("one", DUSK + 5400 * SECOND, 0.5, plan=True), key=lambda one: one.priority)
    seen = seen_by(sky, sensor, first.time)["new"]
    assert first.reason == "candidate" and first.name == arc[0].id
    assert apart_deg(seen.ra_deg, seen.dec_deg, first.ra_deg, first.dec_deg) < first.search_radius_deg < 0.5


def test_asking_for_passes_changes_no_track():
    world, results = SmallWorld(scans=15), []
    for asks in (False, True):
        tracker = Tracker(world.sensors)
        tracker.load(world.catalog)
        for number, frame in enumerate(world.frames):
            tracker.observe(frame)
            if asks and number % 20 == 10:
                assert tracker.passes("north", frame.time, 2, plan=number == 30)
        results.append(tracker.states())
    assert results[0] == results[1]


def test_a_mount_can_follow_the_plan_and_finds_each_object_in_its_field():
    sensor = Sensor("optical", *SITE, detection_probability=1.0, false_alarms_per_frame=0.0)
    (sky, tracker), mount = sky_and_tracker(sensor, 300), Mount(1.0, 20.0, 1.5)
    plan = tracker.passes("one", EPOCH + timedelta(hours=17), 1, mount=mount, plan=True)
    assert len(plan) > 40 and len({look.track_id for look in plan}) > 0.6 * len(plan)
    for look in plan:
        seen = seen_by(sky, sensor, look.time)[look.track_id]
        assert apart_deg(seen.ra_deg, seen.dec_deg, look.ra_deg, look.dec_deg) < 0.02
        assert look.end - look.start == mount.dwell_s * SECOND

    def aim(track_id, time):
        one = tracker.predict(time, [track_id], "one")[0].pointing
        return one.az_deg, one.el_deg

    for last, look in pairwise(plan):
        slew_s = apart_deg(*aim(last.track_id, last.end), *aim(look.track_id, look.start)) / mount.slew_deg_s
        assert (look.start - last.end) / SECOND > slew_s


def test_in_one_night_the_plan_makes_tracks_of_objects_that_were_seen_once():
    """`make bench ARGS=tasking` runs the week, and sets it beside looks in turn."""
    night = simulated_week(0, planned=True, known=20, new=3, nights=1, hours=8)
    assert night.kept == 3 and night.new_error_km < 20


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("other", EPOCH, 1), "other is not in the sensors file"),
        (("flying", EPOCH, 1), "has no site"),
        (("one", EPOCH, 0), "hours cannot be 0"),
        (("one", EPOCH, float("nan")), "hours cannot be nan"),
        (("one", EPOCH.replace(year=9000), 1), "year 9000"),
        (("one", EPOCH, 1, ["7"]), "there is no track 7"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        Tracker({"one": Sensor("radar", *SITE), "flying": Sensor("optical")}).passes(*arguments)


@pytest.mark.parametrize("plan", [False, True])
def test_there_are_no_passes_with_no_catalog_by_day_or_long_after_the_epochs(plan):
    sensor = Sensor("optical", *SITE)
    assert Tracker({"one": sensor}).passes("one", EPOCH, 1, plan=plan) == []
    tracker = sky_and_tracker(sensor, 20)[1]
    assert tracker.passes("one", EPOCH + timedelta(hours=10), 2, plan=plan) == []
    assert tracker.passes("one", EPOCH + timedelta(days=3650), 24, plan=plan) == []
