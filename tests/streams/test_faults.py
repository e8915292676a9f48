"""Faults, injected into real servers and workers. `make soak` injects a hundred."""

import os
import random
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from itertools import cycle

import mortal_worker
import msgspec
import pytest
from helpers import COMMAND, Restartable, exported, serving, settings_file, skyledger, tracked_world, until
from mortal_worker import STEPS
from msgspec.structs import replace

from skyledger.schemas import Event
from skyledger.streams.client import Publisher, Subscription
from skyledger.streams.local_servers import free_port, kafka_jars, local_kafka, local_redis
from skyledger.streams.store.redis_store import Store

MORTAL = [sys.executable, mortal_worker.__file__]


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return tracked_world(tmp_path_factory.mktemp("world"), scans=200)


def published(broker, settings, topic, count):
    with Subscription(broker, topic, settings=settings.kafka) as subscription:
        found = []
        until(lambda: found.extend(subscription.poll(0.5)) or len(found) >= count)
        return found + subscription.poll(1.0)


def test_seeded_faults_leave_the_catalog_and_events_of_an_undisturbed_run(
    world, settings, tmp_path, kafka, monkeypatch
):
    rng, config, ports = random.Random(0), settings_file(settings, tmp_path), (free_port(), free_port())
    monkeypatch.setenv("DEATH_NOTE", str(tmp_path / "die"))
    steps, sent = cycle(STEPS), []
    with ExitStack() as stack:

        def started(start):
            stack.callback((server := Restartable(start)).close)
            return server

        broker = started(lambda: local_kafka(kafka_jars(), tmp_path / "kafka", ports[0]))
        redis = started(lambda: local_redis(tmp_path, ports[1]))
        skyledger("load", world.catalog_file, "--redis", redis.value, "--config", config)
        worker = started(lambda: serving(broker.value, redis.value, world.sensors_file, config, program=MORTAL))

        def send(count):
            """The next frames, and two old ones again."""
            sent.extend(frames := world.frames[len(sent) :][:count])
            with Publisher(broker.value, settings.kafka) as publisher:
                publisher.publish(frames + rng.choices(sent, k=2))

        def redis_client():
            return Store(redis.value, settings.store).connection.redis

        def kill_worker():
            worker.value.process.kill()
            worker.restart()

        def kill_at_the_next_step():
            (tmp_path / "die").write_text(next(steps))
            send(2)
            assert worker.value.process.wait(60) == -signal.SIGKILL
            worker.restart()

        def freeze_worker():
            worker.value.process.send_signal(signal.SIGSTOP)
            time.sleep(12)  # past its session and its lease
            worker.value.process.send_signal(signal.SIGCONT)

        def kill_redis():
            os.kill(redis_client().info("server")["process_id"], signal.SIGKILL)
            redis.restart()

        def fill_redis():
            (client := redis_client()).config_set("maxmemory", 1)
            time.sleep(1.5)
            client.config_set("maxmemory", 0)

        kinds = [kill_worker, kill_at_the_next_step, freeze_worker, kill_redis, fill_redis, broker.restart]
        faults = kinds + rng.choices(
            [*kinds, worker.restart],
            [2, 4, 1, 6, 6, 1, 1],
            k=int(os.environ.get("SOAK_FAULTS", len(kinds))) - len(kinds),
        )
        for fault in faults:
            done = worker.value.get("/api/status")[1].get("frames", 0)
            send(len(world.frames) // len(faults) - 2)
            # Strike while it is at work.
            until(
                lambda done=done: (
                    (worker.value.get("/api/status")[1] or {}).get("frames", 0) >= min(done + 1, len(world.frames))
                )
            )
            time.sleep(rng.uniform(0, 0.05))
            fault()
        send(len(world.frames))
        until(lambda: worker.value.settled(len(world.frames)))
        assert exported(redis.value, config) == world.tracks
        assert published(broker.value, settings, "events", len(world.events)) == msgspec.convert(
            world.events, list[Event]
        )


def test_workers_that_come_and_go_commit_each_frame_once(world, broker, redis_url, settings, tmp_path):
    settings = replace(
        settings, kafka=replace(settings.kafka, input_partitions=6), store=replace(settings.store, batch_size=8)
    )
    config = settings_file(settings, tmp_path)
    skyledger("load", world.catalog_file, "--redis", redis_url, "--config", config)
    with ExitStack() as stack, Publisher(broker, settings.kafka) as publisher:
        workers = []
        for start in range(0, len(world.frames), 200):
            publisher.publish(world.frames[start : start + 100])
            workers.append(stack.enter_context(serving(broker, redis_url, world.sensors_file, config)))
            publisher.publish(world.frames[start + 100 : start + 200])
        workers[0].process.kill()
        until(lambda: workers[1].settled(len(world.frames)))
        events = workers[1].get("/api/status")[1]["events"]
    assert {result.frame_id for result in published(broker, settings, "associations", len(world.frames))} == {
        f.frame_id for f in world.frames
    }
    sequences = defaultdict(list)
    for event in published(broker, settings, "events", events):
        sequences[event.track_id].append(event.sequence)
    assert all(numbers == list(range(1, len(numbers) + 1)) for numbers in sequences.values())


def test_a_worker_will_not_carry_on_from_an_older_catalog_but_can_replay(world, broker, redis_url, settings, tmp_path):
    config, backup = settings_file(settings, tmp_path), tmp_path / "backup"
    skyledger("load", world.catalog_file, "--redis", redis_url, "--config", config)
    with (
        serving(broker, redis_url, world.sensors_file, config) as worker,
        Publisher(broker, settings.kafka) as publisher,
    ):
        publisher.publish(world.frames[:300])
        until(lambda: worker.settled(300))
        skyledger("backup", "--redis", redis_url, "--config", config, "--out", backup)
        publisher.publish(world.frames[300:])
        until(lambda: worker.settled(len(world.frames)))
    with local_redis(None, free_port()) as older:
        skyledger("restore", backup, "--redis", older, "--config", config)
        flags = "--broker", broker, "--redis", older, "--sensors", world.sensors_file, "--config", config
        assert "--replay" in skyledger("serve", *flags, "--http", f"127.0.0.1:{free_port()}", status=1).stderr
        with serving(broker, older, world.sensors_file, config, "--replay") as worker:
            until(lambda: worker.settled(len(world.frames)))
        assert exported(older, config) == world.tracks


def test_track_survives_being_killed_and_refuses_a_second_process(world, tmp_path):
    arguments = "track", world.frames_file, "--catalog", world.catalog_file, "--sensors", world.sensors_file
    arguments += "--out", tmp_path, "--state", tmp_path / "state"
    first = subprocess.Popen([*COMMAND, *arguments])
    try:
        until(lambda: sum(path.stat().st_size for path in tmp_path.glob("state/*/*.aof")) > 300_000)
        first.send_signal(signal.SIGSTOP)
        assert "another skyledger is using it" in skyledger(*arguments, status=2).stderr
    finally:
        first.kill()
        first.wait()
    assert "had been tracked before" in skyledger(*arguments).stderr
    for name in ("associations.csv", "tracks.csv", "events.jsonl"):
        assert (tmp_path / name).read_text() == (world.frames_file.parent / name).read_text()
