"""Plate solving: simulated images of the packaged stars and of made-up ones, and real frames."""

import csv
import dataclasses
import io
import math
import re
import shutil
from datetime import timedelta

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from helpers import rows

from skyledger.cli.main import main
from skyledger.processors.imaging.blind.points import star_field
from skyledger.processors.imaging.calibration.plate import angles_deg, directions_of, plate_of
from skyledger.processors.imaging.camera import wcs_sigma_rad
from skyledger.processors.imaging.reduction import reduce_image, with_solution
from skyledger.scenarios.telescope import Telescope
from skyledger.scenarios.tight_orbit import EPOCH, TRACK_ID, TightOrbit
from skyledger.schemas import InputError, Sensor
from skyledger.schemas.formats.fits import read_exposures
from skyledger.schemas.settings import ImageSettings
from skyledger.streams import plate_solving, solve_field, star_catalogs
from skyledger.streams.images import message_inputs
from skyledger.streams.inputs import Input, Provenance
from skyledger.streams.plate_solving import solve_plate
from skyledger.streams.star_catalogs import deeper_stars_found, packaged_stars
from skyledger.streams.store.ledger import Ledger
from skyledger.streams.store.redis_store import Store

SETTINGS = ImageSettings()
WIDE = Telescope("scope", Sensor("optical", 48.0, 17.0, 500.0), 384, 3.0, 2.0, 1.2)
NARROW = dataclasses.replace(WIDE, field_deg=0.2)
AIM_RAD = np.radians([0.3, 57.0])
needs_tycho = pytest.mark.skipif(not deeper_stars_found(None), reason="astrometry-data-tycho2-07 is not installed")


@pytest.fixture
def rng():
    return np.random.default_rng(18)


@pytest.fixture
def packaged_alone(monkeypatch):
    monkeypatch.setattr(star_catalogs, "INDEX_FOLDERS", ())
    star_catalogs._deeper.cache_clear()
    yield
    star_catalogs._deeper.cache_clear()


def unsolved(telescope, rng, aim_rad=AIM_RAD, off_deg=0.1, stars=None, without=()):
    stars = telescope.catalog_stars(packaged_stars(), aim_rad) if stars is None else stars
    time = EPOCH.replace(year=2016) + timedelta(seconds=rng.uniform(0, 100))  # the packaged stars' epoch
    content = telescope.expose(time, aim_rad, [], rng, stars, tuple(np.degrees(aim_rad) + np.array([0, off_deg])))
    exposure = read_exposures(io.BytesIO(content), SETTINGS)[0]
    return reduce_image(exposure._replace(header={k: v for k, v in exposure.header.items() if k not in without}))


def error_px(telescope, solution, aim_rad=AIM_RAD):
    """The root mean square on each axis, over the image."""
    true_px = telescope.pixels(np.radians(solution.grid[:, 2:]), aim_rad)
    return math.sqrt(np.mean((true_px - solution.grid[:, :2]) ** 2))


def table_of(stars, path):
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        magnitudes = 15 - 2.5 * np.log10(stars[:, 2])
        csv.writer(file).writerows([("RA", "Dec", "mag"), *np.column_stack([np.degrees(stars[:, :2]), magnitudes])])
    return ImageSettings(star_catalog=str(path))


class Barrel(Telescope):
    def pixels(self, angles_rad, aim_rad):
        from_middle = super().pixels(angles_rad, aim_rad) / self.side_px * 2 - 1
        return (from_middle * (1 - 0.015 * (from_middle**2).sum(axis=1, keepdims=True)) + 1) * self.side_px / 2


@pytest.mark.parametrize(
    ("telescope", "off_deg", "most_px"),
    [(WIDE, 0.2, 0.1), (WIDE, 1.7, 0.1), (dataclasses.replace(WIDE, tracking_deg_s=(0.06, 0.03)), 0.2, 0.3)],
)
def test_the_packaged_stars_solve_a_field_of_points_or_trails(telescope, off_deg, most_px, rng, packaged_alone):
    solution = solve_plate(reduced := unsolved(telescope, rng, off_deg=off_deg), None, SETTINGS, [])
    plate = with_solution(reduced, solution).plate
    assert error_px(telescope, solution) < min(most_px, 4 * solution.sigma_rad / plate.scale_rad)
    assert (wcs_sigma_rad(None, plate) > wcs_sigma_rad(None, plate._replace(sigma_rad=0.0))).all()


def test_a_wide_lens_has_its_distortion_fitted(rng, packaged_alone):
    lens = Barrel("scope", WIDE.sensor, 768, 25.0, 2.0, 1.2)
    stars = lens.catalog_stars(packaged_stars(), AIM_RAD) / [1, 1, 60]
    solution = solve_plate(unsolved(lens, rng, off_deg=3.0, stars=stars[stars[:, 2] > 6]), None, SETTINGS, [])
    assert error_px(lens, solution) < 0.2


def test_a_wrong_pointing_gives_no_solution_even_after_a_right_one(rng, packaged_alone):
    first = unsolved(WIDE, rng)
    earlier = [star_field(with_solution(first, solve_plate(first, None, SETTINGS, [])), "scope")]
    with pytest.raises(InputError, match=r"match no field within 2.0 degrees of RA 0.30, Dec 37.00.*pointing"):
        solve_plate(unsolved(WIDE, rng, off_deg=-20.0), None, SETTINGS, earlier)


def test_a_narrow_field_needs_only_a_shift_from_the_last_solution(rng, tmp_path, packaged_alone):
    aims_rad = AIM_RAD + np.radians([[0, 0], [20, -9], [20.05, -9.06]])
    first, second = (NARROW.stars_around(aim_rad, 60, rng) for aim_rad in aims_rad[:2])
    brightest = second[np.argsort(-second[:, 2])]
    settings = table_of(np.vstack([first, brightest[:4]]), tmp_path / "stars.csv")
    solved = with_solution(reduced := unsolved(NARROW, rng, stars=first), solve_plate(reduced, None, settings, []))
    with pytest.raises(InputError, match="deeper catalog"):
        solve_plate(unsolved(NARROW, rng, aims_rad[1], stars=second), None, settings, [])
    # Then one with none of the catalog's stars, which overlaps that.
    for aim_rad, stars in ((aims_rad[1], second), (aims_rad[2], brightest[4:])):
        reduced = unsolved(NARROW, rng, aim_rad, stars=stars)
        solution = solve_plate(reduced, None, settings, [star_field(solved, "scope")])
        assert error_px(NARROW, solution, aim_rad) < 0.2 and solution.sigma_rad >= solved.plate.sigma_rad
        solved = with_solution(reduced, solution)


def test_the_scale_may_be_the_sensors_and_each_failure_says_what_to_do(rng, monkeypatch, tmp_path, packaged_alone):
    monkeypatch.setattr(solve_field, "installed", lambda: False)
    scaleless, sensor = unsolved(WIDE, rng, without=["PIXSCALE"]), Sensor("optical", pixel_scale_arcsec=26.0)
    assert error_px(WIDE, solve_plate(scaleless, sensor, SETTINGS, [])) < 0.1
    (tmp_path / "names.csv").write_text("name,x\nVega,1\n")
    (tmp_path / "hours.csv").write_text("ra_deg,dec_deg,magnitude\n10,20,5\n10,200,5\n")
    for reduced, catalog, advice in [
        (scaleless, None, "Set the sensor's pixel_scale_arcsec"),
        (unsolved(WIDE, rng, without=["RA"]), None, "no pointing. Add RA and DEC, or install astrometry.net"),
        (unsolved(WIDE, rng, stars=np.zeros((0, 3))), None, "fewer than 4 stars"),
        (unsolved(NARROW, rng, stars=NARROW.stars_around(AIM_RAD, 30, rng)), None, "install astrometry-data-tycho2-07"),
        (solvable := unsolved(WIDE, rng), tmp_path / "none", "does not exist"),
        (solvable, tmp_path, "holds no index"),
        (solvable, tmp_path / "names.csv", "columns ra_deg, dec_deg, magnitude"),
        (solvable, tmp_path / "hours.csv", "star 2 has no place"),
    ]:
        with pytest.raises(InputError, match=advice):
            solve_plate(reduced, None, ImageSettings(star_catalog=catalog and str(catalog)), [])
    monkeypatch.setattr(plate_solving, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"skyledger\[solve\]"):
        solve_plate(solvable, None, SETTINGS, [])


def test_the_last_solution_outlives_its_worker_and_a_failure_stops_no_other(rng, redis_url, settings):
    scene = TightOrbit(384, rng)
    telescope = dataclasses.replace(WIDE, exposure_s=60.0)
    sensors, outcomes = {"scope": telescope.sensor}, []
    Ledger(Store(redis_url, settings.store), {}, settings).process([Input(Provenance("-"), scene.entry)])
    for number, off_deg in enumerate((0.2, 20.0, 0.2)):
        time = EPOCH + timedelta(seconds=100 * number)
        aim_rad = telescope.measurement(scene.path, time)[:2]
        trails, stars = (
            [(telescope.trail_px(scene.path, time, aim_rad), 60.0)],
            telescope.catalog_stars(packaged_stars(), aim_rad),
        )
        content = telescope.expose(time, aim_rad, trails, rng, stars, tuple(np.degrees(aim_rad) - off_deg))
        content = content.replace(b"PIXSCALE", b"WITHHELD") if number else content
        ledger = Ledger(Store(redis_url, settings.store), sensors, settings)
        batch = ledger.process(
            message_inputs(Provenance("-"), content, sensors, SETTINGS, ledger.tracker.earlier_images)
        )
        outcomes += [outcome.track_ids for outcome in batch.outcomes] + [one.reason[:13] for one in batch.rejects]
    assert outcomes == [[TRACK_ID], "it has no WCS", [TRACK_ID]]


@needs_tycho
@pytest.mark.skipif(not shutil.which("solve-field"), reason="astrometry.net is not installed")
def test_solve_field_does_without_a_pointing_and_a_scale(rng):
    telescope, centre = dataclasses.replace(WIDE, field_deg=0.6), directions_of(*AIM_RAD)
    stars = telescope.catalog_stars(star_catalogs.star_tables(None, centre, 0.01)[-1], AIM_RAD) * [1, 1, 4]
    solution = solve_plate(unsolved(telescope, rng, stars=stars, without=["RA", "PIXSCALE"]), None, SETTINGS, [])
    assert error_px(telescope, solution) < 0.2


def with_rough_pointing(path, rng):
    """The header and pixels of a real frame, with a pointing and a scale in place of its WCS; and the plate of that."""
    (pixels, header), plate = (
        fits.getdata(path, header=True),
        plate_of(read_exposures(io.BytesIO(path.read_bytes()), SETTINGS)[0].grid),
    )
    cards = {key: header[key] for key in header if re.match("DATE|TIME|EXP", key)}
    cards["RA"], cards["DEC"] = angles_deg(plate.axes[2]) + rng.uniform(-0.3, 0.3, 2)
    fits.PrimaryHDU(pixels, fits.Header(cards | {"PIXSCALE": 1.04 * 3600 * math.degrees(plate.scale_rad)})).writeto(
        file := io.BytesIO()
    )
    return file.getvalue(), plate


@needs_tycho
def test_real_frames_with_no_wcs_are_solved(data):
    paths = sorted(data.glob("images/unsolved/*.gz"))
    for path, scale_arcsec in zip(paths, (5.21, 5.21, 2.39), strict=True):  # as their headers have it
        solution = solve_plate(
            reduce_image(read_exposures(io.BytesIO(path.read_bytes()), SETTINGS)[0]), None, SETTINGS, []
        )
        assert 3600 * math.degrees(plate_of(solution.grid).scale_rad) == pytest.approx(scale_arcsec, rel=0.01)
        assert solution.matched_stars >= 12 and solution.sigma_rad < math.radians(0.4 / 3600)


@needs_tycho
def test_modra_with_a_rough_pointing_goes_to_its_satellite(data, rng, tmp_path):
    folder = data / "images/modra"
    for path in folder.glob("*.fit.gz"):
        (tmp_path / path.stem).write_bytes(with_rough_pointing(path, np.random.default_rng(int(path.name[13])))[0])
    flags = "--catalog", folder / "catalog.tle.gz", "--sensors", folder / "sensors.toml", "--out", tmp_path
    assert main(["track", *map(str, [*tmp_path.glob("*.fit"), *flags])]) == 0
    found = sorted(rows(tmp_path / "detections.csv"), key=lambda row: row["time"])
    assert [row["track_id"] for row in found] == ["26407"] * 7
    theirs = SkyCoord([line[32:56] for line in (folder / "00040A.mpc").read_text().splitlines()], unit=("hour", "deg"))
    ours = SkyCoord(*([float(row[name]) for row in found] for name in ("ra_deg", "dec_deg")), unit="deg")
    print(ours.separation(theirs).arcsec.round(2))
    assert ours.separation(theirs).arcsec.max() < 2


def test_the_packaged_stars_alone_solve_edinburgh(data, rng, packaged_alone):
    apart_px = []
    for path in sorted(data.glob("images/edinburgh/*.fits.gz")):
        content, plate = with_rough_pointing(path, rng)
        grid = solve_plate(reduce_image(read_exposures(io.BytesIO(content), SETTINGS)[0]), None, SETTINGS, []).grid
        apart_px.append(np.median(np.hypot(*(plate.pixels(directions_of(*np.radians(grid[:, 2:]).T)) - grid[:, :2]).T)))
    print(np.round(apart_px, 2))
    assert len(apart_px) == 24 and max(apart_px) < 1
