"""Sensors that are not as their file says: biases, wild rows, and blunders."""

from datetime import timedelta

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import GCRS, TETE
from astropy.time import Time
from helpers import EPOCH
from msgspec.structs import replace
from skies import RADAR, errors_km, loaded, minutes, polar_sky, right_share, statuses

from skyledger.processors.catalog.outcomes import OUTLIER
from skyledger.processors.tracker import Tracker
from skyledger.scenarios.integrated_sky import IntegratedSky
from skyledger.schemas import Bias, Frame, Sensor, Sigma

SOUTH = replace(RADAR, latitude_deg=-70.0, longitude_deg=150.0)
# It is dark there for the first hours after EPOCH, and high polar orbits are lit.
TELESCOPE = Sensor("optical", 68.0, 25.0, 100.0, false_alarms_per_frame=0, sigma=Sigma(ra_deg=0.002, dec_deg=0.002))


def integrated(count):
    return IntegratedSky(polar_sky(count), np.random.default_rng(0))


def biased(frame, range_km, az_deg):
    frame.observations = [
        replace(item, range_km=item.range_km + range_km, az_deg=(item.az_deg + az_deg) % 360)
        for item in frame.observations
    ]
    return frame


def estimates(tracker):
    return {one.quantity: one for one in tracker.sensor_estimates() if one.sensor_id == "s"}


def test_biases_and_noise_are_measured_and_applied_and_a_step_is_followed():
    sky, noisier = integrated(30), replace(RADAR, sigma=replace(RADAR.sigma, el_deg=0.03))
    tracker = loaded(sky, south=SOUTH)

    def watch(times, range_km):
        for time in times:
            tracker.observe(biased(sky.look("s", noisier, time), range_km, 0.02))
            tracker.observe(sky.look("south", SOUTH, time))
        return estimates(tracker)

    found = watch(minutes(0, 600, 5), 0.09)
    assert found["range_km"].bias == pytest.approx(0.09, abs=0.01)
    assert found["az_deg"].bias == pytest.approx(0.02, abs=0.003)
    assert found["el_deg"].noise_sigma == pytest.approx(0.03, rel=0.15)
    assert np.percentile(errors_km(tracker, sky, EPOCH + timedelta(minutes=600))[1], 90) < 8
    assert watch(minutes(600, 1560, 8), 0.03)["range_km"].bias == pytest.approx(0.03, abs=0.008)


def test_a_frozen_sensor_keeps_its_stated_bias():
    sky = integrated(20)
    tracker = loaded(sky, replace(RADAR, calibrate=False, bias=Bias(range_km=0.05)))
    frames = [biased(sky.look("s", RADAR, time), 0.09, 0.0) for time in minutes(0, 400, 5)]
    assert right_share(tracker, sky, frames) > 0.98 and not estimates(tracker)


def passes_of(sky, count, rows=5):
    """Each is a frame of one object's sightings, under a tag."""
    frames, seen = [], set()
    for start in minutes(0, 240, 2):
        looks = [sky.look("s", TELESCOPE, start + timedelta(seconds=10 * step)) for step in range(rows)]
        sightings = [
            replace(item, time=look.time, tag=sky.truth[item.id]) for look in looks for item in look.observations
        ]
        for name in sorted({item.tag for item in sightings} - seen)[:1]:
            if len(own := [item for item in sightings if item.tag == name]) == rows:
                seen.add(name)
                frames.append(Frame(frame_id=name, sensor_id="s", time=start, observations=own))
    assert len(frames) >= count
    return frames[:count]


@pytest.fixture(scope="module")
def night():
    sky = polar_sky(150)
    return sky, sky.catalog(), passes_of(sky, 14)


def of_date(item):
    when = Time(item.time)
    turned = GCRS(item.ra_deg * units.deg, item.dec_deg * units.deg, obstime=when).transform_to(TETE(obstime=when))
    return replace(item, ra_deg=turned.ra.deg.item(), dec_deg=turned.dec.deg.item())


def later(seconds):
    return lambda item: replace(item, time=item.time + timedelta(seconds=seconds))


def run(night, sensor, altered):
    _, catalog, frames = night
    tracker = Tracker({"s": sensor})
    tracker.load(catalog)
    altered = [(frame, list(map(altered, frame.observations))) for frame in frames]
    return tracker, [tracker.observe(replace(frame, time=own[0].time, observations=own)) for frame, own in altered]


@pytest.mark.parametrize(
    ("described", "altered", "advice"),
    [
        ({"longitude_deg": -25.0}, lambda item: item, "`longitude_deg = 25`"),
        ({}, later(3600), "`bias.time_s = 3600`"),
        ({}, later(37), "`bias.time_s = 37`"),
        ({}, lambda item: replace(item, ra_deg=item.ra_deg / 15), "`ra_h`"),
        ({}, of_date, '`angles = "of-date"`'),
    ],
    ids=["longitude", "time zone", "TAI", "hours", "of date"],
)
def test_a_blunder_is_named_with_its_fix_and_then_harms_nothing(night, described, altered, advice):
    tracker, outcomes = run(night, replace(TELESCOPE, **described), altered)
    assert all(advice in outcome.sensor_problem and not outcome.sensor_healthy for outcome in outcomes[-6:])
    assert not any(outcome.events or any(outcome.track_ids) for outcome in outcomes[-6:])
    assert len([name for name, status in statuses(tracker).items() if status == "validated"]) <= 4


def test_angles_of_date_fit_once_the_sensor_says_so(night):
    _, outcomes = run(night, replace(TELESCOPE, angles="of-date"), of_date)
    assert all(set(outcome.track_ids) == {outcome.frame.frame_id} for outcome in outcomes)


def test_a_clock_that_is_seconds_off_is_measured(night):
    tracker, outcomes = run(night, TELESCOPE, later(2.5))
    assert estimates(tracker)["time_s"].bias == pytest.approx(2.5, abs=0.08)
    assert all(set(outcome.track_ids) == {outcome.frame.frame_id} for outcome in outcomes[-8:])


def test_a_sensor_that_sees_only_unknown_objects_is_not_blamed(night):
    tracker = Tracker({"s": TELESCOPE})
    tracker.load([entry for entry in night[1] if entry.track_id not in {frame.frame_id for frame in night[2]}])
    outcomes = [tracker.observe(frame) for frame in night[2]]
    assert all(outcome.sensor_healthy for outcome in outcomes)
    assert sum(event.type == "created" for outcome in outcomes for event in outcome.events) >= 7


def test_a_wild_row_costs_only_itself(night):
    tracker, frame = Tracker({"s": TELESCOPE}), night[2][0]
    tracker.load(night[1])
    rows = [replace(item, dec_deg=item.dec_deg - 0.2 * (k == 3)) for k, item in enumerate(frame.observations)]
    found = tracker.observe(replace(frame, observations=rows)).result().associations
    assert [(one.track_id, one.reason) for one in found] == [
        (None, OUTLIER) if k == 3 else (frame.frame_id, None) for k in range(5)
    ]


def test_a_tag_that_covers_two_objects_is_split(night):
    tracker, (first, second) = Tracker({"s": TELESCOPE}), night[2][:2]
    tracker.load(night[1])
    rows = [replace(item, tag="99999") for item in first.observations + second.observations]
    assert tracker.observe(replace(first, observations=rows)).track_ids == [first.frame_id] * 5 + [second.frame_id] * 5
