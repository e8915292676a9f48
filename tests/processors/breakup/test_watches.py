"""Break-ups and deployments through the tracker, on simulated skies and on the shared break-up."""

import json
import subprocess
import sys
from collections import Counter, defaultdict
from datetime import datetime, timedelta

import numpy as np
import pytest
from helpers import EPOCH, rows, skyledger
from msgspec.structs import replace

from skyledger.processors.breakup import following, fragmentation
from skyledger.processors.breakup.watch import WatchTable
from skyledger.processors.tracker import Tracker
from skyledger.scenarios.rutten import TELESCOPE, cluster_sky, cone_about
from skyledger.scenarios.sky import PIECE, Sky, low_orbits
from skyledger.schemas import InputError, Observation, Sensor, SensorLimits, Settings, Sigma, SpawnAlert
from skyledger.schemas.formats.config import sensors_as_toml
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.schemas.revisions import revise
from skyledger.schemas.settings import SpawningSettings

SIGMA = Sigma(range_km=0.03, range_rate_km_s=0.001, az_deg=0.015, el_deg=0.015)
LIMITS = SensorLimits(el_deg=(3.0, 90.0), range_km=(0.0, 3500.0))
SENSORS = {"pole": Sensor("radar", 85.0, 0.0, 0.0, false_alarms_per_frame=3.0, sigma=SIGMA, limits=LIMITS)}


def at(minutes):
    return EPOCH + timedelta(minutes=minutes)


def story(releases, minutes, blind=(0, 0), seed=0):
    """Track 1 is over the pole at minute 25, and every 100 after. `releases` gives kicks and a parent, by minute."""
    sets = low_orbits(6, rng := np.random.default_rng(seed))
    sets[0, :6] = [2 * np.pi / 6000, 0.002, np.radians(92), 1.0, 0.0, 0.0]
    sky = Sky(list("123456"), sets, EPOCH, rng)
    catalog, frames = sky.catalog(), []
    for minute in np.arange(0, minutes, 0.5).tolist():
        if minute in releases:
            sky = sky.with_pieces(releases[minute][0], at(minute), releases[minute][1])
        if 10 < minute % 100 < 45 and not blind[0] < minute < blind[1]:
            frames.append(sky.look("pole", SENSORS["pole"], at(minute)))
    return catalog, frames, sky


def blast(count, seed=0):
    return fragmentation.fragments(count, np.random.default_rng(seed)).delta_v_km_s


class Run:
    def __init__(self, catalog, frames, sky, alert=None, **settings):
        self.tracker = Tracker(SENSORS, Settings(spawning=SpawningSettings(**settings)))
        self.tracker.load(catalog)
        if alert:
            self.tracker.watch(alert)
        outcomes = [self.tracker.observe(frame) for frame in frames]
        self.events = [event for outcome in outcomes for event in outcome.events]
        self.breakups = [event for event in self.events if event.type == "breakup"]
        revise(results := [outcome.result() for outcome in outcomes])
        sources = defaultdict(Counter)
        for item in (item for result in results for item in result.associations):
            sources[item.track_id][sky.truth[item.observation_id]] += 1
        self.states = {state.track_id: state for state in self.tracker.states()}
        self.new = [one for one in self.states.values() if one.status == "validated" and not one.track_id.isdecimal()]
        best = [(*sources[one.track_id].most_common(1)[0], one) for one in self.new]
        self.found = {name: one for name, count, one in best if count >= 0.8 * sources[one.track_id].total()}

    def pieces_of(self, parent_id):
        return sum(name.startswith(PIECE) and state.parent_id == parent_id for name, state in self.found.items())


@pytest.mark.parametrize("settings", [{}, {"filter": "cphd"}, {"sampler": "murty", "max_hypotheses": 10}])
def test_an_explosion_that_nobody_announced(settings):
    run = Run(*story({12: ("1", blast(20))}, 145), **settings)  # three pieces re-enter
    (breakup,) = run.breakups
    assert breakup.track_id == "1"
    assert abs(breakup.time - at(12)) < timedelta(seconds=30)
    assert 14 <= breakup.pieces <= 28
    assert run.pieces_of("1") == len(run.new) == 17
    assert len({state.label for state in run.new}) == len(run.new)
    assert [e.type for e in run.events if e.track_id == run.new[0].track_id][:2] == ["created", "spawned"]


def test_an_explosion_out_of_every_sensors_view_is_traced_from_new_tracks():
    run = Run(*story({60: ("1", blast(15, 1))}, 545, blind=(45, 400)))
    (breakup,) = run.breakups
    assert breakup.track_id == "1"
    assert abs(breakup.time - at(60)) < timedelta(seconds=60)
    assert run.pieces_of("1") == len(run.new) >= 13


def test_a_train_of_strangers_in_a_tracks_plane_is_no_breakup():
    catalog, _, sky = story({}, 0)
    sets = np.tile(sky.sets[0], (14, 1))
    sets[1:, [0, 5]] += np.outer(np.arange(1, 14), [2e-7, 0.002])
    sets[1:, 1:4] += np.random.default_rng(0).normal(0, 2e-4, (13, 3))
    sky = Sky(["1", *(f"stranger {k}" for k in range(13))], sets, EPOCH, np.random.default_rng(0))
    frames = [sky.look("pole", SENSORS["pole"], at(m / 2)) for m in range(500) if 30 < m % 200 < 70]
    run = Run(catalog[:1], frames, sky)
    assert len(run.new) >= 12
    assert not run.breakups
    assert not any(state.parent_id for state in run.new)


def test_an_announced_deployment_gives_each_cubesat_its_parent():
    rng = np.random.default_rng(1)
    releases = {50 + k: ("1", rng.normal([0, -0.0015, 0], 0.0004, (2, 3))) for k in range(6)}
    alert = SpawnAlert(
        track_id="1", start=at(48), end=at(58), model="deployment", delta_v_m_s=(0, -1.5, 0), sigma_m_s=0.5
    )
    run = Run(*story(releases, 345), alert)
    assert [state.parent_id for state in run.new] == ["1"] * 12
    assert run.pieces_of("1") >= 10  # two fly closer than the radar resolves, and trade returns
    assert run.states["1"].status == "validated"
    assert not run.breakups


def test_a_piece_breaks_up_in_turn_and_the_label_tells_the_descent():
    kicks = np.array([[0.0, 0.01, 0.05], [0.02, -0.005, -0.04]])
    alert = SpawnAlert(track_id="1", start=at(5), end=at(15), expected_count=5)
    run = Run(*story({10: ("1", kicks), 116: ("piece 6 of 1", blast(14, 2))}, 145), alert, watch_hours=1.0)
    first, child = (run.states[event.track_id] for event in run.breakups)
    assert (first.track_id, child.parent_id) == ("1", "1")
    assert run.pieces_of(child.track_id) >= 12
    assert all(one.label.startswith(child.label + "/") for one in run.new if one.parent_id == child.track_id)
    assert child.label.startswith("1/")
    assert list(run.tracker.catalog.table(WatchTable).items) == [child.track_id]  # the first has ended by itself


def test_other_alerts_and_a_misdated_return_do_not_disturb_a_watch():
    catalog, frames, _ = story({12: ("1", blast(20))}, 45)
    (tracker := Tracker(SENSORS)).load(catalog)
    future, events = SpawnAlert(track_id="1", start=at(5000), end=at(5010), model="deployment"), []
    tracker.watch(future)
    for frame in frames:
        if frame.time == at(19.5):
            frame.observations.append(Observation(id="misdated", range_km=900.0, time=at(50_000)))
            tracker.watch(replace(future, start=at(9000), end=at(9001)))
        if frame.time == at(25):
            tracker.watch(SpawnAlert(track_id="1", start=at(14), end=at(15)))
        events += tracker.observe(frame).events
    counts = Counter(event.type for event in events)
    assert counts["breakup"] == 1
    assert counts["spawned"] == len({event.label for event in events} - {None}) >= 17
    assert len(tracker.catalog.table(WatchTable).items["1"].later) == 2


def test_a_telescopes_watch_on_a_geostationary_parent():
    sky = cluster_sky(np.random.default_rng(0), 13.0)
    start = sky.epoch
    sky.sets[:, 2] += 0.01  # on the equator itself, no element set has a piece's state
    catalog, sky = sky.catalog(), sky.with_pieces("1", start, np.random.default_rng(0).normal(0, 0.01, (4, 3)))
    (tracker := Tracker({"scope": TELESCOPE})).load(catalog)
    tracker.watch(SpawnAlert(track_id="1", start=start, end=start, expected_count=4))
    for when in (start + timedelta(minutes=minutes) for minutes in range(60, 300, 10)):
        tracker.observe(sky.look("scope", TELESCOPE, when, cone_about(sky, when, 20.0)))
    assert [s.parent_id for s in tracker.states() if s.status == "validated" and s.track_id not in sky.ids] == ["1"] * 4


def test_alerts_that_cannot_be_used_say_why():
    tracker = Tracker(SENSORS, Settings(spawning=SpawningSettings(max_watches=1)))
    tracker.load(story({}, 0)[0])
    tracker.watch(SpawnAlert(track_id="1", start=at(0), end=at(1)))
    for fields, reason in [
        ({"track_id": "99"}, "not in the catalog"),
        ({"track_id": "2"}, "max_watches"),
        ({"expected_count": 5000}, "max_pieces"),
        ({"start": at(1e6), "end": at(1e6)}, "Correct the date"),
    ]:
        with pytest.raises(InputError, match=reason):
            tracker.watch(SpawnAlert(**{"track_id": "1", "start": at(0), "end": at(1)} | fields))


def test_a_collision_alert_needs_two_tracks_of_the_catalog():
    window = {"track_id": "1", "start": at(0), "end": at(1)}
    for fields in ({"model": "collision"}, {"collides_with": "2"}, {"model": "collision", "collides_with": "01"}):
        with pytest.raises(ValueError, match="collides_with"):
            SpawnAlert(**window, **fields)
    (tracker := Tracker(SENSORS)).load(story({}, 0)[0])
    with pytest.raises(InputError, match="track 99 is not in the catalog"):
        tracker.watch(SpawnAlert(**window, model="collision", collides_with="99"))
    assert not tracker.catalog.table(WatchTable).items


def test_a_late_frame_counts_at_the_watchs_epoch_and_one_out_of_view_is_not_predicted(monkeypatch):
    catalog, frames, _ = story({12: ("1", blast(6))}, 45)
    start = next(k for k, frame in enumerate(frames) if len(frame.observations) > 7)

    def watch_after(some):
        (tracker := Tracker(SENSORS)).load(catalog)
        tracker.watch(SpawnAlert(track_id="1", start=at(11), end=at(13), expected_count=6))
        for frame in some:
            tracker.observe(frame)
        return tracker.catalog.table(WatchTable).items["1"]

    first, second, third = frames[start + 2 : start + 5]
    in_order, without, late = map(watch_after, ([first, second, third], [first, third], [first, third, second]))
    assert late.epoch_s == in_order.epoch_s
    assert set(late.pieces.orbits["epoch_s"][late.pieces.weight > 0.9]) == {in_order.epoch_s}

    def log_volume(watch):
        pieces = watch.pieces
        rows = (pieces.weight > 0.9) & (pieces.history[:, 1] >= 0)
        return np.linalg.slogdet(pieces.mixtures.root[pieces.mixtures.offsets[:-1][rows], :6, :6])[1].min()

    assert log_volume(late) == pytest.approx(log_volume(in_order), abs=0.3)
    assert log_volume(late) < log_volume(without) - 0.5

    monkeypatch.setattr(following, "gated", None)
    assert watch_after([frame for frame in frames if frame.time > at(42)]).detected_share < 1e-9


def test_track_reads_alerts_and_a_watch_outlives_the_process(tmp_path):
    catalog, frames, _ = story({12: ("1", blast(5))}, 45)
    alert = {"type": "spawn_alert", "track_id": "1", "start": at(5).isoformat(), "end": at(15).isoformat()}
    lines = [alert, alert | {"track_id": "99"}, alert | {"end": at(0).isoformat()}, alert | {"expected_count": -1}]
    (tmp_path / "alerts").write_text("\n".join(map(json.dumps, lines)))
    (tmp_path / "sensors").write_text(sensors_as_toml(SENSORS))
    cut = next(k for k, frame in enumerate(frames) if frame.time > at(19))
    for name, messages in {"catalog": catalog, "all": frames, "first": frames[:cut], "rest": frames[cut:]}.items():
        write_json_lines(messages, tmp_path / name)
    start, state = ("--catalog=catalog", "--alerts=alerts"), "--state=state"
    for arguments in (("all", *start, "--out=a"), ("first", *start, state, "--out=b"), ("rest", state, "--out=c")):
        skyledger("track", *arguments, "--sensors=sensors", cwd=tmp_path)
    assert len(rows(tmp_path / "a/rejects.csv")) == 3
    pieces = [sum(row["parent_id"] == "1" for row in rows(tmp_path / name / "tracks.csv")) for name in "abc"]
    assert pieces[0] == 5 > pieces[1]
    assert rows(tmp_path / "c/tracks.csv") == rows(tmp_path / "a/tracks.csv")


def test_the_shared_breakup(data, tmp_path):
    folder = data / "breakup-2022"
    flags = "--catalog", folder / "catalog.tle.gz", "--sensors", folder / "sensors.toml", "--out", tmp_path
    skyledger("track", folder / "frames.jsonl.gz", *flags)
    scores = json.loads(subprocess.check_output([sys.executable, data.parent / "tools/score.py", folder, tmp_path]))
    assert scores["new_catalogued"] >= 0.97
    assert scores["right_parent"] >= 0.98
    assert scores["false_new"] <= 0.03
    truth, events = json.loads((folder / "truth-event.json").read_text()), (tmp_path / "events.jsonl").read_text()
    (breakup,) = [event for event in map(json.loads, events.splitlines()) if event["type"] == "breakup"]
    assert breakup["track_id"] == truth["parent_id"]
    assert abs(datetime.fromisoformat(breakup["time"]) - datetime.fromisoformat(truth["time"])) < timedelta(seconds=60)
