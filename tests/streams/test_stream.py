"""`serve`, `send`, `load`, `events` and `demo` on real brokers and a real Redis."""

import json
import subprocess
import time
from contextlib import closing

import msgspec
import pytest
from helpers import COMMAND, exported, serving, settings_file, skyledger, tracked_world, until
from kafka import KafkaConsumer, KafkaProducer
from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families

from skyledger.schemas import Deletion
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.streams.client import Publisher, Subscription
from skyledger.streams.store.redis_store import Store


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return tracked_world(tmp_path_factory.mktemp("world"), scans=100)


@pytest.fixture
def config(settings, world, redis_url, tmp_path):
    path = settings_file(settings, tmp_path)
    skyledger("load", world.catalog_file, "--redis", redis_url, "--config", path)
    return path


def consumed(broker, topic):
    """By a consumer that knows nothing of Skyledger."""
    options = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 1500, "fetch_max_wait_ms": 50}
    with closing(KafkaConsumer(topic, bootstrap_servers=broker, **options)) as consumer:
        return [(message.key, message.value and json.loads(message.value)) for message in consumer]


@pytest.mark.parametrize("which", ["kafka", "tansu"])
def test_serve_gives_what_track_gives(request, which, world, redis_url, settings, config):
    broker, prefix = request.getfixturevalue(which), settings.kafka.prefix
    with serving(broker, redis_url, world.sensors_file, config) as worker:
        for _ in range(2):
            skyledger(
                "send", world.frames_file, "--broker", broker, "--sensors", world.sensors_file, "--config", config
            )
        until(
            lambda: worker.get("/api/status")[1]["repeated"] == len(world.frames) and worker.settled(len(world.frames))
        )
    assert worker.process.returncode == 0
    assert exported(redis_url, config) == world.tracks
    assert consumed(broker, f"{prefix}.events") == [(event["track_id"].encode(), event) for event in world.events]
    assert len(consumed(broker, f"{prefix}.associations")) == len(world.frames)
    mirror = {key.decode(): state and state["status"] for key, state in consumed(broker, f"{prefix}.catalog")}
    assert mirror == {
        row["track_id"]: None if row["status"] in ("deleted", "merged") else row["status"] for row in world.tracks
    }


def test_bad_messages_commands_routes_and_metrics(broker, world, redis_url, settings, config):
    prefix, frame = settings.kafka.prefix, msgspec.to_builtins(world.frames[0])
    frame["observations"] = [*frame["observations"], {"range_km": -1}]
    stranger = {**frame, "sensor_id": "stranger"}
    with serving(broker, redis_url, world.sensors_file, config) as worker:
        options = {"enable_idempotence": False, "compression_type": "gzip"}
        with closing(KafkaProducer(bootstrap_servers=broker, **options)) as producer:
            for value in (b"\xff\xfe\x00", None, json.dumps(stranger).encode(), json.dumps(frame).encode()):
                producer.send(f"{prefix}.frames", value, None if value else b"north").get()
            producer.send(f"{prefix}.commands", b'{"type": "dance"}').get()
        with Publisher(broker, settings.kafka) as publisher:
            publisher.publish([Deletion(track_id="5", reason="re-entered")])
        until(lambda: worker.get("/api/status")[1]["commands"] > len(world.catalog) and worker.settled(1, rejected=4))

        assert worker.get("/healthz")[0] == 200 and "<title>Skyledger" in worker.get("/")[1]
        assert worker.get("/api/tracks/5")[1]["status"] == "deleted" and worker.get("/api/tracks/nobody")[0] == 404
        assert [track["track_id"] for track in worker.get("/api/tracks?status=deleted")[1]] == ["5"]
        assert [track["track_id"] for track in worker.get("/api/tracks?limit=2&offset=1")[1]] == ["2", "3"]
        assert worker.get("/api/tracks?limit=many")[0] == 400
        assert worker.get("/api/events?track_id=5")[1][0]["evidence"]["reason"] == "re-entered"
        families = text_string_to_metric_families(worker.get("/metrics")[1])
        samples = {(one.name, *one.labels.values()): one.value for family in families for one in family.samples}
    assert samples["skyledger_frames_total", "north"] == samples["skyledger_tracks", "deleted"] == 1
    assert samples["skyledger_rejects_total", "message"] == 4
    assert samples["skyledger_consumer_lag_messages", "0", f"{prefix}.frames"] == 0
    assert samples["skyledger_stage_seconds_count", "gate"] == 1
    rejects = [reject for _, reject in consumed(broker, f"{prefix}.rejects") if reject["topic"] == f"{prefix}.frames"]
    assert [(reject["offset"], reject["scope"]) for reject in rejects] == [
        *enumerate(["message"] * 3),
        (3, "observation"),
    ]


def test_a_killed_worker_loses_nothing_and_events_come_once(broker, world, redis_url, settings, config):
    with Publisher(broker, settings.kafka) as publisher:
        with serving(broker, redis_url, world.sensors_file, config) as worker:
            publisher.publish(world.frames[:200])
            until(lambda: worker.get("/api/status")[1]["frames"] > 20)
            worker.process.kill()
        publisher.publish(world.frames[200:])
    with serving(broker, redis_url, world.sensors_file, config) as worker:
        until(lambda: worker.settled(len(world.frames)))
    assert exported(redis_url, config) == world.tracks
    with closing(KafkaProducer(bootstrap_servers=broker, enable_idempotence=False)) as producer:
        producer.send(f"{settings.kafka.prefix}.events", json.dumps(world.events[0]).encode()).get()
    lines = skyledger("events", "--broker", broker, "--config", config, "--idle", 2).stdout.splitlines()
    assert list(map(json.loads, lines)) == world.events


def test_send_follows_a_folder(broker, world, redis_url, settings, config, tmp_path):
    (inbox := tmp_path / "inbox").mkdir()
    flags = f"--broker={broker}", f"--sensors={world.sensors_file}", f"--config={config}"
    with serving(broker, redis_url, world.sensors_file, config) as worker:
        sender = subprocess.Popen([*COMMAND, "send", inbox, "--follow", *flags])
        try:
            write_json_lines(world.frames[:3], inbox / "night.jsonl")
            (inbox / "notes.txt").write_text("not observations")
            until(lambda: worker.settled(3))
            with (inbox / "night.jsonl").open("ab") as file:
                file.write(msgspec.json.encode(world.frames[3]) + b"\n")
            until(lambda: worker.settled(4))
        finally:
            sender.terminate()
        assert sender.wait() == 0
        assert worker.get("/api/status")[1]["repeated"] == 0
    with closing(Subscription(broker, "associations", settings=settings.kafka)) as subscription:
        assert until(lambda: subscription.poll(1.0))[0].frame_id == world.frames[0].frame_id


def test_input_waits_while_the_outbox_is_full(world, broker, redis_url, settings, tmp_path):
    settings = replace(settings, store=replace(settings.store, max_unpublished=10))
    config, store = settings_file(settings, tmp_path), Store(redis_url, settings.store)
    skyledger("load", world.catalog_file, "--redis", redis_url, "--config", config)
    assert store.outbox.hold_lease(600)  # as a relay would that cannot publish
    with Publisher(broker, settings.kafka) as publisher:
        publisher.publish(world.frames[:3])
    with serving(broker, redis_url, world.sensors_file, config) as worker:
        time.sleep(2)
        assert store.counts()["frames"] == 0
        store.outbox.hold_lease(0)
        until(lambda: worker.settled(3))
