"""The commands that need no broker, run as a user would."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pytest
from helpers import SmallWorld, rows, skyledger

from skyledger.schemas.formats.tables import write_json_lines

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return SmallWorld(tmp_path_factory.mktemp("world"))


def track(world, out, *more, frames=None, **options):
    flags = "--catalog", world.catalog_file, "--sensors", world.sensors_file, "--out", out
    return skyledger("track", frames or world.frames_file, *flags, *more, **options)


@pytest.fixture(scope="module")
def tracked(world, tmp_path_factory):
    track(world, out := tmp_path_factory.mktemp("out"))
    return out


def test_track_writes_the_contracts_files(world, tracked):
    associations, tracks = rows(tracked / "associations.csv"), rows(tracked / "tracks.csv")
    assert list(associations[0])[:3] == ["observation_id", "track_id", "probability"]
    assert list(tracks[0])[:4] == ["track_id", "status", "probability_valid", "parent_id"]
    given = {row["observation_id"]: row["track_id"] or "clutter" for row in associations}
    assert given.keys() == world.demo.sky.truth.keys()
    known = {item for item in world.demo.sky.truth.items() if not item[1].startswith("unknown")}
    assert len(known - given.items()) < 0.01 * len(given)
    events = [json.loads(line) for line in (tracked / "events.jsonl").read_text().splitlines()]
    changes = [event for event in events if event["type"] not in ("created", "maneuvered")]
    assert {event["track_id"]: event["type"] for event in changes} == {
        row["track_id"]: row["status"] for row in tracks if row["status"] != "tentative"
    }
    assert f"<b>{len(given):,}</b>observations" in (tracked / "report.html").read_text()


def test_a_later_run_carries_on_from_the_state_and_exports_it(world, tracked, tmp_path):
    write_json_lines(world.frames[:70], tmp_path / "first.jsonl")
    track(world, tmp_path / "a", "--state", tmp_path / "state", frames=tmp_path / "first.jsonl")
    assert "70 frames had been tracked before" in track(world, tmp_path / "b", "--state", tmp_path / "state").stderr
    skyledger("export", "--state", tmp_path / "state", "--format", "csv", "--out", tmp_path / "export.csv")
    assert rows(tmp_path / "export.csv") == rows(tmp_path / "b/tracks.csv") == rows(tracked / "tracks.csv")
    lines = skyledger("export", "--state", tmp_path / "state", "--format", "jsonl", "--out", "-").stdout.splitlines()
    assert [json.loads(line)["track_id"] for line in lines] == [row["track_id"] for row in rows(tracked / "tracks.csv")]


def test_bad_lines_are_named_and_counted_and_the_rest_is_tracked(world, tracked, tmp_path):
    lines = world.frames_file.read_text().splitlines()
    lines[3:3] = ["{oops", lines[0].replace('"sensor_id":"north"', '"sensor_id":"east"')]
    (tmp_path / "frames.jsonl").write_text("\n".join(lines))
    said = track(world, tmp_path, frames=tmp_path / "frames.jsonl").stderr
    assert "frames.jsonl, line 4: not valid JSON" in said and "line 5: sensor east is not in the sensors file" in said
    assert len(rows(tmp_path / "rejects.csv")) == 2
    assert rows(tmp_path / "tracks.csv") == rows(tracked / "tracks.csv")


def test_names_stay_text_in_tables_and_pages(world, tmp_path):
    entries = [json.loads(line) for line in world.catalog_file.read_text().splitlines()]
    (tmp_path / "named").write_text("\n".join(json.dumps({**entry, "name": "=cmd()<script>"}) for entry in entries))
    skyledger(
        "track", world.frames_file, "--catalog", tmp_path / "named", "--sensors", world.sensors_file, "--out", tmp_path
    )
    assert rows(tmp_path / "tracks.csv")[0]["name"] == "'=cmd()<script>"
    assert "=cmd()&lt;script&gt;" in (page := (tmp_path / "report.html").read_text()) and "()<script>" not in page


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("track missing.jsonl --sensors sensors.toml --out out", 2, "missing.jsonl: no such file"),
        ("track frames.jsonl --sensors frames.jsonl --out out", 2, "not valid TOML"),
        ("track sensors.toml --sensors sensors.toml --out out", 2, "not recognised"),
        ("track frames.jsonl --sensors sensors.toml --out frames.jsonl", 2, "cannot make the folder"),
        ("track frames.jsonl --out out", 2, "--sensors"),
        ("export --state nowhere --format csv --out x.csv", 2, "holds no catalog"),
        ("export --format csv --out x.csv", 2, "--redis URL or --state DIR"),
        ("load catalog.jsonl --redis localhost", 2, "redis://HOST:PORT"),
        ("load catalog.jsonl --redis unix:///nowhere/redis", 1, "cannot reach Redis"),
        ("events --broker nowhere", 2, "HOST:PORT"),
    ],
)
def test_a_mistake_gets_one_clear_line(world, arguments, status, words):
    said = skyledger(*arguments.split(), status=status, cwd=world.frames_file.parent).stderr
    assert words in said and len(said.splitlines()) == 1


def test_flags_come_from_the_environment(world, tracked, tmp_path):
    preset = {
        "SKYLEDGER_SENSORS": world.sensors_file,
        "SKYLEDGER_CATALOG": world.catalog_file,
        "SKYLEDGER_OUT": tmp_path,
    }
    skyledger("track", world.frames_file, env=os.environ | preset)
    assert rows(tmp_path / "tracks.csv") == rows(tracked / "tracks.csv")


def test_help_does_not_wait_for_the_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "skyledger.cli.main", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reproduce" in done.stdout and "numpy" not in done.stderr


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    folders = ["cli", "streams", "scenarios", "processors", "schemas"]
    for name in [*folders, "pyproject.toml", "README.md"]:
        copy = shutil.copytree if name in folders else shutil.copy
        copy(ROOT / name, tmp_path / name)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, capture_output=True, check=True
    )
    packed = zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))).namelist()
    sources = [path for name in folders for path in (ROOT / name).rglob("*.*") if path.suffix != ".pyc"]
    assert {f"skyledger/{path.relative_to(ROOT)}" for path in sources} == {n for n in packed if "dist-info" not in n}


def test_a_pass_that_has_grown_counts_each_sighting_once_and_a_rerun_keeps_the_results(world, tmp_path):
    sky = world.demo.sky
    own = [
        (frame, item) for frame in world.frames[:30:3] for item in frame.observations if sky.truth[item.id].isdigit()
    ]
    name = Counter(sky.truth[item.id] for _, item in own).most_common(1)[0][0]
    lines = [f"{f.time},north,a,{x.az_deg},{x.el_deg},{x.range_km}\n" for f, x in own if sky.truth[x.id] == name]
    for count in (2, 3, 3):
        (path := tmp_path / "pass.csv").write_text("time,sensor,tag,az,el,range_km\n" + "".join(lines[:count]))
        track(world, tmp_path, "--state", tmp_path / "state", frames=path)
    assert {row["track_id"]: row["detections"] for row in rows(tmp_path / "tracks.csv")}[name] == "3"
    assert [row["observation_id"] for row in rows(tmp_path / "associations.csv")] == ["pass.csv:4"]


def test_input_that_is_all_refused_exits_2(world, tmp_path):
    (tmp_path / "late.jsonl").write_text(world.frames_file.read_text().splitlines()[0].replace('"2025-', '"2035-'))
    assert "max_lead_days" in track(world, tmp_path, frames=tmp_path / "late.jsonl", status=2).stderr


def test_a_flag_beats_a_variable(tmp_path):
    said = skyledger(
        "explain", "1", "--redis", "unix:///nowhere", status=1, env=os.environ | {"SKYLEDGER_STATE": tmp_path}
    )
    assert "cannot reach Redis" in said.stderr
