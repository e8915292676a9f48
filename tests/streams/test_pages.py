"""Each page in Chromium, and the routes and the command behind them, on one run of `track`.

In its sky one object breaks up, one burns, and some are not in the catalog. One sensor's longitude has lost its sign.
"""

import json
import threading
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from browser import chromium
from helpers import EPOCH, rows, serving, settings_file, skyledger, until
from msgspec.structs import replace
from sgp4.api import Satrec

from skyledger.processors.breakup import fragmentation
from skyledger.scenarios.new_objects import after_burns
from skyledger.scenarios.sky import Sky, low_orbits
from skyledger.schemas import Sensor, SensorLimits, Settings, Sigma
from skyledger.schemas.formats.config import sensors_as_toml
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.schemas.settings import KafkaSettings, StoreSettings
from skyledger.streams.client import Publisher
from skyledger.streams.local_servers import free_port, local_redis

SETTINGS = Settings(kafka=KafkaSettings(prefix="pages"), store=StoreSettings(prefix="pages"))
HOSTILE = "</script><script>document.title='run'</script><b>bold"
SIGMA = Sigma(range_km=0.03, range_rate_km_s=0.001, az_deg=0.015, el_deg=0.015)
POLAR = Sensor("radar", 85.0, 20.0, 0.0, sigma=SIGMA, limits=SensorLimits(el_deg=(3.0, 90.0)))
WEST = replace(POLAR, latitude_deg=40.0, longitude_deg=-100.0)
KNOWN, PIECES, MINUTES = 56, 10, 190
PARENT, BURNER, LATE, LATE_S = "1", "2", "3", 2.0
END = EPOCH + timedelta(minutes=MINUTES - 1)


def simulated_frames(sky, rng):
    for minute in range(MINUTES):
        time = EPOCH + timedelta(minutes=minute)
        if minute == 60:
            sky = after_burns(sky, time, sky.states(time)[:, 3:] * 0.001 * (np.array(sky.ids) == BURNER)[:, None])
            sky = sky.with_pieces(PARENT, time, fragmentation.fragments(PIECES, rng).delta_v_km_s)
        yield sky.look("polar", POLAR, time)
        if minute % 3 == 0:
            yield replace(sky.look("west", WEST, time), coverage=None)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("pages"), np.random.default_rng(1)
    sets = low_orbits(KNOWN + 3, rng)
    sets[[0, 1, 2, -1], :6] = [[1.02e-3, 0.001, 1.6, node, 0.0, 0.5] for node in range(4)]  # each passes the pole twice
    ids = [str(k + 1) for k in range(KNOWN)] + list("abc")
    catalog = [replace(one, name=HOSTILE) for one in Sky(ids, sets, EPOCH, rng).catalog(error_km=0.05)[:KNOWN]]
    sets[ids.index(LATE), 5] -= LATE_S * sets[ids.index(LATE), 0]
    write_json_lines(catalog, folder / "catalog.jsonl")
    write_json_lines(simulated_frames(Sky(ids, sets, EPOCH, rng), rng), folder / "frames.jsonl")
    with (folder / "frames.jsonl").open("a") as file:
        file.write("{oops\n")
    (folder / "sensors.toml").write_text(sensors_as_toml({"polar": POLAR, "west": replace(WEST, longitude_deg=100.0)}))
    flags = f"--config={settings_file(SETTINGS, folder)}", "--sensors=sensors.toml", "--state=state"
    skyledger("track", "frames.jsonl", "--catalog=catalog.jsonl", "--out=.", *flags, cwd=folder)
    when = f"--from={END.isoformat()}", "--hours=2"
    skyledger("passes", "--sensor=polar", *when, "--out=passes.csv", *flags, cwd=folder)
    events = map(json.loads, (folder / "events.jsonl").read_text().splitlines())
    burners = [event["track_id"] for event in events if event["type"] == "maneuvered"]
    tables = {name: rows(folder / f"{name}.csv") for name in ("tracks", "passes")}
    return SimpleNamespace(folder=folder, burners=burners, **tables)


@pytest.fixture(scope="module")
def worker(run, tansu):
    with (
        local_redis(run.folder / "state", free_port()) as url,
        serving(tansu, url, run.folder / "sensors.toml", run.folder / "settings.toml") as served,
    ):
        yield served


@pytest.fixture(scope="module")
def one_browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("browser")) as browser:
        yield browser


@pytest.fixture
def browser(one_browser, worker):
    """Whatever a test opens must raise nothing, run no name as a script, and ask no other host."""
    one_browser.display()
    yield one_browser
    errors, one_browser.errors = one_browser.errors, []
    assert not errors and one_browser.value("document.title").startswith("Skyledger")
    assert not one_browser.value("[...document.querySelectorAll('b')].some(one => one.innerText.includes('bold'))")
    assert all(url.startswith((worker.url, "file:", "data:")) for url in one_browser.requests)


def table_under(browser, title):
    section = f"[...document.querySelectorAll('section')].find(one => one.firstChild.innerText.startsWith('{title}'))"
    head, *body = browser.value(
        f"[...{section}.querySelector('table').rows].map(r => [...r.cells].map(c => c.innerText))"
    )
    return [dict(zip((name.rstrip(" ▲▼") for name in head), row, strict=True)) for row in body]


def test_only_the_object_that_burned_is_said_to_have(run):
    assert run.burners == [BURNER]


def test_the_overview_keeps_a_breakup_a_burn_and_a_sick_sensor_in_sight(browser, worker, run):
    browser.open(worker.url)
    sensor, breakup, *burns = browser.texts(".notices li")
    assert "longitude_deg = -100" in sensor and breakup.startswith(f"Break-up of {PARENT} {HOSTILE} at")
    assert {line.split()[2] for line in burns} == {BURNER, *run.burners}
    assert {row["Sensor"]: row["Health"] for row in table_under(browser, "Sensors")} == {
        "polar": "sound",
        "west": "has a blunder",
    }


def test_the_globe_turns_and_a_track_on_it_can_be_hovered_over_and_opened(browser, worker):
    until(lambda: "live tracks at" in browser.open(worker.url))
    before = browser.painted(".globe canvas", "2467c4")
    browser.mouse("mousePressed", *before[0], button="left")
    browser.mouse("mouseMoved", before[0][0] + 80, before[0][1], button="left", buttons=1)
    browser.mouse("mouseReleased", before[0][0] + 80, before[0][1], button="left", clickCount=1)
    browser.settled()
    after = browser.painted(".globe canvas", "2467c4")
    assert after != before and len(after) > 60
    browser.mouse("mouseMoved", *after[0])
    track_id = until(lambda: browser.texts(".globe .tip:not([hidden])"))[0].split()[0]
    browser.click(*after[0])
    assert f"Track {track_id}" in browser.settled()


def test_the_catalog_pages_sorts_and_filters_and_its_address_can_be_shared(browser, worker, run):
    assert f"1 to 50 of {len(run.tracks)}" in browser.open(f"{worker.url}/#/catalog")
    browser.follow("Apogee")
    browser.follow("Apogee")
    listed = table_under(browser, "Catalog")
    browser.follow("Next")
    browser.open(browser.value("location.href"))
    listed += table_under(browser, "Catalog")
    highest_first = sorted(run.tracks, key=lambda track: -float(track["apogee_km"]))
    assert [row["Track"] for row in listed] == [track["track_id"] for track in highest_first]

    browser.value("document.forms[0].origin.value = 'spawned'; document.forms[0].requestSubmit()")
    browser.settled()
    assert {row["Track"] for row in table_under(browser, "Catalog")} == {
        track["track_id"] for track in run.tracks if track["parent_id"]
    }
    assert f"of {KNOWN}" in browser.open(f"{worker.url}/#/catalog?q=BOLD&regime=leo")
    assert "None." in browser.open(f"{worker.url}/#/catalog?regime=geo")


def test_events_are_filtered_by_type(browser, worker, run):
    browser.open(f"{worker.url}/#/events")
    assert len({row["Event"] for row in table_under(browser, "Events")}) > 3
    browser.follow("maneuvered")
    listed = [(row["Event"], row["Track"]) for row in table_under(browser, "Events")]
    assert listed == [("maneuvered", name) for name in reversed(run.burners)]


def test_a_tracks_page_has_its_orbit_residuals_passes_and_burn(browser, worker):
    assert f"Track {BURNER} {HOSTILE}" in browser.open(f"{worker.url}/#{BURNER}")  # as released links were
    facts = dict(zip(browser.texts("dt"), browser.texts("dd"), strict=True))
    assert float(facts["Inclination"][:-1]) == pytest.approx(np.degrees(1.6), abs=0.2)
    assert {
        "Last updated (epoch)",
        "Last burn, about",
        "Drag area over mass",
        "Radiation area over mass",
    } <= facts.keys()
    assert len(browser.texts(".chart:has(canvas)")) == 7  # ground track, uncertainty, four residuals, validity
    assert "polar" in {row["Sensor"] for row in table_under(browser, "Passes")}
    assert "m/s" in table_under(browser, "Burns")[0]["Detail"]


def test_a_tracks_forecast_and_downloads_agree_with_its_state(worker):
    state, forecast = (worker.get(f"/api/tracks/{LATE}{part}")[1] for part in ("", "/forecast"))
    assert forecast["unix_s"][0] == pytest.approx(END.timestamp(), abs=0.1)
    later = worker.get(f"/api/predictions?track_id={LATE}&at={END + timedelta(days=3):%Y-%m-%dT%H:%M:%SZ}")[1][0]
    assert np.linalg.norm(np.array(forecast["sigmas_km"])[:, -1]) == pytest.approx(
        np.trace(np.array(later["covariance_km_km_s"])[:3, :3]) ** 0.5, rel=0.01
    )
    assert max(latitude for _, latitude, _ in forecast["ground_track"]) == pytest.approx(180 - np.degrees(1.6), abs=0.5)
    satellite = Satrec.twoline2rv(*worker.get(f"/api/tracks/{LATE}/tle")[1].splitlines()[-2:])
    radius_km = np.linalg.norm(satellite.sgp4_tsince(0.0)[1])
    assert satellite.satnum == int(LATE) and radius_km == pytest.approx(np.linalg.norm(state["position_km"]), abs=0.5)
    first = next(line for line in worker.get(f"/api/tracks/{LATE}/oem")[1].splitlines() if line.startswith("2022"))
    assert list(map(float, first.split()[1:4])) == pytest.approx(state["position_km"], abs=1e-3)


def test_a_breakups_page_has_one_count_and_a_gabbard_diagram_that_leads_to_the_pieces(browser, worker, run):
    browser.open(worker.url)
    count = int(browser.texts(".notices li")[1].split()[-2])
    assert f"{count} pieces, from an event at 2022-01-22 0" in browser.follow("Break-up") and abs(count - PIECES) <= 1
    pieces = {one["track_id"] for one in run.tracks if one["parent_id"] and one["status"] in ("tentative", "validated")}
    assert {row["Track"] for row in table_under(browser, "Pieces")} == pieces and len(pieces) <= count
    highest = browser.painted(".chart canvas", "3b82d6")[0]
    browser.mouse("mouseMoved", *highest)
    browser.settled()
    browser.click(*highest)
    assert f"A piece of {PARENT}" in browser.settled()


def test_a_sensors_page_has_its_calibration_over_time_its_residuals_and_its_blunder(browser, worker):
    assert "Diagnosis" not in browser.open(f"{worker.url}/#/sensor/polar")
    assert len(browser.texts(".chart:has(canvas)")) == 10  # sensitivity, five biases, four residuals
    sensor = worker.get("/api/sensors/polar")[1]
    assert all(len(one["bias"]) > 3 and one["sigma"][-1] < one["sigma"][0] for one in sensor["history"])
    noise = {"az_arcsec": 54.0, "el_arcsec": 54.0, "range_m": 30.0, "range_rate_m_s": 1.0}
    for one in sensor["residuals"]:  # the filter takes up some noise, and adds how SGP4's sky differs from its own
        assert 0.7 < np.std(one["residual"]) / noise[one["quantity"]] < 1.3 and np.mean(one["outlier"]) < 0.01
    assert "Put longitude_deg = -100 in" in browser.open(f"{worker.url}/#/sensor/west")


def test_passes_are_the_same_from_the_command_over_http_and_on_the_page(browser, worker, run):
    assert list(run.passes[0])[:4] == ["track_id", "start", "end", "priority"]
    answered = worker.get(f"/api/passes?sensor_id=polar&hours=2&from={END:%Y-%m-%dT%H:%M:%SZ}")[1]
    assert [(one["track_id"], one["priority"], one["ra_deg"]) for one in answered] == [
        (one["track_id"], float(one["priority"]), float(one["ra_deg"])) for one in run.passes
    ]
    browser.open(f"{worker.url}/#/passes?sensor_id=polar&hours=2")
    listed = table_under(browser, "What")
    assert len(listed) == len(answered) and listed[0]["Why"] in ("new track", "suspected burn", "candidate")
    browser.value("document.forms[0].plan.value = '1'; document.forms[0].requestSubmit()")
    browser.settled()
    assert len(starts := [row["Start (UTC)"] for row in table_under(browser, "What")]) > 20 and starts == sorted(starts)


def test_the_report_opens_with_what_to_do_and_accounts_for_each_pass(browser, run):
    browser.open((run.folder / "report.html").as_uri())
    notices = "\n".join(browser.texts("section:first-child .notices li"))
    for words in (
        "longitude_deg = -100",
        "1 bad input was skipped",
        "broke up at",
        "new object",
        f" maneuvered: {run.burners[0]} ",
    ):
        assert words in notices
    late = next(row for row in table_under(browser, "Passes") if row["Object"] == f"{LATE} {HOSTILE}")
    assert late["Along its orbit"].endswith(" s late") and float(late["Probability"]) > 0.99
    assert float(late["Along its orbit"].split()[0]) == pytest.approx(LATE_S, abs=0.1)
    assert float(late["Off its path"].split()[0]) < 2.5  # three sigma of an angle, at the horizon
    assert "Its sensor does not fit the catalog." in {row["Why"] for row in table_under(browser, "Left uncorrelated")}
    assert len(browser.texts("#residuals .chart:has(canvas)")) == 4


@pytest.mark.parametrize(
    "page", ["", "catalog", "events", "passes?sensor_id=polar", "track/2", "breakup/1", "sensor/polar", "report"]
)
def test_each_page_fits_a_phone_and_goes_dark(browser, worker, run, page):
    browser.display(360, "dark")
    browser.open((run.folder / "report.html").as_uri() if page == "report" else f"{worker.url}/#/{page}")
    assert browser.value("document.documentElement.scrollWidth") <= 360 and not browser.texts(".error")
    assert browser.value("getComputedStyle(document.body).backgroundColor") == "rgb(14, 18, 24)"


def test_a_log_axis_is_drawn_over_any_range(browser, worker):
    browser.open(f"{worker.url}/#/nowhere")
    for values in ([0.0171, 3.2], [0.0, 1e9], [5.0, 5.0]):
        series = json.dumps([{"x": [1, 2], "y": values, "shade": "#000"}])
        browser.value(f"document.body.append(chart({series}, {{}}, {{log: true}}))")
    assert "There is no such page" in browser.settled() and len(browser.texts(".chart:has(canvas)")) == 3


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("tracks?sort=colour", 400, "sort cannot be 'colour'"),
        ("tracks/999/forecast", 404, "no track 999"),
        ("sensors/east", 404, "east is not in the sensors file"),
        ("passes", 400, "one of: polar, west"),
        ("passes?sensor_id=polar&from=tonight", 400, "from cannot be 'tonight'"),
        ("passes?sensor_id=polar&hours=1e9", 400, "up to 240"),
        ("passes?sensor_id=polar&dwell_s=0", 400, "dwell_s cannot be 0"),
    ],
)
def test_a_bad_request_is_told_its_fault(worker, path, status, words):
    answered, body = worker.get(f"/api/{path}")
    assert answered == status and words in body["error"]


def test_frames_are_tracked_while_a_long_read_is_under_way(worker, tansu):
    """It comes last, since the read goes on until the worker is stopped."""
    before = worker.get("/api/status")[1]["frames"]
    reading = threading.Thread(target=worker.get, args=["/api/passes?sensor_id=polar&hours=240&plan=1&dwell_s=5"])
    reading.start()
    sky = Sky(["1"], low_orbits(1, rng := np.random.default_rng(0)), EPOCH, rng)
    with Publisher(tansu, SETTINGS.kafka) as publisher:
        publisher.publish([replace(sky.look("polar", POLAR, END + timedelta(minutes=1)), coverage=None)])
    until(lambda: worker.get("/api/status")[1]["frames"] == before + 1)
    assert reading.is_alive()
