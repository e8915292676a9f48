"""Faults, injected into real servers and workers. `make soak` injects a hundred."""

import signal
import subprocess
from collections import defaultdict
from contextlib import ExitStack

import msgspec
import pytest
from fault_rig import Rig
from helpers import (
    COMMAND,
    assert_mirrored,
    exported,
    published,
    serving,
    settings_file,
    skyledger,
    tracked_world,
    until,
)
from msgspec.structs import replace

from skyledger.cli.main import main
from skyledger.schemas import Event
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.streams.client import Publisher
from skyledger.streams.local_servers import free_port, local_redis


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return tracked_world(tmp_path_factory.mktemp("world"), scans=200)


def test_seeded_faults_leave_the_catalog_and_events_of_an_undisturbed_run(
    world, settings, tmp_path, kafka, monkeypatch
):
    with Rig(world, settings, tmp_path, monkeypatch) as rig:
        of_workers = rig.kill_worker, rig.kill_at_the_next_step, rig.freeze_worker
        for fault in (*of_workers, rig.kill_redis, rig.fill_redis, rig.demote_redis, rig.stop_kafka):
            rig.strike(fault, 80)
        rig.send(len(world.frames))
        until(lambda: rig.worker.value.settled(len(world.frames)))
        assert exported(rig.redis.value, rig.config) == world.tracks
        assert rig.events() == msgspec.convert(world.events, list[Event])
        assert_mirrored(rig.broker.value, settings, rig.worker.value)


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
        write_json_lines([replace(world.catalog[0], track_id="777")], tmp_path / "ghost.jsonl")
        assert main(["load", f"{tmp_path}/ghost.jsonl", f"--redis={redis_url}", f"--config={config}"]) == 0
        before = assert_mirrored(broker, settings, worker)
    with local_redis(None, free_port()) as older:
        skyledger("restore", backup, "--redis", older, "--config", config)
        flags = "--broker", broker, "--redis", older, "--sensors", world.sensors_file, "--config", config
        assert "--replay" in skyledger("serve", *flags, "--http", f"127.0.0.1:{free_port()}", status=1).stderr
        with serving(broker, older, world.sensors_file, config, "--replay") as worker:
            until(lambda: worker.settled(len(world.frames)))
            after = assert_mirrored(broker, settings, worker)
        assert before.keys() - after.keys() == {"777"} and all(after[name] > before[name] for name in after)
        assert exported(older, config) == world.tracks


def test_track_survives_being_killed_and_refuses_a_second_process(world, tmp_path):
    arguments = "track", world.frames_file, "--catalog", world.catalog_file, "--sensors", world.sensors_file
    arguments += "--out", tmp_path, "--state", tmp_path / "state"
    first = subprocess.Popen([*COMMAND, *arguments])
    try:
        until(lambda: any(b"}:frames" in path.read_bytes() for path in tmp_path.glob("state/*/*.aof")))
        first.send_signal(signal.SIGSTOP)
        assert "another skyledger is using it" in skyledger(*arguments, status=2).stderr
    finally:
        first.kill()
        first.wait()
    assert "had been tracked before" in skyledger(*arguments).stderr
    for name in ("associations.csv", "tracks.csv", "events.jsonl"):
        assert (tmp_path / name).read_text() == (world.frames_file.parent / name).read_text()
