"""The blind and primed searches, on images from a renderer of their own and on real ones."""

import dataclasses
import io
import math
from datetime import timedelta

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from helpers import rows
from msgspec.structs import replace
from scipy import ndimage

from skyledger.cli.main import main
from skyledger.processors.imaging.calibration.plate import directions_of, plate_of
from skyledger.processors.imaging.camera import camera_of
from skyledger.processors.imaging.matched_filter.likelihood import false_alarm_probability, log_likelihood_ratios
from skyledger.processors.imaging.matched_filter.partition import partitioned
from skyledger.processors.imaging.pipeline import footprint_frame, search_image
from skyledger.processors.imaging.records import ImageRecordTable, Particles
from skyledger.processors.imaging.reduction import reduce_and_search, reduce_image
from skyledger.processors.imaging.storage import peek
from skyledger.processors.sensors.clock import add_first_looks
from skyledger.processors.sensors.measurement import DEC_RATE, RA_RATE
from skyledger.processors.tracker import Tracker
from skyledger.scenarios import murphy
from skyledger.scenarios.shots import shot_of
from skyledger.scenarios.telescope import NOISE_COUNTS, add_trail
from skyledger.scenarios.tight_orbit import EPOCH, TRACK_ID, TightOrbit
from skyledger.schemas import InputError, Sensor, Settings
from skyledger.schemas.formats.fits import read_exposures
from skyledger.schemas.settings import ImageSettings
from skyledger.streams.inputs import Input, Provenance
from skyledger.streams.store.ledger import Ledger
from skyledger.streams.store.redis_store import Store

SETTINGS = ImageSettings()


@pytest.fixture
def rng():
    return np.random.default_rng(6)


@pytest.fixture
def scene(rng):
    return TightOrbit(256, rng)


def observed(tracker, shot):
    return tracker.observe_image(shot.reduced, shot.frame, "")[1]


def test_the_plate_follows_a_distorted_wcs(rng):
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 359.9, "CRVAL2": 80.0, "CRPIX1": 90}
    cards |= {"CRPIX2": 170, "CD1_1": -2e-3, "CD1_2": 1e-3, "CD2_1": 1e-3, "CD2_2": 2e-3}
    header = fits.Header(cards | {"A_ORDER": 3, "B_ORDER": 3, "A_2_0": 1e-4, "A_0_3": 2e-7, "B_1_1": -1e-4})
    fits.PrimaryHDU(np.ones((300, 200), np.float32), header).writeto(file := io.BytesIO())
    plate, xy_px = plate_of(read_exposures(io.BytesIO(file.getvalue()), SETTINGS)[0].grid), rng.random((50, 2)) * 199
    directions = directions_of(*np.radians(WCS(header).all_pix2world(xy_px, 0)).T)
    assert np.abs(plate.pixels(directions) - xy_px).max() < 0.02
    assert np.abs(plate.directions(xy_px) - directions).max() < 0.02 * plate.scale_rad


def test_an_arc_is_where_the_measurement_model_puts_it(scene, rng):
    shot = scene.shot(30.0, 0.0, rng)
    camera = camera_of(shot.reduced, scene.telescope.sensor, shot.frame)
    arc_px = camera.arcs_px(scene.path(np.array([camera.time_s])), np.zeros((1, 3)))[0]
    assert np.abs(arc_px - shot.trail_px[::2]).max() < 0.02


@pytest.mark.parametrize("ball", [False, True])
def test_partitions_against_all_distances(ball, rng):
    arcs_px = rng.normal(0, 3, (400, 1, 2)) * np.linspace(-1, 1, 5)[:, None]
    pivots, owner = partitioned(arcs_px, 0, 0.8, 400, ball)
    apart_px = np.trapezoid(np.linalg.norm(arcs_px[:, None] - arcs_px[pivots], axis=3), dx=0.25)
    assert (owner == ((apart_px <= 0.8).argmax(axis=1) if ball else apart_px.argmin(axis=1))).all()
    assert apart_px[np.arange(400), owner].max() <= 0.8 and len(pivots) < 80


def test_the_whole_search_has_the_stated_false_alarms_however_its_templates_overlap(rng):
    for smoothing in (0.01, 4.0):
        scores = ndimage.gaussian_filter1d(rng.standard_normal((6000, 200)), smoothing, mode="wrap")
        probabilities = [false_alarm_probability(np.full(200, 1 / 200), one)[0] for one in scores / scores.std()]
        assert 0.006 < np.mean(np.less(probabilities, 0.01)) < 0.015


def test_the_likelihood_is_the_integral_over_brightness_and_neutral_out_of_view():
    brightness = np.linspace(0, 40, 4001)
    prior = 2 * np.exp(-(brightness**2) / 50) / math.sqrt(50 * math.pi)
    integral = np.trapezoid(prior * np.exp(brightness * 7.0 - brightness**2 * 3.0 / 2), brightness)
    assert log_likelihood_ratios(np.array([7.0, 0.0]), np.array([3.0, 0.0])) == pytest.approx([math.log(integral), 0])


def test_defects_make_no_streak_and_hide_none(scene, rng):
    shot = scene.shot(0.0, 40.0, rng, stars=40)
    pixels = shot.reduced.exposure.pixels + np.linspace(0, 300, 256, dtype=np.float32)
    pixels[:, 30], pixels[200], pixels[:20, 200:] = pixels[:, 30] - 100, pixels[200] + 30, np.nan
    pixels[*rng.integers(0, 256, (2, 80))] = 30_000
    pixels[np.arange(220, 245), np.arange(40, 65)] += 3000  # a cosmic ray
    (streak,) = reduce_and_search(shot.reduced.exposure._replace(pixels=pixels), SETTINGS).streaks
    assert min(np.abs(ends - shot.trail_px[[0, -1]]).max() for ends in (streak.ends_px, streak.ends_px[::-1])) < 1.5


@pytest.mark.parametrize("fill", [0.0, 7.0, math.nan])
def test_a_blank_image_gives_nothing_and_counts_against_no_track(fill, scene, rng):
    shot = scene.shot(0.0, 0.0, rng)
    reduced = reduce_and_search(shot.reduced.exposure._replace(pixels=np.full((256, 256), fill, np.float32)), SETTINGS)
    result = observed(scene.tracker(), shot._replace(reduced=reduced))
    assert (result.detections, result.missed, result.coverage) == ([], [], None)


def test_a_streak_has_both_directions_until_a_track_tells_and_its_errors_are_as_stated(scene, rng):
    sensors, errors = {"scope": scene.telescope.sensor}, []
    for elapsed_s in range(12):
        shot = scene.shot(elapsed_s, 30.0, rng, stars=20)
        ((one, other),) = (found.observations for found in observed(Tracker(sensors), shot).detections)
        (told,) = observed(scene.tracker(), shot).detections[0].observations
        assert one.dec_rate_deg_s == -other.dec_rate_deg_s and told.dec_rate_deg_s > 0
        true = np.degrees(scene.telescope.measurement(scene.path, shot.frame.time))
        arc, sigma = math.cos(math.radians(told.dec_deg)), told.sigma
        assert abs(one.dec_deg - true[1]) < 3 * one.sigma.dec_deg
        assert abs((one.ra_deg - true[0] + 180) % 360 - 180) * arc < 3 * one.sigma.ra_deg
        errors.append((told.ra_rate_deg_s - true[RA_RATE]) * arc / sigma.ra_rate_deg_s)
        errors.append((told.dec_rate_deg_s - true[DEC_RATE]) / sigma.dec_rate_deg_s)
    assert 0.3 < np.sqrt(np.mean(np.square(errors))) < 1.3


def test_a_streak_that_leaves_the_image_gives_its_one_end_at_the_time_of_the_shutter(scene, rng):
    aim_rad = scene.telescope.measurement(scene.path, EPOCH)[:2] - [0, math.radians(115 * 2 / 3600)]
    trail_px = scene.telescope.trail_px(scene.path, EPOCH, aim_rad)
    shot = shot_of(scene.telescope, scene.telescope.expose(EPOCH, aim_rad, [(trail_px, 60.0)], rng), trail_px)
    result = observed(scene.tracker(), shot)
    (found,) = result.detections
    assert found.cut and found.observations[0].time == EPOCH - timedelta(seconds=2)
    assert [item.track_id for item in result.associations] == [TRACK_ID]


@pytest.mark.parametrize(("followed", "kind"), [((1, 1), "point"), ((1, 0), "streak")])
def test_a_mount_that_follows_the_object_wholly_or_in_part(followed, kind, scene, rng):
    true = scene.telescope.measurement(scene.path, EPOCH)
    rates_deg_s = np.degrees([true[RA_RATE] * math.cos(true[1]), true[DEC_RATE]]) * followed
    scene.telescope = dataclasses.replace(scene.telescope, side_px=512, field_deg=0.4, tracking_deg_s=rates_deg_s)
    shot = scene.shot(0.0, 30.0, rng, stars=60)
    result = observed(scene.tracker(), shot)
    assert shot.reduced.image.trail_px is not None
    assert [found.kind for found in result.detections] == [kind]
    assert [item.track_id for item in result.associations] == [TRACK_ID]


def test_the_site_may_come_from_the_header(scene, rng):
    shot, siteless = scene.shot(0.0, 8.0, rng), Sensor("optical", zero_point_magnitude=20.0)
    with pytest.raises(InputError, match="has a site"):
        footprint_frame(shot.reduced, "scope", siteless, SETTINGS)
    shot.reduced.exposure.header.update(SITELAT=48.0, SITELONG=17.0, SITEELEV=500.0)
    (tracker := Tracker({"scope": siteless})).load([scene.entry])
    result = observed(tracker, shot._replace(frame=footprint_frame(shot.reduced, "scope", siteless, SETTINGS)))
    assert [item.track_id for item in result.associations] == [TRACK_ID]
    faintest_counts = 8 * NOISE_COUNTS * math.sqrt(4 * math.pi) * 1.2
    assert result.coverage.limiting_magnitude == pytest.approx(20 - 2.5 * math.log10(faintest_counts / 4), abs=0.1)


def test_the_primed_search_allows_for_a_clock_that_the_tracker_has_found_wrong(scene, rng):
    shot, found = scene.shot(0.0, 7.0, rng), {}
    late = replace(shot.frame, time=shot.frame.time + timedelta(seconds=3))  # 45 pixels along its path
    for offset_s in (0.0, 3.0):
        tracker = scene.tracker()
        tracker.observe(replace(late, frame_id="first", coverage=None))
        add_first_looks(tracker.catalog.touch_sensor("scope"), np.full(8, offset_s), np.full(8, 0.1))
        found[offset_s] = [item.track_id for item in observed(tracker, shot._replace(frame=late)).associations]
    assert found == {0.0: [], 3.0: [TRACK_ID]}


def test_only_a_track_inside_the_footprint_is_missed(scene, rng):
    tracker = scene.tracker()
    missed = [observed(tracker, scene.shot(10.0 * number, 0.0, rng)).missed for number in range(6)]
    assert missed[-3:] == [[TRACK_ID]] * 3  # once the images together say that it is not there
    aim_rad = scene.telescope.measurement(scene.path, EPOCH)[:2] + np.radians([0, 160 * 2 / 3600])
    beside = shot_of(scene.telescope, scene.telescope.expose(EPOCH, aim_rad, [], rng), None)
    assert observed(tracker, beside).missed == []


def test_a_miss_is_put_off_while_evidence_adds_up_and_charged_when_that_expires(rng):
    scene = TightOrbit(256, rng, error_km=2.0)
    tracker = scene.tracker(Settings(images=ImageSettings(memory_s=60.0)))
    results = [observed(tracker, scene.shot(elapsed_s, 2.5, rng)) for elapsed_s in (0.0, 10.0, 100.0)]
    assert [(result.detections, result.missed) for result in results] == [([], []), ([], []), ([], [TRACK_ID])]


def test_weak_images_add_up_through_redis_and_none_counts_twice(rng, redis_url, settings):
    scene = TightOrbit(256, rng, error_km=2.0)

    def process(shot):  # each time as a worker that has just started
        ledger = Ledger(Store(redis_url, settings.store), {"scope": scene.telescope.sensor}, settings)
        ledger.process(
            [Input(Provenance("-"), shot.frame, reduced=shot.reduced) if shot else Input(Provenance("-"), scene.entry)]
        )
        return peek(ledger.tracker.catalog.table(ImageRecordTable), Particles, TRACK_ID), ledger.tracker.states()[0]

    _, before = process(None)
    shots = [scene.shot(10.0 * number, 2.0, rng) for number in range(16)]
    for number, shot in enumerate(shots, 1):
        particles, state = process(shot)
        if state.detections:
            break
        assert particles.images == number and (process(shot)[0].sums == particles.sums).all()
    assert number > 2 and (state.detections, state.misses) == (1, 0) and particles is None
    assert np.linalg.det(state.covariance_km_km_s) < 0.1 * np.linalg.det(before.covariance_km_km_s)
    assert not any(observed(scene.tracker(), shot).detections for shot in shots[:number])


def test_a_late_sensor_keeps_its_stars_and_making_room_is_no_clash(scene, rng, redis_url, settings):
    settings = replace(settings, images=ImageSettings(max_clouds=4))
    sensors = dict.fromkeys(("busy", "late", "later"), scene.telescope.sensor)

    def image(sensor_id, elapsed_s):
        shot = scene.shot(elapsed_s, 0.0, rng, stars=10)
        return [Input(Provenance("-"), replace(shot.frame, sensor_id=sensor_id), reduced=shot.reduced)]

    def meanwhile(stage):
        if stage == "catch_up" and waiting:
            other.process(waiting.pop())

    waiting, other = [], Ledger(Store(redis_url, settings.store), sensors, settings)
    ledger = Ledger(Store(redis_url, settings.store), sensors, settings, finished=meanwhile)
    for elapsed_s in (100, 110, 120, 130, 50):
        ledger.process(image("busy", elapsed_s))
    waiting.append(image("later", 0))
    ledger.process(image("late", 10))  # both evict the same record
    ledger.catch_up()
    kept = {
        name: [(one.time - EPOCH).seconds for one in ledger.tracker.earlier_images(name, EPOCH - timedelta(1))]
        for name in sensors
    }
    assert (kept, ledger.clashes) == ({"busy": [100, 110, 120], "late": [10], "later": [0]}, 0)


def test_primed_false_alarms_keep_their_rate_on_a_mottled_sky(rng):
    """Its patches are too broad to show in a point's filter, and too narrow for the background's map."""
    scene, alarms = TightOrbit(256, rng, error_km=0.5), []
    shot, tracker = (
        scene.shot(0.0, 0.0, rng),
        scene.tracker(Settings(images=ImageSettings(false_alarm_probability=0.05))),
    )
    for _ in range(120):
        patches = ndimage.gaussian_filter(rng.standard_normal((256, 256)), 8)
        pixels = NOISE_COUNTS * (50 + rng.standard_normal((256, 256)) + 0.12 * patches / patches.std())
        tracker.catalog.table(ImageRecordTable).items.clear()
        reduced = reduce_image(shot.reduced.exposure._replace(pixels=pixels.astype(np.float32)))
        alarms.append(bool(search_image(tracker.search_context, reduced, shot.frame).detections))
    assert np.mean(alarms) <= 0.075


def test_a_bright_object_over_a_faint_star_has_moved(scene, rng):
    aim_rad, tracker = np.radians([120.0, 40.0]), Tracker({"scope": scene.telescope.sensor})
    stars = np.vstack([[*aim_rad, 12.0], scene.telescope.stars_around(aim_rad, 30, rng)])
    for elapsed_s, trails in ((0, []), (10, [(np.full((2, 2), 128.0), 300.0)])):
        content = scene.telescope.expose(EPOCH + timedelta(seconds=elapsed_s), aim_rad, trails, rng, stars)
        found = observed(tracker, shot_of(scene.telescope, content, None)).detections
    assert [(one.kind, round(one.x0), round(one.y0)) for one in found] == [("point", 128, 128)]


def test_the_papers_hand_over(rng):
    assert murphy.detected_share(14, rng) > 0.6  # which a rate of 85% gives 99 times in 100; `reproduce` has 200 runs
    assert murphy.false_alarms(10, rng)[-1] == 0


def test_the_papers_nine_frames(rng):
    run = murphy.filtered(6.8, rng)
    assert (run.sigmas[0] / run.sigmas[-1] >= 10).all() and run.mahalanobis <= 3


def test_faint_streaks_in_real_frames(data, rng):
    for path in sorted(data.glob("images/modra/*.fit.gz")):
        (exposure,), turn = read_exposures(io.BytesIO(path.read_bytes()), SETTINGS), rng.uniform(0, math.pi)
        light, ends_px = np.zeros((1024, 1024)), 512 + np.outer([-150, 150], [math.cos(turn), math.sin(turn)])
        add_trail(light, ends_px, 1.3, peak=0.6 * np.subtract(*np.percentile(exposure.pixels, [84.13, 15.87])) / 2)
        (streak,) = reduce_and_search(exposure._replace(pixels=exposure.pixels + light), SETTINGS).streaks
        assert np.abs((streak.ends_px - 512) @ [-math.sin(turn), math.cos(turn)]).max() < 5


def test_detect_finds_the_listed_streaks_and_no_others(data, tmp_path):
    paths = [path for name in ("loiano", "ystar", "trailblazer") for path in data.glob(f"images/{name}/*.fit*")]
    assert main(["detect", *map(str, paths), "--out", str(tmp_path)]) == 0
    streaks = [row for row in rows(tmp_path / "detections.csv") if row["kind"] == "streak"]
    counts = {"_113": 2, "_118": 2, "_120": 1, "long": 1, "bi327715": 3, "HSCA": 1}
    assert {name: sum(name in row["image"] for row in streaks) for name in counts} == counts and len(streaks) == 10
    ends_px = np.array([[float(row[name]) for name in ("x0", "y0", "x1", "y1")] for row in streaks])
    for labelled in ([943, 0, 1022, 1299], [1238, 1066, 1339, 1078], [20, 338, 338, 309]):  # model-labelled
        assert np.abs(ends_px - labelled).max(axis=1).min() < 5
    assert len(list(tmp_path.glob("*.png"))) == len(paths)


def test_track_gives_the_modra_images_to_their_satellite(data, tmp_path):
    folder, no_wcs = data / "images/modra", data / "images/loiano/SST20210729_113.fit.gz"
    images = sorted(folder.glob("*.fit.gz"))
    flags = "--catalog", folder / "catalog.tle.gz", "--sensors", folder / "sensors.toml", "--out", tmp_path
    assert main(["track", *map(str, [*images[::-1], no_wcs, *flags])]) == 0
    found = sorted(rows(tmp_path / "detections.csv"), key=lambda row: row["time"])
    assert [(row["image"], row["track_id"]) for row in found] == [(path.name, "26407") for path in images]
    theirs = SkyCoord([line[32:56] for line in (folder / "00040A.mpc").read_text().splitlines()], unit=("hour", "deg"))
    ours = SkyCoord(*([float(row[name]) for row in found] for name in ("ra_deg", "dec_deg")), unit="deg")
    print(ours.separation(theirs).arcsec.round(2))
    assert ours.separation(theirs).arcsec.max() < 3
    assert ["no WCS" in row["reason"] for row in rows(tmp_path / "rejects.csv")] == [True]
