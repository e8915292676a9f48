"""The docs' examples run, and their schemas and settings are today's."""

import json
import math
import os
import re
import subprocess
import sys
from datetime import datetime
from functools import partial
from pathlib import Path

import jsonschema
import msgspec
import numpy as np
import pytest
from helpers import SmallWorld, rows

from skyledger.processors.tracker import Tracker
from skyledger.scenarios.tutorial_night import TELESCOPE, true_states
from skyledger.schemas import Pass, Sensor, Settings
from skyledger.schemas.json_schema import write_json_schemas
from skyledger.streams.web import routes, sensor_routes, track_routes

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def test_the_json_schemas_are_current_and_hold_real_messages(tmp_path):
    write_json_schemas(tmp_path)
    schemas = {path.stem: path.read_text() for path in (DOCS / "schemas").iterdir()}
    assert schemas == {path.stem: path.read_text() for path in tmp_path.iterdir()}, "run `make schemas`"
    world = SmallWorld(scans=3)
    tracker = Tracker(world.sensors)
    tracker.load(world.catalog)
    outcomes = [tracker.observe(frame) for frame in world.frames]
    event = next(event for outcome in outcomes for event in outcome.events)
    messages = {"frame": world.frames[0], "command": world.catalog[0], "event": event, "track": tracker.states()[0]}
    for name, message in {**messages, "frame-result": outcomes[-1].result()}.items():
        jsonschema.validate(json.loads(msgspec.json.encode(message)), json.loads(schemas[name]))


def test_the_tutorial_runs_as_written_and_its_plan_points_at_the_new_object(tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = ""
    for name, language, text in re.findall(
        r"(?s)(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", (DOCS / "tutorial.md").read_text()
    ):
        if name:
            (tmp_path / name).write_text(text)
        elif language == "text":
            assert all(line.strip() in printed for line in text.splitlines()), printed
        elif "--broker" not in text and "Subscription" not in text:
            command = ["bash", "-ec", text] if language == "sh" else [sys.executable, "-c", text]
            printed = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
            ).stdout
    assert (
        "1 new object was found" in (report := (tmp_path / "out/report.html").read_text()) and "000000.fits" in report
    )
    for look in (row for row in rows(tmp_path / "plan.csv") if row["track_id"] != "90001"):
        true_deg = np.degrees(TELESCOPE.measurement(partial(true_states, "new"), datetime.fromisoformat(look["time"])))
        off_deg = math.dist(true_deg[:2] % 360, [float(look["ra_deg"]) % 360, float(look["dec_deg"]) % 360])
        assert off_deg < min(float(look["search_radius_deg"]), 0.5)


def test_every_route_and_every_column_of_a_pass_is_documented():
    page = (DOCS / "streams.md").read_text()
    paths = [route.path for table in (routes._routes, track_routes.routes, sensor_routes.routes) for route in table]
    words = {word for path in paths for word in re.findall(r"[/:|](\w+)", path)}
    assert [word for word in words if not re.search(rf"`[^` ]*/{word}\b", page)] == []
    assert [name for name in Pass.__struct_fields__ if f"`{name}`" not in (DOCS / "passes.md").read_text()] == []


def test_every_setting_is_documented():
    page, sections = (DOCS / "settings.md").read_text(), msgspec.to_builtins(Settings())
    names = [f"{section}.{key}" for section, keys in sections.items() for key in keys] + list(Sensor.__struct_fields__)
    assert [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [
        link for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()) if not (page.parent / link).exists()
    ] == []


@pytest.mark.parametrize(
    "case",
    [
        "association",
        "latency",
        "new-objects",
        "planar",
        "propagation",
        "scale",
        "spawning",
        "survey",
        "tasking",
        "workers",
    ],
)
def test_the_benchmarks_run(case, request):
    small = [f"--data={request.getfixturevalue('data')}/breakup-2022"] if case in ("scale", "survey", "workers") else []
    command = [sys.executable, "-m", "benchmarks", case, "--quick", *small]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert done.stdout.startswith(f"{case}: ")


def test_the_client_loads_neither_numba_nor_faust():
    script = "import sys, skyledger.streams.client; print({'numba', 'faust', 'numpy'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )
