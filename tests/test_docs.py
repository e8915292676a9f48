"""The docs' examples run, and their schemas and settings are today's."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import msgspec
import pytest
from helpers import SmallWorld

from skyledger.processors.tracker import Tracker
from skyledger.schemas import Sensor, Settings
from skyledger.schemas.json_schema import write_json_schemas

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


def test_the_tutorial_runs_as_written(tmp_path):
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
    if case in ("scale", "survey", "workers"):
        request.getfixturevalue("data")
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", case, "--quick"], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert done.stdout.startswith(f"{case}: ")


def test_the_client_loads_neither_numba_nor_faust():
    script = "import sys, skyledger.streams.client; print({'numba', 'faust', 'numpy'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )
