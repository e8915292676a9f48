"""Trails that are not single, even and straight, and things that look like trails. All are simulated."""

import dataclasses
import io
import itertools
from datetime import timedelta

import numpy as np
import pytest
from astropy.io import fits
from helpers import rows

from skyledger.cli.main import main
from skyledger.processors.imaging.reduction import reduce_and_search
from skyledger.scenarios.shots import shot_of
from skyledger.scenarios.telescope import add_trail
from skyledger.scenarios.tight_orbit import EPOCH, TRACK_ID, TightOrbit
from skyledger.schemas.formats.fits import read_exposures
from skyledger.schemas.settings import ImageSettings

SIDE_PX, PSF_PX = 448, 1.2
START_PX, ALONG, ACROSS = np.array([50.0, 70.0]), np.array([0.8, 0.6]), np.array([-0.6, 0.8])
Y, X = np.mgrid[:SIDE_PX, :SIDE_PX]


@pytest.fixture
def rng():
    return np.random.default_rng(18)


@pytest.fixture
def sky(rng):
    """In units of its noise."""
    pixels = rng.standard_normal((SIDE_PX, SIDE_PX))
    for x, y, share in rng.random((90, 3)):
        add_trail(pixels, np.full((2, 2), SIDE_PX) * [x, y], PSF_PX, snr=min(6 / share, 1000))
    return pixels


def at(along_px, across_px=0.0):
    return START_PX + np.outer(along_px, ALONG) + np.outer(across_px, ACROSS)


def streaks_in(sigmas, **cards):
    counts = np.clip(3000 + 10 * sigmas, 0, 65535).astype(np.uint16)
    fits.PrimaryHDU(counts, fits.Header(cards)).writeto(file := io.BytesIO())
    found = reduce_and_search(read_exposures(io.BytesIO(file.getvalue()), ImageSettings())[0], ImageSettings()).streaks
    found = [one if (one.ends_px[1] - one.ends_px[0]) @ ALONG > 0 else one.reversed() for one in found]
    return sorted(found, key=lambda one: one.ends_px[0] @ ALONG)


def errors_px(streak, ends_px):
    return np.linalg.norm(streak.ends_px - ends_px, axis=1)


def blob(centre_px, height, along_px, across_px):
    along, across = (axis[0] * (X - centre_px[0]) + axis[1] * (Y - centre_px[1]) for axis in (ALONG, ACROSS))
    return height * np.exp(-0.5 * ((along / along_px) ** 2 + (across / across_px) ** 2))


@pytest.mark.parametrize("cards", [{"BAYERPAT": "GBRG"}, {}])
def test_each_colour_has_its_own_sky(cards, sky, rng):
    light = np.zeros_like(sky)
    add_trail(light, at([100, 300]), PSF_PX, peak=3)
    response, level = (np.tile(cell, (SIDE_PX // 2,) * 2) for cell in ([[1, 0.5], [0.6, 1]], [[200, -60], [40, 200]]))
    (streak,) = streaks_in((sky + light) * response + level * (1 + X / 2000), **cards)
    assert errors_px(streak, at([100, 300])).max() < 2


@pytest.mark.parametrize(("count", "duty"), [(7, 0.01), (12, 0.3), (8, 0.7)])
def test_a_flashing_trail_is_one_streak_whose_errors_cover_the_dark_ends(count, duty, sky):
    for start_px in np.arange(count) * 360 / count:
        add_trail(sky, at([start_px, start_px + duty * 360 / count]), PSF_PX, peak=15)
    (streak,) = streaks_in(sky)
    assert (errors_px(streak, at([0, 360])) < 2 * streak.end_sigmas_px).all()
    assert streak.end_sigmas_px.max() < 360 / count and np.abs((streak.ends_px - START_PX) @ ACROSS).max() < 0.5


@pytest.mark.parametrize("heights", [(8, 8), (150, 40)])
def test_trails_side_by_side(heights, sky):
    trails_px = at([40, 260]), at([60, 280], 6.5)
    for trail_px, height in zip(trails_px, heights, strict=True):
        add_trail(sky, trail_px, PSF_PX, peak=height)
    assert max(errors_px(*pair).max() for pair in zip(streaks_in(sky), trails_px, strict=True)) < 1


def test_five_trails_side_by_side_are_five(sky):
    for number in range(5):
        add_trail(sky, at([40, 380], 6.5 * number), PSF_PX, peak=12)
    across_px = sorted((one.middle_px - START_PX) @ ACROSS for one in streaks_in(sky))
    assert across_px == pytest.approx(6.5 * np.arange(5), abs=0.3)


def test_a_faint_trail_that_is_out_of_focus(sky):
    add_trail(sky, at([20, 400]), 4.0, peak=2)
    (streak,) = streaks_in(sky)
    assert errors_px(streak, at([20, 400])).max() < 10 and streak.width_px == pytest.approx(4.0, rel=0.25)


@pytest.mark.parametrize("turn", [0.0, 0.15])
def test_a_trail_that_runs_the_way_the_stars_do(turn, rng):
    sky, half_px = rng.standard_normal((SIDE_PX, SIDE_PX)), 14 * (ALONG + turn * ACROSS)
    for x, y, share in rng.random((70, 3)):
        add_trail(sky, np.array([x, y]) * SIDE_PX + [-half_px, half_px], PSF_PX, snr=min(20 / share, 1000))
    add_trail(sky, at([20, 400]), PSF_PX, peak=4)
    (streak,) = streaks_in(sky)
    assert (errors_px(streak, at([20, 400])) < 2 * streak.end_sigmas_px + 1).all()  # a star's trail may prolong it
    assert streak.end_sigmas_px.max() < 14


def test_a_tumbler_that_fades_right_out_is_no_train(sky):
    along_px, light = (X - START_PX[0]) * ALONG[0] + (Y - START_PX[1]) * ALONG[1], np.zeros_like(sky)
    add_trail(light, at([0, 450]), PSF_PX, peak=10)
    (streak,) = streaks_in(sky + light * np.sin(np.pi * along_px / 150) ** 2)
    assert (errors_px(streak, at([0, 450])) < 2 * streak.end_sigmas_px).all()


def test_a_train_is_as_many_streaks_and_uneven_parts_are_one(sky):
    train, uneven = sky, sky.copy()
    trails_px = [at([140 * k, 140 * k + 100], 0.8 * k) for k in range(3)]
    for trail_px, part_px in zip(trails_px, ([0, 60], [100, 250], [290, 380]), strict=True):
        add_trail(train, trail_px, PSF_PX, peak=8)
        add_trail(uneven, at(part_px), PSF_PX, peak=8)
    assert max(errors_px(*pair).max() for pair in zip(streaks_in(train), trails_px, strict=True)) < 1.5
    (streak,) = streaks_in(uneven)
    assert errors_px(streak, at([0, 380])).max() < 1.5 and streak.end_sigmas_px.min() > 10


def test_a_bowed_trail_is_followed_to_its_ends(sky):
    share = np.linspace(0, 1, 33)
    trail_px = at(420 * share, 4 * 11 * share * (1 - share))
    add_trail(sky, trail_px, PSF_PX, peak=6)
    (streak,) = streaks_in(sky)
    assert errors_px(streak, trail_px[[0, -1]]).max() < 1 and np.abs(streak.middle_px - trail_px[16]).max() < 0.5


def test_the_pieces_of_a_faint_bowed_trail_are_one(sky):
    share = np.linspace(0, 1, 33)
    trail_px = at(420 * share, 4 * 9 * share * (1 - share))
    add_trail(sky, trail_px, PSF_PX, peak=1.5)
    (streak,) = streaks_in(sky)
    assert (errors_px(streak, trail_px[[0, -1]]) < 2 * streak.end_sigmas_px + 1).all()
    assert streak.distance_px(trail_px[16:17]) < 1


def test_an_end_that_fades_is_unsure_and_a_sharp_one_is_not(sky):
    along_px = (X - START_PX[0]) * ALONG[0] + (Y - START_PX[1]) * ALONG[1]
    light = np.zeros_like(sky)
    add_trail(light, at([0, 400]), PSF_PX, peak=30)
    (streak,) = streaks_in(sky + light * np.exp(-np.maximum(along_px - 100, 0) / 45))
    assert (errors_px(streak, at([0, 400])) < 3 * streak.end_sigmas_px).all() and streak.end_sigmas_px[0] < 1


def test_an_end_does_not_run_on_to_a_star(sky):
    add_trail(sky, at([50, 250]), PSF_PX, peak=80)
    add_trail(sky, at([256, 256], 1.5), PSF_PX, peak=130)
    (streak,) = streaks_in(sky)
    assert errors_px(streak, at([50, 250])).max() < 1.5 < streak.end_sigmas_px[1]


def dark_column(sky):
    sky[:300, 211] -= 4


def chip_edge(sky):
    sky += np.where(X < 330, 400 * np.exp(np.minimum(X - 329, 0) / 2.5), -150)


def spikes(sky):
    sky += blob((220, 230), 5e4, 2, 2)
    for along, across in itertools.permutations((ALONG, ACROSS)):
        far_px, off_px = (axis[0] * (X - 220) + axis[1] * (Y - 230) for axis in (along, across))
        sky += (170 / (np.abs(far_px) + 6)) ** 2 * np.exp(-0.5 * (off_px / PSF_PX) ** 2)


def bleed(sky):
    sky += blob((220, 230), 2e5, 2.5, 2.5)
    sky[140:350, 219:223] = 1e4


def galaxy(sky):
    sky += blob((220, 230), 25, 28, 2.6)


def cluster(sky):
    rng = np.random.default_rng(1)
    for x, y in rng.normal(224, 70, (2500, 2)):
        add_trail(sky, np.array([[x, y]] * 2), PSF_PX, snr=min(3 / rng.random(), 500))


@pytest.mark.parametrize("add", [dark_column, chip_edge, spikes, bleed, galaxy, cluster])
def test_no_streak_from(add, sky):
    add(sky)
    assert streaks_in(sky) == []


def test_a_bright_trail_over_a_star_and_along_a_row_is_neither_spike_nor_bleed(sky):
    add_trail(sky, trail_px := np.array([[180.0, 230.0], [270.0, 230.0]]), PSF_PX, peak=2000)
    (streak,) = streaks_in(sky + blob((220, 230), 300, 3, 3))
    assert errors_px(streak, trail_px).max() < 1


@pytest.fixture
def scene(rng):
    scene = TightOrbit(512, rng, error_km=0.5)
    scene.telescope = dataclasses.replace(scene.telescope, exposure_s=16.0)
    return scene


def tracked(scene, rng, draw):
    """With what `draw` makes of the ends of the track's own trail."""
    aim_rad = scene.telescope.measurement(scene.path, EPOCH)[:2]
    trail_px = scene.telescope.trail_px(scene.path, EPOCH, aim_rad)
    content = scene.telescope.expose(EPOCH, aim_rad, draw(trail_px[0], trail_px[-1] - trail_px[0]), rng)
    shot = shot_of(scene.telescope, content, trail_px)
    return shot, scene.tracker().observe_image(shot.reduced, shot.frame, "")[1]


@pytest.mark.parametrize("lit", [[(0, 0.3), (0.6, 0.9)], [(0.5, 0.8)]])
def test_a_track_joins_the_parts_of_its_trail(lit, scene, rng):
    shot, result = tracked(scene, rng, lambda start, step: [(start + np.outer(part, step), 90.0) for part in lit])
    assert len(shot.reduced.streaks) == len(lit)
    assert [item.track_id for item in result.associations] == [TRACK_ID] and not result.missed


def test_a_track_splits_a_train_that_looked_like_dashes(scene, rng):
    scene.telescope = dataclasses.replace(scene.telescope, exposure_s=2.5)
    parts = [(1.6 * k, 1.6 * k + 1) for k in range(-2, 3)]
    shot, result = tracked(scene, rng, lambda start, step: [(start + np.outer(part, step), 60.0) for part in parts])
    assert (len(shot.reduced.streaks), len(result.detections)) == (1, 5)
    assert [shot.holds(one) for one in result.detections if one.primed_by] == [True]
    assert [item.track_id for item in result.associations].count(TRACK_ID) == 1


def test_the_glow_of_a_bright_streak_is_no_track_beside_it(scene, rng):
    aim_rad = scene.telescope.measurement(scene.path, EPOCH)[:2]
    shot = shot_of(scene.telescope, scene.telescope.expose(EPOCH, aim_rad, [], rng), None)
    ends_px, pixels = scene.telescope.trail_px(scene.path, EPOCH, aim_rad)[[0, -1]], shot.reduced.exposure.pixels.copy()
    other_px = ends_px + np.array([[6, 8], [13, 17]])  # it has another heading, so that it is not the track's
    for width_px, height in ((PSF_PX, 20_000), (5.0, 300)):
        add_trail(pixels, other_px, width_px, peak=height)
    reduced = reduce_and_search(shot.reduced.exposure._replace(pixels=pixels), ImageSettings())
    assert [one.search for one in scene.tracker().observe_image(reduced, shot.frame, "")[1].detections] == ["blind"]


def test_what_stays_on_the_same_pixels_or_sky_is_no_streak(scene, rng, tmp_path):
    telescope, tracker, counts = scene.telescope, scene.tracker(), []
    on_sky_rad = np.radians([[200.0, 10.0], [200.04, 10.03]])
    for number in range(3):
        aim_rad, time = np.radians([200 + 0.02 * number, 10]), EPOCH + timedelta(seconds=20 * number)
        moving_px = np.array([[60.0, 400.0], [160.0, 440.0]]) + number * np.array([110, 20])
        trails_px = moving_px, telescope.pixels(on_sky_rad, aim_rad), np.array([[300.0, 40.0], [420.0, 130.0]])
        content = telescope.expose(time, aim_rad, [(trail_px, 60.0) for trail_px in trails_px], rng)
        (tmp_path / f"{number}.fits").write_bytes(content)
        shot = shot_of(telescope, content, moving_px)
        counts.append([shot.holds(one) for one in tracker.observe_image(shot.reduced, shot.frame, "")[1].detections])
    assert len(counts[0]) == 3 and counts[1:] == [[True], [True]]  # the first has none to be compared with
    assert main(["detect", *map(str, sorted(tmp_path.glob("*.fits"))), "--out", str(tmp_path)]) == 0
    lowest_px = [min(float(row["y0"]), float(row["y1"])) for row in rows(tmp_path / "detections.csv")]
    assert lowest_px == pytest.approx([400, 420, 440], abs=2)
