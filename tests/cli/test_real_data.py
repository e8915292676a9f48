"""The part of `make accuracy` that is quick: real catalogs, sightings and orbits, with default settings."""

import gzip

import numpy as np
import pytest
from helpers import rows

from benchmarks.accuracy import figures_of


def test_amateur_sightings(data, tmp_path):
    score = figures_of("amateur-2010", data.parent, tmp_path)
    assert score["precision"] >= 0.99 and score["recall"] >= 0.98


def test_a_real_orbit_is_predicted_better_than_by_its_public_element_sets(data, tmp_path):
    score = figures_of("sentinel-2018", data.parent, tmp_path)
    assert score["low_0d_km"] < 0.06 and score["low_1d_km"] < 0.15 and score["low_3d_km"] < 0.35
    assert score["inside_99"] >= 0.99 and score["median_chi2"] > 1 and score["exported_tle_3d_km"] < 0.7


def test_real_laser_ranges_are_predicted_a_pass_ahead(data, tmp_path):
    assert figures_of("laser-2018", data.parent, tmp_path)["next_pass_range_m"] < 1.5


def test_objects_that_were_only_deployed_together_keep_their_own_orbits(data, tmp_path):
    score = figures_of("doppler-2019", data.parent, tmp_path)
    assert score["distinct_orbits"] == 6 and score["sure_curves_against_the_label"] <= 1


def test_real_streaks_are_named_and_their_cameras_clock_is_measured(data, tmp_path):
    score = figures_of("images/edinburgh", data.parent, tmp_path)
    assert score["right"] >= 22 and score["clock_s"] == pytest.approx(-3.05, abs=0.15)


@pytest.fixture(scope="module")
def survey(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("survey")
    return figures_of("survey-2022-integrated", data.parent, out), out


def test_the_survey(survey):
    score, _ = survey
    assert score["precision"] >= 0.997 and score["recall"] >= 0.99
    assert score["ghosts_deleted"] >= 0.97 and score["wrongly_deleted"] <= 0.005
    assert score["new_catalogued"] >= 0.93 and score["false_new"] <= 0.04 and not score["false_breakups"]


def test_the_surveys_probabilities_are_calibrated(survey, data):
    with gzip.open(data / "survey-2022-integrated/truth-observations.csv.gz", "rt") as file:
        truth = dict(line.strip().split(",")[:2] for line in file)
    unsure = [
        row
        for row in rows(survey[1] / "associations.csv")
        if row["track_id"].isdigit() and 0.6 <= float(row["probability"]) <= 0.9
    ]
    stated = np.mean([float(row["probability"]) for row in unsure])
    right = np.mean([truth[row["observation_id"]] == row["track_id"] for row in unsure])
    print(f"{len(unsure)} associations: {stated:.3f} stated, {right:.3f} right")
    assert len(unsure) > 100 and abs(stated - right) < 0.1
