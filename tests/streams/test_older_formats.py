"""What commit baa8473 stored opens whole and carries on, and what was written against it still works."""

import gzip
import json
import re
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import jsonschema
import msgspec
import numpy as np
import pytest
from helpers import rows, serving, settings_file, skyledger
from kafka import KafkaConsumer
from msgspec.structs import replace

from skyledger.cli.state_folder import embedded_store
from skyledger.processors.breakup.watch import WatchTable
from skyledger.processors.imaging.records import ImageRecordTable
from skyledger.processors.initiation.pool import Pool
from skyledger.schemas import Deletion, InputError, TrackState
from skyledger.schemas.errors import ServiceError
from skyledger.schemas.formats.config import read_sensors, read_settings
from skyledger.streams.inputs import Input, Provenance, input_from
from skyledger.streams.kafka.topics import KafkaRecord
from skyledger.streams.store import migrations
from skyledger.streams.store.backup import back_up, restore
from skyledger.streams.store.ledger import Ledger
from skyledger.streams.store.redis_store import Store

OLD = Path(__file__).parents[1] / "fixtures" / "format-1"
HELD, SETTINGS = json.loads((OLD / "held.json").read_text()), read_settings(OLD / "settings.toml")
SENSORS = read_sensors(OLD / "sensors.toml")
A_WRITE = [Input(Provenance("a test"), Deletion(track_id="801"))]


def lines(name, kind=object):
    return [msgspec.json.decode(line, type=kind) for line in gzip.decompress((OLD / name).read_bytes()).splitlines()]


@pytest.fixture
def state(tmp_path):
    return shutil.copytree(OLD / "state", tmp_path / "state")


@pytest.fixture
def old_store(state):
    with embedded_store(state, SETTINGS) as store:
        yield store


def reopened(store):
    return Store(f"unix://{store.connection.redis.get_connection_kwargs()['path']}", SETTINGS.store)


def everything(store):
    redis = store.connection.redis
    return {key: redis.dump(key) for key in redis.keys()}  # noqa: SIM118


def stored_format(store):
    return int(store.connection.redis.hget(store.key["meta"], "format"))


def assert_whole(store):
    ledger = Ledger(store, SENSORS, SETTINGS)
    ledger.catch_up()
    catalog, states = ledger.tracker.catalog, ledger.tracker.states()
    same = "track_id version name status parent_id label merged_into epoch detections misses last_seen"
    for new, old in zip(states, lines("tracks.jsonl.gz", TrackState), strict=True):
        assert [getattr(new, name) for name in same.split()] == [getattr(old, name) for name in same.split()]
        assert new.probability_valid == pytest.approx(old.probability_valid, abs=1e-6)
        assert new.position_km == pytest.approx(old.position_km, abs=1e-3)
        assert new.velocity_km_s == pytest.approx(old.velocity_km_s, abs=1e-6)
        assert np.diag(new.covariance_km_km_s) == pytest.approx(np.diag(old.covariance_km_km_s), rel=0.02)
    assert sorted(catalog.sensors) == HELD["sensors"]
    assert sorted(catalog.table(Pool).arcs) == HELD["arcs"]
    assert sorted(catalog.table(Pool).candidates) == HELD["candidates"]
    assert {name: one.pieces.weight.tolist() for name, one in catalog.table(WatchTable).items.items()} == HELD["pieces"]
    assert sorted(catalog.table(ImageRecordTable).items) == HELD["clouds"]
    assert store.counts().items() >= HELD["counts"].items()
    waiting = [[t, k, v and json.loads(v)] for entry in store.outbox.entries(100) for t, k, v, _ in entry.outputs]
    assert waiting == lines("unpublished.jsonl.gz")


def test_the_fixture_holds_every_kind_of_record():
    assert set(HELD["records"]) == set("tsacwi") and all(HELD["statuses"].values()) and len(HELD["models"]) == 2
    assert {name.split()[0] for name in HELD["clouds"]} == {"Particles", "StarField", "CutOuts"}
    assert HELD["pieces"]["2"] and HELD["counts"]["unpublished"]


def test_reading_an_old_catalog_leaves_it_as_it_is(old_store):
    before = everything(old_store)
    assert_whole(old_store)
    assert everything(old_store) == before and stored_format(old_store) == 1


def test_a_migrated_catalog_is_whole_and_remembers_what_was_done(old_store):
    old_store.migrate()
    assert stored_format(old_store) == migrations.FORMAT
    assert_whole(reopened(old_store))
    values = [*gzip.decompress((OLD / "done.jsonl.gz").read_bytes()).splitlines()]
    again = [input_from(KafkaRecord("skyledger.frames", 1, 0, 0.0, None, value), is_frame=True) for value in values]
    bad = input_from(
        KafkaRecord("skyledger.frames", 0, HELD["counts"]["frames"] - 2, 0.0, None, b"{oops"), is_frame=True
    )
    batch = Ledger(old_store, SENSORS, SETTINGS).process([*again, bad])
    assert (batch.repeated, batch.outcomes, batch.rejects) == (len(values), [], [])


def test_an_old_backup_restores_whole_as_does_a_new_one_of_an_old_catalog(old_store, redis_url, settings, tmp_path):
    back_up(old_store, tmp_path / "backup")
    for number, path in enumerate((OLD / "backup", tmp_path / "backup")):
        own = replace(settings.store, prefix=f"{settings.store.prefix}-{number}")
        restore(Store(redis_url, own), path)
        store = Store(redis_url, own)
        assert stored_format(store) == migrations.FORMAT
        assert_whole(store)


def test_track_carries_on_from_an_old_state_folder(state, tmp_path):
    inputs = OLD / "later.jsonl.gz", OLD / "later.fits.gz", "--sensors", OLD / "sensors.toml", "--sensor", "scope"
    skyledger("track", *inputs, "--config", OLD / "settings.toml", "--state", state, "--out", tmp_path)
    tracks = {row["track_id"]: row for row in rows(tmp_path / "tracks.csv")}
    expected, known = lines("later-tracks.jsonl.gz", TrackState), {one["track_id"] for one in lines("tracks.jsonl.gz")}
    for old in expected:
        if old.track_id in known and old.status == "validated":
            assert tracks[old.track_id]["status"] == "validated"
    assert [tracks[name]["status"] for name in ("16", "801", "theirs-5")] == ["deleted", "deleted", "merged"]
    pieces = sum(row["parent_id"] == "2" and row["status"] == "validated" for row in tracks.values())
    assert pieces == sum(old.parent_id == "2" and old.status == "validated" for old in expected)

    given = {row["observation_id"]: row["track_id"] for row in rows(tmp_path / "associations.csv")}
    right = Counter(given[name] == source for name, source in lines("later-truth.jsonl.gz") if source in known - {"16"})
    assert right[True] >= 0.98 * right.total() > 100
    assert "700" in {row["track_id"] for row in rows(tmp_path / "detections.csv")}
    # The outputs that were waiting come first, and each track's events go on from where they were.
    events = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text().splitlines()]
    waiting = [value for topic, _, value in lines("unpublished.jsonl.gz") if topic == "events"]
    assert [one["event_id"] for one in events[: len(waiting)]] == [one["event_id"] for one in waiting]
    for track_id in {one["track_id"] for one in events}:
        numbers = [one["sequence"] for one in events if one["track_id"] == track_id]
        assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))


@pytest.mark.parametrize(("fault", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (ValueError, ServiceError)])
def test_a_migration_that_is_cut_short_changes_nothing(old_store, monkeypatch, fault, seen):
    before, step, left = everything(old_store), migrations.STEPS[1], iter(range(40))

    def failing(key, record):
        if next(left, None) is None:
            # Even if the process died here, nothing that it has written would stay.
            assert all(old_store.connection.redis.pttl(name) > 0 for name in everything(old_store).keys() - before)
            raise fault
        return step(key, record)

    with monkeypatch.context() as patch:
        patch.setattr(migrations, "_RECORDS_AT_ONCE", 10)
        patch.setitem(migrations.STEPS, 1, failing)
        with pytest.raises(seen) as raised:
            old_store.migrate()
    assert isinstance(raised.value.__cause__ or raised.value, fault) and everything(old_store) == before
    old_store.migrate()
    assert_whole(old_store)


def test_each_record_is_converted_once_though_two_processes_try(old_store, monkeypatch):
    before, other = old_store.connection.redis.hgetall(old_store.key["records"]), reopened(old_store)

    def overtaken(key, record):
        monkeypatch.setitem(migrations.STEPS, 1, lambda key, record: b"" if key == "t:1" else record + b"!")
        other.migrate()
        return record + b"!"

    monkeypatch.setitem(migrations.STEPS, 1, overtaken)
    old_store.migrate()
    expected = {key.decode(): record + b"!" for key, record in before.items() if key != b"t:1"}
    assert old_store.all_records() == other.all_records() == expected


def test_an_old_worker_waits_for_the_migration_and_commits_nothing_after_it(old_store, monkeypatch):
    redis, step, answers = old_store.connection.redis, migrations.STEPS[1], set()
    store_id, head = redis.hmget(old_store.key["meta"], "id", "head")
    request = msgspec.msgpack.encode({"store_id": store_id.decode(), "cursor": int(head), "worker": "old"})
    names = "meta records changes frames messages outbox events rejects offsets turn"

    def old_commit():
        keys = [old_store.key[name] for name in names.split()]
        return redis.eval((OLD / "commit.lua").read_text(), len(keys), *keys, request, b"", b"")

    monkeypatch.setitem(migrations.STEPS, 1, lambda key, record: answers.add(old_commit()) or step(key, record))
    Ledger(old_store, SENSORS, SETTINGS).process(A_WRITE)
    assert (answers, old_commit()) == ({b"wait"}, b"lost")


def test_a_worker_of_this_release_says_why_a_later_migration_stops_it(old_store, monkeypatch):
    (ledger := Ledger(old_store, SENSORS, SETTINGS)).process(A_WRITE)
    with monkeypatch.context() as later:
        later.setitem(migrations.STEPS, migrations.FORMAT, lambda key, record: record)
        later.setattr(migrations, "FORMAT", migrations.FORMAT + 1)
        migrations.migrate(old_store.connection.redis, old_store.key, "it")
    with pytest.raises(InputError, match="Upgrade Skyledger"):
        ledger.process(A_WRITE)


def test_an_old_program_works_and_an_old_subscriber_can_read_what_is_published(broker, redis_url, settings, tmp_path):
    config, program = settings_file(settings, tmp_path), OLD.with_name("format_1_program.py")
    with serving(broker, redis_url, OLD / "sensors.toml", config):
        done = subprocess.run([sys.executable, program, OLD, config, broker], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    schemas = {"events": "event", "catalog": "track", "associations": "frame-result", "rejects": "reject"}
    topics, checked = [f"{settings.kafka.prefix}.{name}" for name in schemas], set()
    options = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 1500, "fetch_max_wait_ms": 50}
    with closing(KafkaConsumer(*topics, bootstrap_servers=broker, **options)) as consumer:
        for record in (record for record in consumer if record.value):
            message = json.loads(record.value)
            name = "image-result" if "extension" in message else schemas[record.topic.rpartition(".")[2]]
            schema = json.loads((OLD / "schemas" / f"{name}.json").read_text())
            jsonschema.Draft202012Validator(schema).validate(message)
            checked.add(name)
    assert checked == {*schemas.values(), "image-result"}


def test_every_old_setting_and_field_is_still_there():
    def fields(path):
        kinds = json.loads(path.read_text())["$defs"]
        return {(re.sub(r".*__", "", kind), name) for kind, one in kinds.items() for name in one.get("properties", ())}

    for path in (OLD / "schemas").iterdir():
        assert fields(path) <= fields(Path(__file__).parents[2] / "docs" / "schemas" / path.name), path.name
