"""`export` and `explain`, read back by sgp4, by ccsds-ndm-py and by Skyledger itself."""

import json
from datetime import timedelta

import ccsds_ndm
import numpy as np
import pytest
from helpers import EPOCH, SmallWorld, rows, skyledger
from sgp4 import omm
from sgp4.api import Satrec, jday
from sgp4.io import verify_checksum

from skyledger.processors.astro.earth import teme_to_gcrf
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.catalog.predictions import element_sets, ephemeris
from skyledger.processors.tracker import Tracker
from skyledger.schemas import CatalogEntry, StateVector
from skyledger.schemas.formats.files import read_catalogs
from skyledger.schemas.formats.orbit_writers import tle_lines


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


@pytest.mark.parametrize(("status", "outcome"), [("validated", "seen, p="), ("deleted", "missed")])
def test_explain_tells_a_tracks_story(state, status, outcome):
    track_id = next(row["track_id"] for row in rows(state / "tracks.csv") if row["status"] == status)
    lines = skyledger("explain", track_id, "--state", state).stdout.splitlines()
    assert f"is {status}." in lines[0] and sum(outcome in line for line in lines[4:]) >= 2
    assert "there is no track" in skyledger("explain", "nobody", "--state", state, status=2).stderr
