"""`export`, `predict` and `explain`, read back by sgp4, by ccsds-ndm-py and by Skyledger itself."""

import json
from datetime import timedelta

import ccsds_ndm
import numpy as np
import pytest
from helpers import EPOCH, SmallWorld, rows, skyledger
from scipy.interpolate import BarycentricInterpolator
from sgp4 import omm
from sgp4.api import Satrec, jday
from sgp4.io import verify_checksum

from skyledger.processors.astro.earth import teme_to_gcrf
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.catalog.predictions import element_sets, ephemeris
from skyledger.processors.tracker import Tracker
from skyledger.schemas import CatalogEntry, MeanElements, StateVector
from skyledger.schemas.formats.files import read_catalogs
from skyledger.schemas.formats.orbit_writers import tle_lines
from skyledger.streams.orbit_exports import oem_of


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    world = SmallWorld(folder := tmp_path_factory.mktemp("state"), scans=150, objects=24)
    skyledger(
        "track",
        world.frames_file,
        "--catalog",
        world.catalog_file,
        "--sensors",
        world.sensors_file,
        "--out",
        folder,
        "--state",
        folder,
    )
    return folder


def export(state, form, out, *more):
    skyledger("export", "--state", state, "--format", form, "--out", out, *more)
    return out


@pytest.fixture(scope="module")
def tracks(state):
    listed = map(json.loads, export(state, "jsonl", state / "tracks.jsonl").read_text().splitlines())
    return {track["track_id"]: track for track in listed if track["status"] not in ("deleted", "merged")}


def sgp4_km(satellite, time):
    _, position, _ = satellite.sgp4(*jday(*time.timetuple()[:5], time.second + time.microsecond / 1e6))
    return teme_to_gcrf(np.array([to_seconds(time)]))[0] @ position


def test_tles_and_omms_are_read_by_sgp4(state, tracks, tmp_path):
    lines = export(state, "tle", tmp_path / "all.tle").read_text().splitlines()
    verify_checksum(*lines[1::3], *lines[2::3])
    assert any(name.startswith("SL-") for name in tracks)
    messages = omm.parse_xml(export(state, "omm", tmp_path / "all.xml"))
    for track, first, second, fields in zip(tracks.values(), lines[1::3], lines[2::3], messages, strict=True):
        omm.initialize(from_omm := Satrec(), fields)
        for satellite in (Satrec.twoline2rv(first, second), from_omm):
            assert sgp4_km(satellite, EPOCH.fromisoformat(track["epoch"])) == pytest.approx(
                track["position_km"], abs=0.05
            )


@pytest.mark.parametrize("form", ["omm", "opm", "oem"])
@pytest.mark.parametrize("as_folder", [False, True], ids=["XML", "KVN"])
def test_ccsds_messages_are_read_back(state, tracks, tmp_path, form, as_folder):
    out = export(
        state, form, tmp_path if as_folder else tmp_path / "all.xml", "--covariance", "rtn" if as_folder else "inertial"
    )
    paths = sorted(out.iterdir()) if as_folder else [out]
    theirs = [ccsds_ndm.from_file(str(path)) for path in paths]
    assert len(theirs if as_folder else theirs[0].messages) == len(tracks)

    tracker = Tracker({})
    tracker.load([entry for _, entry in read_catalogs(paths).items])
    assert {track.track_id for track in tracker.states()} == tracks.keys()
    for track in tracker.states():
        assert track.position_km == pytest.approx(tracks[track.track_id]["position_km"], abs=0.02)
        if form == "opm" and tracks[track.track_id]["drag_m2_kg"]:
            assert track.drag_m2_kg == pytest.approx(tracks[track.track_id]["drag_m2_kg"])
        if form != "omm":
            assert np.diag(track.covariance_km_km_s) == pytest.approx(
                np.diag(tracks[track.track_id]["covariance_km_km_s"]), rel=1e-3
            )


@pytest.mark.parametrize("velocity_km_s", [(0, 7.4, 1.0), (0, 4.0, 6.35), (0, -1.0, 7.45)])
@pytest.mark.parametrize("radius_km", [7100, 7500])
def test_a_numerical_tracks_tle_predicts_it_within_2_km_for_a_day(radius_km, velocity_km_s):
    tracker, elapsed_s = Tracker({}), np.linspace(0, 86400, 200)
    tracker.load([CatalogEntry(track_id="270001", state=StateVector(EPOCH, (radius_km, 0, 0), velocity_km_s))])
    ((elements, _),) = element_sets(tracker.catalog, tracker.motion, np.array([0]))
    satellite = Satrec.twoline2rv(*tle_lines(270001, "", elements).splitlines()[1:])
    predicted = np.array([sgp4_km(satellite, EPOCH + timedelta(seconds=t)) for t in elapsed_s])
    worst_km = np.linalg.norm(predicted - ephemeris(tracker.catalog, tracker.motion, 0, elapsed_s)[:, :3], axis=1).max()
    assert satellite.satnum == 270001 and worst_km < 2


def test_sets_fitted_on_the_equator_give_back_their_positions():
    rng, tracker = np.random.default_rng(0), Tracker({})
    for number, (turn, tilt) in enumerate(zip(rng.uniform(0, 6.28, 6), rng.normal(0, 3e-4, 6), strict=True)):
        cos, sin = np.cos(turn).item(), np.sin(turn).item()
        pole = teme_to_gcrf(np.array([to_seconds(EPOCH)]))[0]
        position, velocity = pole @ [42164 * cos, 42164 * sin, 0], pole @ [-3.0747 * sin, 3.0747 * cos, 3 * tilt]
        tracker.load([CatalogEntry(track_id=str(number), state=StateVector(EPOCH, tuple(position), tuple(velocity)))])
    fits = element_sets(tracker.catalog, tracker.motion, tracker.catalog.rows())
    for track, fit in zip(tracker.states(), fits, strict=True):
        satellite = Satrec.twoline2rv(*tle_lines(1, "", fit.elements).splitlines()[1:])
        assert np.linalg.norm(sgp4_km(satellite, EPOCH) - track.position_km) < 0.4


def test_an_eccentric_oem_interpolates_as_it_says_and_a_designator_is_kept():
    tracker, elements = Tracker({}), MeanElements(EPOCH, 2.28, 0.72, 27.0, 10.0, 180.0, 180.0)
    tracker.load([CatalogEntry(track_id="7", elements=elements, international_designator="2020-900A")])
    (track,) = tracker.states()
    message = oem_of(tracker, 0, track, None, "GCRF")
    nodes = [[value for _, value in state] for _, state in message.data[:-1]]
    times_s = np.array([(EPOCH.fromisoformat(f"{node[0]}Z") - EPOCH).total_seconds() for node in nodes])
    first, degree = len(nodes) // 2 - 3, int(dict(message.metadata)["INTERPOLATION_DEGREE"])  # at its perigee
    near, between_s = slice(first, first + degree + 1), times_s[first + 3 : first + 5].mean(keepdims=True)
    found_km = BarycentricInterpolator(times_s[near], np.array([node[1:4] for node in nodes[near]], float))(between_s)
    assert found_km == pytest.approx(ephemeris(tracker.catalog, tracker.motion, 0, between_s)[:, :3], abs=0.005)
    satellite = Satrec.twoline2rv(*tle_lines(7, "", elements, track.international_designator).splitlines()[1:])
    assert satellite.intldesg == "20900A"


def test_predict_gives_each_time_and_where_to_point(state, tracks, tmp_path):
    track = next(track for track in tracks.values() if track["model"] == "numerical")
    times = "--at", track["epoch"], "--at", (EPOCH.fromisoformat(track["epoch"]) + timedelta(1)).isoformat()
    flags = "--state", state, "--sensors", state / "sensors.toml", "--sensor", "north", "--out", tmp_path / "p.csv"
    skyledger("predict", *times, *flags)
    found = rows(tmp_path / "p.csv")
    now, later = (row for row in found if row["track_id"] == track["track_id"])
    assert len(found) == 2 * len(tracks) and -90 <= float(later["el_deg"]) <= 90
    assert [float(now[f"{axis}_km"]) for axis in "xyz"] == pytest.approx(track["position_km"], abs=1e-3)
    spreads = [sum(float(row[f"cov_{axis}{axis}_km2"]) for axis in "xyz") for row in (now, later)]
    assert spreads[1] > 2 * spreads[0]
    assert "there is no track" in skyledger("predict", *times, *flags, "--track", "nobody", status=2).stderr


@pytest.mark.parametrize(("status", "outcome"), [("validated", "seen, p="), ("deleted", "missed")])
def test_explain_tells_a_tracks_story(state, status, outcome):
    track_id = next(row["track_id"] for row in rows(state / "tracks.csv") if row["status"] == status)
    lines = skyledger("explain", track_id, "--state", state).stdout.splitlines()
    assert f"is {status}." in lines[0] and sum(outcome in line for line in lines[4:]) >= 2
    assert "there is no track" in skyledger("explain", "nobody", "--state", state, status=2).stderr
