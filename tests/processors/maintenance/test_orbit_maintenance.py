"""Observed tracks: their forces, burns, storms and re-entry. The truth is integrated, with areas that are not told."""

import math
from datetime import timedelta

import numpy as np
import pytest
from helpers import EPOCH
from msgspec.structs import replace
from skies import RADAR, errors_km, loaded, minutes, polar_sky, statuses

from skyledger.processors.astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.processors.astro.elements import from_classical
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.dynamics.density_scale import scales_at
from skyledger.processors.dynamics.element_sets import decay_per_bstar
from skyledger.processors.dynamics.thermosphere import decay_per_drag
from skyledger.processors.estimation.observation_log import MOST_ROWS, row_count
from skyledger.processors.sensors.measurement import observer_table
from skyledger.processors.tracker import Tracker
from skyledger.scenarios.integrated_sky import IntegratedSky
from skyledger.scenarios.sky import entry_of
from skyledger.schemas import CatalogEntry, Frame, Observer, Sigma, StateVector
from skyledger.schemas.revisions import revise

DAY = 1440
QUIET = replace(RADAR, false_alarms_per_frame=0)


def sky_at(height_km, count, seed=0, area_m2_kg=None):
    sky = polar_sky(count, seed)
    sky.sets[:, 0], sky.sets[:, 1] = math.sqrt(MU_KM3_S2 / (EARTH_RADIUS_KM + height_km) ** 3), 1e-3
    elements = from_classical(sky.sets[:, :6])
    sky.sets[:, 6] = 0.02 * decay_per_drag(elements, np.full(count, to_seconds(EPOCH))) / decay_per_bstar(sky.sets)
    return IntegratedSky(sky, np.random.default_rng(seed), area_m2_kg)


def sighted(tracker, sky, times):
    """With no coverage, as a table of sightings has none. Returns the events."""
    frames = (replace(sky.look("s", QUIET, time), coverage=None) for time in times)
    return [event for frame in frames if frame.observations for event in tracker.observe(frame).events]


def test_an_observed_track_is_integrated_with_its_own_drag_area_and_true_errors():
    sky = sky_at(450, 16)
    tracker = loaded(sky, QUIET)
    assert {state.model for state in tracker.states()} == {"sgp4"}
    events = sighted(tracker, sky, minutes(0, 2 * DAY, 7))
    states, (error_km, chi2) = tracker.states(), errors_km(tracker, sky, EPOCH + timedelta(days=3))
    assert {state.model for state in states} == {"numerical"} and {event.type for event in events} == {"validated"}
    assert np.corrcoef([state.drag_m2_kg for state in states], sky.forces[:, 0])[0, 1] > 0.95
    assert np.median(error_km) < 0.5 and chi2.max() < 14
    assert max(map(row_count, tracker.catalog.logs)) <= MOST_ROWS


def test_a_frames_own_observer_holds_in_the_refits_too():
    sky, elsewhere = sky_at(800, 4), replace(QUIET, latitude_deg=70.0, calibrate=False)
    tracker = loaded(sky, elsewhere)
    for time in minutes(0, 700, 2):
        frame = sky.look("s", QUIET, time, fields=("ra_deg", "dec_deg", "range_km"))
        site = observer_table(QUIET, frame, np.array([to_seconds(time)]))[0].tolist()
        tracker.observe(replace(frame, coverage=None, observer=Observer(tuple(site[:3]), tuple(site[3:6]))))
    assert all(state.detections > 16 and state.orbit_problem is None for state in tracker.states())
    assert errors_km(tracker, sky, time)[0].max() < 0.3


def after_a_burn(delta_v_m_s):
    sky = sky_at(800, 6)
    tracker = loaded(sky, QUIET)
    sighted(tracker, sky, minutes(0, 700, 4))
    sky.change(EPOCH + timedelta(minutes=700), np.eye(6)[0] * delta_v_m_s / 1000)
    events = sighted(tracker, sky, minutes(700, DAY, 4))
    assert [name for name, status in statuses(tracker).items() if status == "validated"] == sky.ids
    return events


def test_a_burn_is_measured_and_dated_from_sightings_alone():
    (event,) = after_a_burn(1.0)
    assert (event.type, event.track_id, event.delta_v_m_s) == ("maneuvered", "1", pytest.approx(1.0, rel=0.1))
    assert abs(event.maneuver_time - EPOCH - timedelta(minutes=700)) < timedelta(minutes=30)


def test_a_burn_that_loses_a_track_ends_in_a_merge_with_no_miss_charged():
    events = after_a_burn(-4.0)
    assert [event.type for event in events] == ["created", "merged", "maneuvered"]
    assert (events[-1].track_id, events[-1].delta_v_m_s) == ("1", pytest.approx(4.0, rel=0.35))


def test_a_thrust_that_starts_is_measured_and_followed():
    sky = sky_at(800, 6)
    tracker = loaded(sky, QUIET)
    sighted(tracker, sky, minutes(0, 700, 4))
    sky.forces[0, 2] = 1e-7
    sky.change(EPOCH + timedelta(minutes=700))
    events = sighted(tracker, sky, minutes(700, 2 * DAY, 4))
    assert [(event.type, event.track_id) for event in events] == [("maneuvered", "1")]
    assert [state.thrust_m_s2 for state in tracker.states()] == pytest.approx([1e-4, *[0] * 5], abs=1e-5)


def test_a_storm_is_laid_on_the_air_and_corrects_an_object_that_nobody_saw():
    sky = sky_at(420, 30, area_m2_kg=0.02)
    tracker = loaded(sky, QUIET)

    def density_scale_at(time):
        elements = tracker.catalog.orbits["reference_elements"][:1].copy()
        return scales_at(tracker.motion.numerical.density, elements, np.array([to_seconds(time)]))[0]

    sighted(tracker, sky, minutes(0, DAY, 9))
    assert density_scale_at(EPOCH + timedelta(days=1)) == pytest.approx(1, rel=0.25)
    sky.forces[:, 0] *= 2
    sky.change(EPOCH + timedelta(days=1))
    end = EPOCH + timedelta(days=1.75)
    uncorrected_km, events = errors_km(tracker, sky, end)[0][0], []
    for time in minutes(DAY, int(1.75 * DAY), 9):
        frame = replace(sky.look("s", QUIET, time), coverage=None)
        frame.observations = [item for item in frame.observations if sky.truth[item.id] != "1"]
        events += tracker.observe(frame).events
    assert density_scale_at(end) == pytest.approx(2, rel=0.25) and not events
    assert errors_km(tracker, sky, end)[0][0] < 0.3 * uncorrected_km


def test_a_decayed_object_is_deleted_with_that_reason_and_a_time_near_the_true_one():
    sky = sky_at(190, 1, area_m2_kg=0.02)
    fallen = next(time for time in minutes(0, 5 * DAY, 10) if np.isnan(sky.states(time)).any())
    state = sky.states(EPOCH)[0].tolist()
    tracker = Tracker({"s": QUIET})
    tracker.load([CatalogEntry(track_id="1", state=StateVector(EPOCH, state[:3], state[3:], None, 0.02, 0.02))])
    assert abs(tracker.states()[0].reentry_time - fallen) < 0.2 * (fallen - EPOCH)
    frames = (replace(sky.look("s", QUIET, time), coverage=None, observations=[]) for time in minutes(0, 6 * DAY, 120))
    (event,) = (event for frame in frames for event in tracker.observe(frame).events)
    assert (event.type, event.evidence.reason) == ("deleted", "re-entered") and event.time > fallen
    assert tracker.predict(event.time) == []


def test_a_later_pass_settles_a_sighting_that_could_have_been_an_unknown_object():
    sky, binoculars = sky_at(1000, 1), replace(QUIET, sigma=Sigma(az_deg=0.05, el_deg=0.05), detection_probability=1.0)
    tracker, strangers = Tracker({"s": binoculars}), polar_sky(300, seed=1)
    tracker.load([entry_of("1", sky.sets[0] + [0, 0, 0, 0, 0, 0.008, 0], EPOCH)])
    tracker.load([entry_of(f"9{name}", one, EPOCH) for name, one in zip(strangers.ids, strangers.sets, strict=True)])
    looks = (sky.look("s", binoculars, time, fields=("az_deg", "el_deg")) for time in minutes(0, 400, 2))
    seen = [replace(item, time=look.time, tag="pass") for look in looks for item in look.observations]
    later = [item for item in seen if timedelta(minutes=60) < item.time - seen[0].time < timedelta(minutes=150)]
    results = [
        tracker.observe(Frame(frame_id=own[0].id, sensor_id="s", time=own[0].time, observations=own)).result()
        for own in (seen[2:3], later)
    ]
    (first,) = results[0].associations
    assert first.track_id is None or first.probability < 0.9
    revise(results)
    assert first.track_id == "1" and first.probability > 0.95
