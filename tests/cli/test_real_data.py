"""`track` with default settings on real catalogs and sightings, scored by the data's own tool."""

import gzip
import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import rows, skyledger


def scored(folder, observations, out):
    skyledger(
        "track",
        folder / observations,
        "--catalog",
        folder / "catalog.tle.gz",
        "--sensors",
        folder / "sensors.toml",
        "--out",
        out,
    )
    scorer = folder.parents[1] / "tools" / "score.py"
    return json.loads(subprocess.run([sys.executable, scorer, folder, out], capture_output=True, check=True).stdout)


def test_amateur_sightings(data, tmp_path):
    score = scored(data / "amateur-2010", "observations.iod", tmp_path)
    assert score["precision"] >= 0.97 and score["recall"] >= 0.92


@pytest.fixture(scope="module")
def survey(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("survey")
    return scored(data / "survey-2022", "frames.jsonl.gz", out), out


def test_the_survey(survey):
    score, _ = survey
    assert score["precision"] >= 0.995 and score["recall"] >= 0.98
    assert score["ghosts_deleted"] >= 0.97 and score["wrongly_deleted"] <= 0.01
    assert score["new_catalogued"] >= 0.75 and score["false_new"] <= 0.05


def test_the_surveys_probabilities_are_calibrated(survey, data):
    with gzip.open(data / "survey-2022/truth-observations.csv.gz", "rt") as file:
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
