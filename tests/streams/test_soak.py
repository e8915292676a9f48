"""The guarantees at full size. `make soak` runs these; they take too long for CI."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from datetime import timedelta
from itertools import islice
from pathlib import Path

import pytest
from fault_rig import Rig
from helpers import Restartable, SmallWorld, assert_mirrored, exported, serving, settings_file, skyledger, until
from msgspec.structs import replace

from skyledger.processors.tracker import Tracker
from skyledger.scenarios.demo_sky import DemoSky
from skyledger.scenarios.demo_telescope import DemoTelescopes
from skyledger.schemas import Event, Image
from skyledger.schemas.formats.config import read_sensors, sensors_as_toml
from skyledger.schemas.formats.files import read_catalogs, read_observations
from skyledger.schemas.formats.tables import write_associations, write_tracks
from skyledger.schemas.revisions import revise
from skyledger.streams.client import Publisher, Subscription
from skyledger.streams.images import message_inputs
from skyledger.streams.inputs import Input, Provenance
from skyledger.streams.local_servers import free_port, local_redis
from skyledger.streams.store.ledger import Ledger
from skyledger.streams.store.redis_store import Store

pytestmark = pytest.mark.skipif("SOAK_FAULTS" not in os.environ, reason="`make soak` runs it")


class Survey:
    def __init__(self, folder, out):
        self.folder, self.out, self.sensors = folder, out, read_sensors(folder / "sensors.toml")
        self.frames = [frame for _, frame in read_observations([folder / "frames.jsonl.gz"], self.sensors).items]
        self.usual = self.tracked(self.frames)

    def tracked(self, frames):
        tracker = Tracker(self.sensors)
        tracker.load([entry for _, entry in read_catalogs([self.folder / "catalog.tle.gz"]).items])
        results = [tracker.observe(frame).result() for frame in frames]
        write_tracks(tracker.states(), self.out / "tracks.csv")
        return self.scored(results) | {"deleted": {s.track_id for s in tracker.states() if s.status == "deleted"}}

    def scored(self, results):
        revise(results)
        write_associations(results, self.out / "associations.csv")
        scorer = self.folder.parents[1] / "tools" / "score.py"
        print(score := json.loads(subprocess.check_output([sys.executable, scorer, self.folder, self.out])))
        return score

    def costs_at_most(self, score, most):
        return all(score[name] >= self.usual[name] - most for name in ("precision", "recall"))


@pytest.fixture(scope="module")
def survey(data, tmp_path_factory):
    return Survey(data / "survey-2022", tmp_path_factory.mktemp("survey"))


def test_seeded_faults_of_every_kind_with_images_and_corrections(kafka, redis_url, settings, tmp_path, monkeypatch):
    count = int(os.environ["SOAK_FAULTS"])
    world = SmallWorld(tmp_path, scans=3 * count + 50)
    telescopes = DemoTelescopes(world.demo.sky, world.demo.known_ids[10:])
    with Rig(world, settings, tmp_path, monkeypatch, telescopes) as rig:
        weights = {
            **{rig.kill_worker: 3, rig.stop_worker: 1, rig.kill_at_the_next_step: 8, rig.freeze_worker: 2},
            **{rig.freeze_relay: 2, rig.kill_redis: 12, rig.fill_redis: 10, rig.demote_redis: 10, rig.stop_kafka: 2},
            **{rig.restore_and_replay: 1, rig.make_topics_anew: 1, rig.expire_input: 1, rig.abort_a_transaction: 6},
            **{rig.shrink_a_topic: 4, rig.drop_a_sensor: 5, rig.send_an_image: 6, rig.correct: 6},
        }
        faults = [*weights, *rig.rng.choices(list(weights), weights.values(), k=max(count - len(weights), 0))]
        rig.rng.shuffle(faults)
        for fault in faults:
            print(f"{time.strftime('%X')} {fault.__name__}", flush=True)
            rig.strike(fault, 6)
        rig.send(len(world.frames))
        rig.settle()
        print(len(assert_mirrored(rig.broker.value, settings, rig.worker.value)), "tracks mirrored")
        tracks, events, counts = exported(rig.redis.value, rig.config), rig.events(), rig.store().counts()
    print(Counter(fault.__name__ for fault in faults), counts, rig.count_of_images(), "images")

    undisturbed, expected = Ledger(Store(redis_url, settings.store), rig.sensors, settings), []
    origin = Provenance("a test")
    undisturbed.process([Input(origin, entry) for entry in world.catalog])
    for message in rig.sent:
        if isinstance(message, Image):
            inputs = message_inputs(origin._replace(key=message.sensor_id), message.fits, rig.sensors, settings.images)
        else:
            inputs = [Input(origin, message)]
        expected += undisturbed.process(inputs).events
    assert tracks == exported(redis_url, rig.config)
    assert events == expected and counts["frames"] == undisturbed.store.counts()["frames"]


def test_sensors_that_are_late_by_up_to_an_hour(survey):
    names = random.Random(0).sample(sorted(survey.sensors), len(survey.sensors))
    delay = {name: timedelta(hours=k / (len(names) - 1)) for k, name in enumerate(names)}
    assert survey.costs_at_most(survey.tracked(sorted(survey.frames, key=lambda f: f.time + delay[f.sensor_id])), 0.01)


def test_a_backlog_drained_one_sensor_at_a_time(survey):
    assert survey.costs_at_most(survey.tracked(sorted(survey.frames, key=lambda frame: frame.sensor_id)), 0.01)


def test_the_busiest_radar_blind_for_two_hours(survey):
    returns = Counter()
    for frame in survey.frames:
        returns[frame.sensor_id] += len(frame.observations)
    blind, start = returns.most_common(1)[0][0], survey.frames[0].time + timedelta(hours=1)

    def dark(frame):
        return frame.sensor_id == blind and start <= frame.time < start + timedelta(hours=2)

    empty = survey.tracked([replace(frame, observations=[]) if dark(frame) else frame for frame in survey.frames])
    silent = survey.tracked([frame for frame in survey.frames if not dark(frame)])
    print("deleted only because of the empty frames:", empty["deleted"] - silent["deleted"])
    assert empty["deleted"] <= silent["deleted"]


def test_three_workers_with_faults(survey, kafka, settings, tmp_path):
    settings = replace(settings, kafka=replace(settings.kafka, input_partitions=6))
    rng, config, port = random.Random(1), settings_file(settings, tmp_path), free_port()
    with ExitStack() as stack:
        stack.callback((redis := Restartable(lambda: local_redis(tmp_path, port))).close)
        skyledger("load", survey.folder / "catalog.tle.gz", "--redis", redis.value, "--config", config)
        workers = []
        for _ in range(3):
            workers.append(Restartable(lambda: serving(kafka, redis.value, survey.folder / "sensors.toml", config)))
            stack.callback(workers[-1].close)
        store, publisher = Store(redis.value, settings.store), stack.enter_context(Publisher(kafka, settings.kafka))
        for number, start in enumerate(range(0, len(survey.frames), 500)):
            publisher.publish(survey.frames[start : start + 500] + rng.choices(survey.frames[: start + 1], k=5))
            until(lambda start=start: store.counts()["frames"] > start, 600)
            worker = rng.choice(workers)
            if number % 3 == 0:
                worker.value.process.kill()
                worker.restart()
            elif number % 3 == 1:
                worker.value.process.send_signal(signal.SIGSTOP)
                time.sleep(12)
                worker.value.process.send_signal(signal.SIGCONT)
            else:
                os.kill(store.connection.redis.info("server")["process_id"], signal.SIGKILL)
                redis.restart()
        until(lambda: workers[0].value.settled(len(survey.frames)), 900)
        counts = store.counts()
        assert_mirrored(kafka, settings, workers[0].value)
        exported(redis.value, config)
        (tmp_path / "e.csv").replace(survey.out / "tracks.csv")

    results, events = {}, defaultdict(dict)
    with Subscription(kafka, "associations", "events", settings=settings.kafka) as subscription:
        while messages := subscription.poll(10.0):
            for one in messages:
                held, key = (events[one.track_id], one.sequence) if isinstance(one, Event) else (results, one.frame_id)
                assert held.setdefault(key, one) == one
    assert len(results) == counts["frames"] == len(survey.frames)
    assert sum(map(len, events.values())) == counts["events"]
    assert all(sorted(held) == list(range(1, len(held) + 1)) for held in events.values())
    assert survey.costs_at_most(survey.scored(list(results.values())), 0.005)


def test_memory_levels_off_over_a_week(kafka, settings, tmp_path):
    # So that the marks and the change log, which is of 1,000 commits, fill in the first days.
    settings = replace(settings, store=replace(settings.store, remembered_inputs=2000, batch_size=8))
    demo, config, megabytes = DemoSky(objects=100), settings_file(settings, tmp_path), []
    (tmp_path / "sensors.toml").write_text(sensors_as_toml(demo.sensors))
    with (
        local_redis(None, free_port()) as url,
        serving(kafka, url, tmp_path / "sensors.toml", config) as worker,
        Publisher(kafka, settings.kafka) as publisher,
    ):
        store, scans = Store(url, settings.store), demo.scans()
        publisher.publish(demo.catalog)
        until(lambda: store.counts()["commands"] == len(demo.catalog))
        for day in range(1, 8):
            publisher.publish(frame for scan in islice(scans, 1440) for frame in scan)
            until(lambda day=day: worker.settled(day * 1440 * len(demo.sensors)), 900)
            pages = int(Path(f"/proc/{worker.process.pid}/statm").read_text().split()[1])
            megabytes.append((pages * 4096 / 1e6, store.connection.redis.info("memory")["used_memory"] / 1e6))
    print("the worker's and Redis's MB, by day:", [(round(own), round(redis, 1)) for own, redis in megabytes])
    assert all(last < 1.1 * earlier for earlier, last in zip(megabytes[3], megabytes[-1], strict=True))
