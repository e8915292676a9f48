"""What an operator sees: the demo in a browser, the token, and a real Prometheus."""

import base64
import json
import re
import subprocess
import urllib.parse
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path

import pytest
from browser import chromium
from helpers import COMMAND, Served, SmallWorld, serving, settings_file, skyledger, tool, until

from skyledger.schemas import Settings
from skyledger.schemas.settings import KafkaSettings, StoreSettings
from skyledger.streams.client import Publisher, Subscription
from skyledger.streams.local_servers import child_process, free_port

DEPLOY = Path(__file__).parents[2] / "deploy"
SETTINGS = Settings(kafka=KafkaSettings(prefix="operations"), store=StoreSettings(prefix="operations"))


@pytest.fixture(scope="module")
def worker(tmp_path_factory, tansu, redis_url):
    world = SmallWorld(folder := tmp_path_factory.mktemp("operations"), scans=30)
    with (
        serving(tansu, redis_url, world.sensors_file, settings_file(SETTINGS, folder)) as served,
        Publisher(tansu, SETTINGS.kafka) as publisher,
    ):
        publisher.publish(world.catalog)
        until(lambda: served.get("/api/status")[1]["commands"] == len(world.catalog))
        publisher.publish(world.frames)
        until(lambda: served.settled(len(world.frames)))
        served.world = world
        yield served


def test_the_demo_tracks_its_sky_shows_it_in_a_browser_and_cleans_up(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    demo, log = Served(port := free_port()), tmp_path / "log"
    with ExitStack() as stack:
        with monkeypatch.context() as patch:
            patch.setenv("TMPDIR", str(scratch))
            command = [*COMMAND, "demo", "--http", f"127.0.0.1:{port}"]
            stack.enter_context(child_process(command, log, lambda: " imaged " in log.read_text()))
        imaged = log.read_text().partition(" imaged ")[2].split()[0]
        browser = stack.enter_context(chromium(tmp_path / "browser"))
        assert "live tracks at" in browser.open(demo.url)
        assert "Latest images" in browser.open(f"{demo.url}/#/track/{imaged}")
        assert len(browser.painted("figure canvas", "ffb347")) > 100 and not browser.errors  # the streak's outline
    right, _, total = log.read_text().partition("associations that are right")[2].replace(",", "").split()[:3]
    assert int(right) >= 0.99 * int(total) > 100
    assert not list(scratch.iterdir())


def test_a_subscriber_mirrors_the_catalog(worker, tansu):
    expected = {
        track["track_id"]: track["version"]
        for track in worker.get("/api/tracks")[1]
        if track["status"] in ("tentative", "validated")
    }
    with Subscription(tansu, "catalog", settings=SETTINGS.kafka) as subscription:

        def mirrored():
            subscription.poll(0.2)
            return {name: track.version for name, track in subscription.tracks.items()} == expected

        assert until(mirrored, 30)


def test_prometheus_scrapes_every_metric_that_the_rules_and_grafana_name(worker, tmp_path):
    target = worker.url.removeprefix("http://")
    scrape = {"job_name": "skyledger", "scrape_interval": "1s", "static_configs": [{"targets": [target]}]}
    (tmp_path / "config.yml").write_text(json.dumps({"scrape_configs": [scrape]}))
    prometheus = Served(port := free_port())
    flags = (
        f"--config.file={tmp_path / 'config.yml'}",
        f"--storage.tsdb.path={tmp_path}",
        f"--web.listen-address=127.0.0.1:{port}",
    )
    with child_process([tool("prometheus"), *flags], tmp_path / "log", lambda: prometheus.get("/-/ready")[0] == 200):
        until(lambda: prometheus.get("/api/v1/query?query=skyledger_tracks")[1]["data"]["result"])
        scraped = set(prometheus.get("/api/v1/label/__name__/values")[1]["data"])
        for panel in json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]:
            assert prometheus.get(f"/api/v1/query?query={urllib.parse.quote(panel['targets'][0]['expr'])}")[0] == 200
    named = set(
        re.findall(
            r"skyledger_\w+",
            (DEPLOY / "prometheus/rules.yml").read_text() + (DEPLOY / "grafana/dashboard.json").read_text(),
        )
    )
    assert len(named) > 8 and named <= scraped


@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules rules-test.yml"])
def test_promtool_passes_the_rules(arguments):
    done = subprocess.run(
        [tool("promtool"), *arguments.split()], cwd=DEPLOY / "prometheus", capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_http_beyond_loopback_needs_a_token_which_is_then_asked_for(
    worker, tansu, redis_url, settings, tmp_path, monkeypatch
):
    flags = "--broker", tansu, "--redis", redis_url, "--sensors", worker.world.sensors_file
    assert "SKYLEDGER_HTTP_TOKEN" in skyledger("serve", *flags, "--http", "0.0.0.0:1", status=2).stderr
    monkeypatch.setenv("SKYLEDGER_HTTP_TOKEN", "sesame")
    with serving(tansu, redis_url, worker.world.sensors_file, settings_file(settings, tmp_path)) as guarded:
        offers = (
            "",
            "Bearer wrong",
            "Basic ???",
            "Bearer sesame",
            "Basic " + base64.b64encode(b"anyone:sesame").decode(),
        )
        assert [guarded.get("/api/status", Authorization=offer)[0] for offer in offers] == [401, 401, 401, 200, 200]
    assert "sesame" not in guarded.log.read_text()


def test_the_manifests_tag_the_image_restart_and_have_room_for_the_largest_image():
    compose, manifest = ((DEPLOY / name).read_text() for name in ("compose.yaml", "kubernetes/worker.yaml"))
    assert all(f"image: skyledger:{version('skyledger')}\n" in text for text in (compose, manifest))
    assert compose.count("restart: unless-stopped") == compose.count("image: ")
    limit_gib = int(re.search(r"limits: {memory: (\d+)Gi}", manifest)[1])
    assert limit_gib * 2**30 > 50e6 * Settings().images.max_megapixels + 1e9


def test_the_runbook_names_every_alert():
    alerts = re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/rules.yml").read_text())
    assert [name for name in alerts if f"`{name}`" not in (DEPLOY.parent / "docs/operations.md").read_text()] == []
