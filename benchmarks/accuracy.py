"""`make accuracy`: every shared data set through the commands, with default settings, scored in one table."""

import argparse
import csv
import gzip
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import numpy as np
from sgp4.api import Satrec

from skyledger.processors.astro.earth import teme_to_gcrf
from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.tracker import Tracker
from skyledger.schemas import CatalogEntry
from skyledger.schemas.formats.config import read_sensors
from skyledger.schemas.formats.files import read_catalogs, read_observations
from skyledger.streams.warm_up import warm_up

from .stack import skyledger

Figures = dict[str, float | None]
Scoring = Callable[[Path, Path], Figures]  # of a data set's folder, with a folder to write in


def tracked(data: Path, out: Path) -> Figures:
    inputs = [*data.glob("frames.*"), *data.glob("observations.*"), *data.glob("*.fits.gz")]
    skyledger(
        "track", *inputs, "--catalog", next(data.glob("catalog.*")), "--sensors", data / "sensors.toml", "--out", out
    )
    return {}


def associations(data: Path, out: Path) -> Figures:
    return _tool("score.py", data, out)


def forecasts(data: Path, out: Path) -> Figures:
    return _tool("forecast.py", data, out)


def duplicates(data: Path, out: Path) -> Figures:
    """For a set whose objects are all catalogued."""
    new = [row for row in _rows(out / "tracks.csv") if not row["track_id"].isdecimal()]
    return {"validated_duplicates": sum(row["status"] == "validated" for row in new)}


def radar_biases(data: Path, out: Path) -> Figures:
    """The worst error of any radar's estimate."""
    truth = {name: one["bias"] for name, one in json.loads((data / "truth-sensors.json").read_text()).items()}
    radars = [row for row in _rows(out / "sensors.csv") if "range_km" in truth[row["sensor_id"]]]

    def worst(*quantities: str) -> float:
        own = (row for row in radars if row["quantity"] in quantities)
        return max(abs(float(row["bias"]) - truth[row["sensor_id"]][row["quantity"]]) for row in own)

    return {
        "range_bias_error_m": 1e3 * worst("range_km"),
        "angle_bias_error_deg": worst("az_deg", "el_deg"),
        "clock_error_ms": 1e3 * worst("time_s"),
    }


def exported_tle(data: Path, out: Path) -> Figures:
    """Through the sgp4 package, against the true positions three days after the last observations."""
    skyledger("export", "--state", out / "state", "--format", "tle", "--out", out / "fitted.tle")
    satellite = Satrec.twoline2rv(*(out / "fitted.tle").read_text().splitlines()[1:3])
    truth = _rows(data / "truth-states.csv.gz")
    as_of, errors_km = datetime.fromisoformat(max(row["as_of"] for row in truth)), []
    for row in truth:
        if ((time := datetime.fromisoformat(row["time"])) - as_of).days == 3:
            teme_km = satellite.sgp4(2440587.5, time.timestamp() / 86400)[1]
            gcrf_km = teme_to_gcrf(np.array([to_seconds(time)]))[0] @ teme_km
            errors_km.append(float(np.linalg.norm(gcrf_km - [float(row[f"{axis}_km"]) for axis in "xyz"])))
    return {"exported_tle_3d_km": statistics.median(errors_km)}


def next_pass_ranges(data: Path, out: Path) -> Figures:
    """Each pass's ranges, less what was predicted before any of them was taken in."""
    tracker = Tracker(sensors := read_sensors(data / "sensors.toml"))
    entries = read_catalogs([data / "catalog.tle.gz"]).items
    tracker.load([entry for _, entry in entries if isinstance(entry, CatalogEntry)])
    frames, errors_m = [one for _, one in read_observations([data / "observations.csv.gz"], sensors).items], []
    for frame in sorted(frames, key=lambda frame: frame.time):
        for seen in frame.observations:
            (predicted, *_) = tracker.predict(seen.time or frame.time, sensor_id=frame.sensor_id)
            assert predicted.pointing and seen.range_km
            errors_m.append(1e3 * abs(seen.range_km - predicted.pointing.range_km))
        tracker.observe(frame)
    return {"next_pass_range_m": statistics.median(errors_m)}


def doppler_labels(data: Path, out: Path) -> Figures:
    label = {row["line"]: row["object_id"] for row in _rows(data / "truth-observations.csv.gz")}
    tag = {str(line): row["tag"] for line, row in enumerate(_rows(data / "observations.csv.gz"), 2)}
    sure = [row for row in _rows(out / "associations.csv") if row["track_id"] and float(row["probability"]) > 0.95]
    lines = {row["observation_id"].rpartition(":")[2]: row["track_id"] for row in sure}
    orbits = {(row["x_km"], row["y_km"]) for row in _rows(out / "tracks.csv")}
    against = {tag[line] for line, track_id in lines.items() if track_id != label[line]}
    return {"distinct_orbits": len(orbits), "sure_curves_against_the_label": len(against)}


def image_labels(data: Path, out: Path) -> Figures:
    given = {(row["image"], row["track_id"]) for row in _rows(out / "detections.csv")}
    truth = [(row["image"], row["object_id"]) for row in _rows(data / "truth-images.csv") if row["object_id"]]
    clock_s = next(float(row["bias"]) for row in _rows(out / "sensors.csv") if row["quantity"] == "time_s")
    return {"labelled": len(truth), "right": len(given.intersection(truth)), "clock_s": clock_s}


SETS: dict[str, tuple[Scoring, ...]] = {
    "week-2024": (forecasts, associations, radar_biases),
    "survey-2022-integrated": (tracked, associations),
    "survey-2022": (tracked, associations),
    "spawns-2022": (tracked, associations),
    "breakup-2022": (tracked, associations),
    "gnss-2019": (forecasts, duplicates),
    "sentinel-2018": (forecasts, exported_tle),
    "swarm-2019": (forecasts,),
    "laser-2018": (next_pass_ranges,),
    "amateur-2010": (tracked, associations),
    "amateur-2010-late": (tracked, associations),
    "doppler-2019": (tracked, doppler_labels),
    "images/edinburgh": (tracked, image_labels),
}


def figures_of(name: str, shared: Path, out: Path) -> Figures:
    out.mkdir(parents=True, exist_ok=True)
    steps = (step(shared / "data" / name, out) for step in SETS[name])
    return {key: value for figures in steps for key, value in figures.items() if value is not None}


def _tool(script: str, data: Path, out: Path) -> Figures:
    command = [sys.executable, str(data.parents[1] / "tools" / script), str(data), str(out)]
    environment = os.environ | {"SKYLEDGER": str(Path(sys.executable).with_name("skyledger"))}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    assert not done.returncode, done.stderr
    return dict(json.loads(done.stdout))


def _rows(path: Path) -> list[dict[str, str]]:
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _table(names: list[str], shared: Path, out: Path, jobs: int) -> Iterator[str]:
    yield "| Set | Figures |\n| --- | --- |"
    with ThreadPoolExecutor(jobs) as pool:
        for name, found in zip(names, pool.map(lambda one: figures_of(one, shared, out / one), names), strict=True):
            yield f"| `{name}` | {', '.join(f'{key} {round(value or 0, 4)}' for key, value in found.items())} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="make accuracy", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SET", help=", ".join(SETS))
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="the folder with data/ and tools/")
    parser.add_argument("--out", type=Path, help="keep each set's files in this folder")
    parser.add_argument("--jobs", type=int, default=2, help="sets at once")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - SETS.keys():
        parser.error(f"there is no set {min(unknown)}")
    warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        names, out = arguments.names or list(SETS), arguments.out or Path(scratch)
        for line in _table(names, arguments.shared.resolve(), out, arguments.jobs):
            print(line, flush=True)


if __name__ == "__main__":
    main()
