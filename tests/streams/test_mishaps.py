"""Corrections on a real Redis, and one worker on Apache Kafka through the mishaps that need no restart."""

import json
import logging
from contextlib import closing
from datetime import UTC, datetime, timedelta

import msgspec
import pytest
import redis
from helpers import SmallWorld, assert_mirrored, published, serving, settings_file, until
from kafka import KafkaAdminClient, KafkaProducer, TopicPartition
from msgspec.structs import replace

from skyledger.cli.main import main
from skyledger.processors.breakup.watch import WatchTable
from skyledger.schemas import (
    Deletion,
    Image,
    Merge,
    Observation,
    Republish,
    Retry,
    Settings,
    SpawnAlert,
    TrackState,
    Withdrawal,
)
from skyledger.schemas.formats.config import sensors_as_toml
from skyledger.schemas.formats.tables import write_json_lines
from skyledger.schemas.settings import KafkaSettings, SpawningSettings, StoreSettings
from skyledger.streams.client import Publisher, Subscription, TooLarge
from skyledger.streams.inputs import Input, Provenance
from skyledger.streams.kafka.cluster import Cluster
from skyledger.streams.local_servers import local_redis
from skyledger.streams.store.ledger import Ledger
from skyledger.streams.store.records import version_of
from skyledger.streams.store.redis_store import Store

SETTINGS = Settings(kafka=KafkaSettings(prefix="mishaps", input_partitions=1), store=StoreSettings(prefix="mishaps"))


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return SmallWorld(tmp_path_factory.mktemp("world"), scans=12, objects=40)


def inputs(*messages):
    return [Input(Provenance("a test"), message) for message in messages]


def test_withdrawn_frames_are_taken_again_once_and_others_are_not(world, redis_url, settings):
    misplaced = world.sensors | {"north": replace(world.sensors["north"], longitude_deg=23.0)}
    ledger, start, end = Ledger(Store(redis_url, settings.store), misplaced, settings), *world.frames[:30:27]
    ledger.process(inputs(*world.catalog, *world.frames))
    ledger.use_sensors(world.sensors)
    batch = ledger.process(inputs(Withdrawal(sensor_id="north", start=start.time, end=end.time), *world.frames))
    assert [outcome.frame for outcome in batch.outcomes] == world.frames[:30:3]
    truth = world.demo.sky.truth
    given = [(truth[one.observation_id], one.track_id) for o in batch.outcomes for one in o.result().associations]
    assert {source == track_id for source, track_id in given if source.isdecimal()} == {True}
    again = Ledger(Store(redis_url, settings.store), world.sensors, settings).process(inputs(*world.frames))
    assert again.repeated == len(world.frames)


def test_the_command_line_counts_entries_refuses_the_far_future_and_corrects(
    world, redis_url, settings, tmp_path, capsys
):
    flags, entry = [f"--redis={redis_url}", f"--config={settings_file(settings, tmp_path)}"], world.catalog[0]

    def run(*arguments, status=0):
        assert main([*map(str, arguments), *flags]) == status
        return capsys.readouterr()

    def load(entries, *more, status=0):
        write_json_lines(entries, tmp_path / "entries.jsonl")
        return run("load", tmp_path / "entries.jsonl", *more, status=status).err

    mistyped = replace(entry, elements=replace(entry.elements, epoch=datetime.now(UTC) + timedelta(3650)))
    assert "far in the future" in load([mistyped], status=2)
    assert "2 added, 0 refreshed, 0 ignored" in load([entry, replace(entry, track_id="theirs")])
    assert "0 added, 0 refreshed, 1 ignored" in (told := load([entry])) and "--force" in told
    assert "0 added, 1 refreshed, 0 ignored" in load([entry], "--force")
    assert json.loads(run("unmerge", "theirs", "--reason=two").out.splitlines()[0])["evidence"]["reason"] == "two"
    assert json.loads(run("merge", "theirs", "--into=1").out)["merged_into"] == "1"
    assert json.loads(run("delete", "1").out)["type"] == "deleted"
    span = f"--sensors={world.sensors_file}", "--from=2025-03-02", "--to=2025-03-01"
    assert "no earlier than start" in run("withdraw", "--sensor=north", *span, status=2).err
    assert "no such observation" in run("detach", "1", *span[:2], "--to=2025-03-03", status=2).err
    assert "A worker will" in run("retry").err and "A worker will" in run("republish").err


def test_two_workers_cannot_pass_max_watches_and_a_reopened_watch_has_a_higher_version(world, redis_url, settings):
    settings = replace(settings, spawning=SpawningSettings(max_watches=1))
    slow, quick = (Ledger(Store(redis_url, settings.store), world.sensors, settings) for _ in range(2))
    quick.process(inputs(*world.catalog))
    time, commit = world.frames[0].time, slow.store.commit
    first, second = (SpawnAlert(track_id=name, start=time, end=time) for name in "12")

    def overtaken(*arguments):
        slow.store.commit = commit
        quick.process(inputs(first))
        return commit(*arguments)

    slow.store.commit = overtaken
    assert "1 watches are open" in slow.process(inputs(second)).rejects[0].reason
    version = version_of(slow.store.records(["w:1"])["w:1"])
    slow.process(inputs(replace(world.frames[0], time=time + timedelta(2), observations=[])))
    assert not slow.tracker.catalog.table(WatchTable).items
    slow.process(inputs(first))
    assert version_of(slow.store.records(["w:1"])["w:1"]) > version


def test_a_redis_that_evicts_is_warned_of_and_a_commit_waits_for_replicas(world, settings, caplog):
    with local_redis() as url:
        settings = replace(settings, store=replace(settings.store, wait_for_replicas=1))
        store = Store(url, settings.store)
        store.connection.redis.config_set("maxmemory-policy", "allkeys-lru")
        with caplog.at_level(logging.WARNING):
            store.connection.warn_if_volatile()
        assert "maxmemory-policy noeviction" in caplog.text
        with pytest.raises(redis.TimeoutError, match="replicas"):
            Ledger(store, {}, settings).process(inputs(world.catalog[0]))


def test_a_subscriber_makes_no_topic_and_keeps_versions_across_tombstones(world, kafka, redis_url, settings):
    (ledger := Ledger(Store(redis_url, settings.store), {}, settings)).process(inputs(*world.catalog[:3]))
    first, second, last = ledger.tracker.states()
    with Subscription(kafka, "catalog", settings=settings.kafka) as mirror, Cluster(kafka, settings.kafka) as cluster:
        assert mirror.poll(0.01) == [] and not cluster.describe(["catalog"])
        cluster.create(["catalog"])
        with closing(KafkaProducer(bootstrap_servers=kafka, enable_idempotence=False)) as producer:
            for key, state, headers in [
                *(("1", replace(first, version=5), []), ("1", None, []), ("1", replace(first, version=5), [])),
                *(("2", replace(second, version=9), []), ("2", None, [("version", b"8")]), ("3", last, [])),
            ]:
                value = state and msgspec.json.encode(state)
                producer.send(f"{settings.kafka.prefix}.catalog", value, key.encode(), headers)
        until(lambda: (mirror.poll(0.1), "3" in mirror.tracks)[1])
    assert {name: track.version for name, track in mirror.tracks.items()} == {"2": 9, "3": 1}


@pytest.fixture(scope="module")
def worker(world, kafka, redis_url, tmp_path_factory):
    """On topics that an administrator made, with small limits and no compaction. It knows only one sensor."""
    with closing(KafkaAdminClient(bootstrap_servers=kafka)) as admin:
        limits = {"associations": 20_000, "catalog": 20_000, "rejects": 20_000, "images": 20_000, "events": 900}
        topics = {f"mishaps.{name}": {"configs": {"max.message.bytes": str(most)}} for name, most in limits.items()}
        admin.create_topics(topics, wait_for_metadata=True)
        with Publisher(kafka, SETTINGS.kafka) as publisher:
            publisher.publish(world.frames[-4:])
        admin.delete_records({TopicPartition("mishaps.frames", 0): 4})  # as retention does
    folder, store = tmp_path_factory.mktemp("mishaps"), Store(redis_url, SETTINGS.store)
    (sensors := folder / "sensors.toml").write_text(sensors_as_toml({"north": world.sensors["north"]}))
    Ledger(store, {}, SETTINGS).process(inputs(*world.catalog))
    with (
        serving(kafka, redis_url, sensors, settings_file(SETTINGS, folder), "--http-host=tracker.test") as served,
        Publisher(kafka, SETTINGS.kafka) as served.publisher,
    ):
        served.sensors_file, served.store = sensors, store
        until(lambda: served.settled(0, rejected=1))
        yield served


def gains(worker, action, **expected):
    """Do something, and wait until the totals have risen by so much and all is published."""
    before = worker.store.totals()
    action()
    wanted = {name: before[name] + more for name, more in expected.items()} | {"unpublished": 0}
    until(lambda: worker.store.totals().items() >= wanted.items(), 60)


def empty_frame(world, name, **fields):
    return replace(world.frames[0], **{"frame_id": name, "coverage": None, "observations": []} | fields)


def test_input_that_expired_unread_is_reported_and_counted(worker):
    reject = worker.get("/api/rejects")[1][-1]
    assert (reject["topic"], reject["offset"]) == ("mishaps.frames", 0) and "4 offsets" in reject["reason"]
    assert worker.get("/api/status")[1]["expired"] == 4 and "expired_messages 4.0" in worker.get("/metrics")[1]


def test_a_sensor_added_to_the_file_has_its_rejected_frames_taken(world, worker):
    gains(worker, lambda: worker.publisher.publish(world.frames[:9]), frames=3, rejected=6)
    gains(worker, lambda: worker.publisher.publish([Retry(sensor_id="west")]), commands=1)
    until(lambda: "Tried 3 rejected messages again: 3 are still refused" in worker.log.read_text())
    worker.sensors_file.write_text("[sensors")
    until(lambda: "The sensors stay as they were" in worker.log.read_text())
    gains(worker, lambda: worker.sensors_file.write_text(sensors_as_toml(world.sensors)), frames=6, rejected=0)
    assert worker.store.refusals.all() == []
    assert worker.get("/metrics")[1].count("\nskyledger_last_input_timestamp_seconds{") == 3


def test_outputs_past_a_topics_limit_are_split_or_set_aside_and_hold_up_nothing(world, worker, kafka):
    assert "mishaps.catalog has cleanup.policy=delete" in worker.log.read_text()
    crowded = empty_frame(world, "crowded", observations=[Observation(range_km=9000.0 + k) for k in range(1000)])
    orders = Deletion(track_id="7", reason="x" * 512), Merge(track_id="7", into="8")
    gains(worker, lambda: worker.publisher.publish([crowded, *orders]), frames=1, commands=1, rejected=1)
    (result,) = (one for one in published(kafka, SETTINGS, "associations") if one.frame_id == "crowded")
    assert [one.observation_id for one in result.associations] == [one.id for one in crowded.observations]
    assert sum("was not published" in one.reason for one in published(kafka, SETTINGS, "rejects")) == 1
    assert worker.store.totals()["set_aside"] == 1
    assert "7" not in assert_mirrored(kafka, SETTINGS, worker)


def test_a_publisher_says_what_its_topic_does_not_take_and_sends_the_rest(world, worker):
    def publish():
        with pytest.raises(TooLarge, match=r"mishaps\.images"):
            worker.publisher.publish([Image("north", bytes(30_000)), empty_frame(world, "small")])

    gains(worker, publish, frames=1)


def test_what_a_relay_publishes_after_its_lease_is_put_right_as_is_all_on_demand(worker, kafka):
    old = replace(msgspec.convert(worker.get("/api/tracks/1")[1], TrackState), version=0)
    with closing(KafkaProducer(bootstrap_servers=kafka, enable_idempotence=False)) as producer:
        for key, state in (("1", old), ("2", None), ("ghost", replace(old, track_id="ghost", version=3))):
            producer.send("mishaps.catalog", state and msgspec.json.encode(state), key.encode())
    live, count = assert_mirrored(kafka, SETTINGS, worker), len(published(kafka, SETTINGS, "catalog"))
    gains(worker, lambda: worker.publisher.publish([Republish()]), commands=1)
    assert len(published(kafka, SETTINGS, "catalog")) == count + len(live)


def test_frames_of_an_aborted_transaction_are_not_taken_and_leave_no_lag(world, worker, kafka):
    def transact():
        with closing(KafkaProducer(bootstrap_servers=kafka, transactional_id="a sensor")) as producer:
            producer.init_transactions()
            for name in ("aborted", "committed", "aborted too"):
                producer.begin_transaction()
                producer.send("mishaps.frames", msgspec.json.encode(empty_frame(world, name))).get()
                producer.commit_transaction() if name == "committed" else producer.abort_transaction()

    gains(worker, transact, frames=1)
    with Cluster(kafka, SETTINGS.kafka) as cluster:
        end = cluster.end_offsets([("mishaps.frames", 0)])["mishaps.frames", 0]
    until(lambda: worker.store.check_offsets({})["mishaps.frames, partition 0"] >= end)
    assert [one.frame_id for one in published(kafka, SETTINGS, "associations")][-1] == "committed"
    assert 'lag_messages{partition="0",topic="mishaps.frames"} 0.0' in worker.get("/metrics")[1]
    assert worker.store.totals()["expired"] == 4


def test_http_answers_only_to_loopback_names_and_those_given(worker):
    hosts = "localhost:8470", "[::1]", "127.0.0.1:1", "Tracker.test:80", "elsewhere.test", "127.0.0.1.elsewhere.test"
    assert [worker.get("/api/status", Host=host)[0] for host in hosts] == [200, 200, 200, 200, 403, 403]
