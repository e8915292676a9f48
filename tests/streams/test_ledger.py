"""The ledger's guarantees, on a real Redis."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import msgspec
import pytest
from helpers import SmallWorld
from hypothesis import HealthCheck, given
from hypothesis import settings as settings_of
from hypothesis import strategies as st
from msgspec.structs import replace

from skyledger.processors.tracker import Tracker
from skyledger.schemas import Deletion, Event, InputError, Observation
from skyledger.schemas.errors import ServiceError
from skyledger.streams.inputs import Input, Provenance, input_from
from skyledger.streams.kafka.topics import KafkaRecord
from skyledger.streams.store.backup import back_up, restore
from skyledger.streams.store.crashes import CrashGuard
from skyledger.streams.store.ledger import Ledger
from skyledger.streams.store.redis_store import Store


@pytest.fixture(scope="module")
def world():
    return SmallWorld()


@pytest.fixture
def new_ledger(redis_url, settings, world):
    def make(**store_settings):
        own = replace(settings, store=replace(settings.store, **store_settings))
        return Ledger(Store(redis_url, own.store), world.sensors, own)

    make().process(inputs(world.catalog))
    return make


def inputs(messages):
    return [Input(Provenance("a test"), message) for message in messages]


def stored_states(ledger):
    ledger.catch_up()
    return ledger.tracker.states()


def outbox(ledger, topic):
    return [
        output for entry in ledger.store.outbox.entries(10_000) for output in entry.outputs if output.topic == topic
    ]


def key(ledger, name):
    return f"{{{ledger.tracker.settings.store.prefix}}}:{name}"


def test_restarts_and_batches_do_not_change_the_catalog(world, new_ledger):
    in_memory = Tracker(world.sensors)
    in_memory.load(world.catalog)
    events = [event for frame in world.frames for event in in_memory.observe(frame).events]
    for start in range(0, len(world.frames), 25):
        new_ledger().process(inputs(world.frames[start : start + 25]))
    ledger = new_ledger()
    assert stored_states(ledger) == in_memory.states()
    assert [msgspec.json.decode(output.value, type=Event) for output in outbox(ledger, "events")] == events


def test_a_batch_of_many_observations_is_committed_in_parts(world, new_ledger, monkeypatch):
    ledger, frames = new_ledger(), world.frames[:8]
    before, count = ledger.store.head(), sum(len(frame.observations) for frame in frames)
    monkeypatch.setattr("skyledger.streams.store.ledger._MOST_OBSERVATIONS", count - 1)
    assert [outcome.frame for outcome in ledger.process(inputs(frames)).outcomes] == frames
    assert ledger.store.head() == before + 2


def test_a_frame_that_comes_again_changes_nothing(world, new_ledger):
    ledger = new_ledger()
    ledger.process(inputs(world.frames[:10] + world.frames[:1]))
    before = stored_states(ledger)
    assert new_ledger().process(inputs(world.frames[:10])).repeated == 10
    assert stored_states(ledger) == before
    assert ledger.store.counts()["frames"] == len(outbox(ledger, "associations")) == 10


def test_a_bad_message_that_comes_again_is_rejected_once(new_ledger):
    ledger, bad = new_ledger(), input_from(KafkaRecord("frames", 0, 5, 1.0, b"eglin", b"{oops"), is_frame=True)
    (reject,) = ledger.process([bad, bad]).rejects + ledger.process([bad]).rejects
    assert (reject.offset, reject.sensor_id, reject.excerpt) == (5, "eglin", "{oops")
    assert ledger.store.counts()["rejected"] == 1


def test_a_frame_past_the_horizon_is_rejected_visibly(world, new_ledger):
    ledger = new_ledger(remembered_inputs=9)
    ledger.process(inputs(world.frames[:30]))
    batch = ledger.process(inputs([world.frames[0], world.frames[29]]))
    assert (len(batch.outcomes), batch.repeated) == (0, 1)
    assert "remembered_inputs" in batch.rejects[0].reason


def test_a_deleted_track_leaves_a_tombstone_and_an_unknown_one_a_reject(new_ledger):
    ledger = new_ledger()
    batch = ledger.process(inputs([Deletion(track_id="7"), Deletion(track_id="nobody")]))
    assert outbox(ledger, "catalog")[-1][1:] == ("7", None, 2)
    assert "no track nobody" in batch.rejects[0].reason


def test_a_commit_on_stale_tracks_is_redone(world, new_ledger):
    slow, quick, in_memory = new_ledger(), new_ledger(), Tracker(world.sensors)
    first, second = world.frames[:9], world.frames[9:18]
    commit = slow.store.commit

    def overtaken(*arguments):
        slow.store.commit = commit
        quick.process(inputs(first))
        return commit(*arguments)

    slow.store.commit = overtaken
    slow.process(inputs(second))
    in_memory.load(world.catalog)
    for frame in first + second:
        in_memory.observe(frame)
    assert slow.clashes == 1
    assert stored_states(slow) == stored_states(quick) == in_memory.states()


def test_three_workers_given_the_same_frames_commit_each_once(world, new_ledger):
    def work(ledger):
        for start in range(0, len(world.frames), 4):
            ledger.process(inputs(world.frames[start : start + 4]))
        return ledger

    with ThreadPoolExecutor(3) as pool:
        ledgers = list(pool.map(work, [new_ledger() for _ in range(3)]))
    assert ledgers[0].store.counts()["frames"] == len(outbox(ledgers[0], "associations")) == len(world.frames)
    assert stored_states(ledgers[0]) == stored_states(ledgers[1]) == stored_states(new_ledger())


def test_a_worker_behind_the_change_log_reloads(world, new_ledger):
    idle, busy = new_ledger(), new_ledger()
    idle.catch_up()
    for frame in world.frames[:9]:
        busy.process(inputs([frame]))
    busy.store.connection.redis.xtrim(key(busy, "changes"), 2, approximate=False)
    assert stored_states(idle) == stored_states(busy)


def test_an_input_that_breaks_the_tracker_is_set_aside_and_leaves_no_trace(world, new_ledger):
    ledger, in_memory = new_ledger(), Tracker(world.sensors)
    observe = ledger.tracker.observe

    def breaking(frame):
        outcome = observe(frame)
        return 1 / 0 if frame is world.frames[4] else outcome

    ledger.tracker.observe = breaking
    (reject,) = ledger.process(inputs(world.frames[:9])).rejects
    in_memory.load(world.catalog)
    for frame in world.frames[:4] + world.frames[5:9]:
        in_memory.observe(frame)
    assert "ZeroDivisionError" in reject.reason
    assert stored_states(new_ledger()) == in_memory.states()


def test_a_redis_that_lost_commits_is_noticed(world, new_ledger):
    ledger = new_ledger()
    ledger.process(inputs(world.frames[:1]))
    ledger.store.connection.redis.hincrby(key(ledger, "meta"), "head", -1)
    with pytest.raises(ServiceError, match="lost commits"):
        ledger.process(inputs(world.frames[1:2]))


def test_a_newer_stored_format_is_refused(new_ledger):
    ledger = new_ledger()
    ledger.store.connection.redis.hincrby(key(ledger, "meta"), "format", 1)
    with pytest.raises(InputError, match="Upgrade Skyledger"):
        new_ledger()


def test_one_relay_holds_the_lease(new_ledger):
    first, second = new_ledger().store.outbox, new_ledger().store.outbox
    assert [first.hold_lease(), second.hold_lease(), first.hold_lease()] == [True, False, True]


def test_a_message_that_keeps_killing_workers_is_singled_out_and_rejected(world, new_ledger):
    messages = [
        KafkaRecord("frames", 0, k, 0.0, None, msgspec.json.encode(frame)) for k, frame in enumerate(world.frames[:3])
    ]
    offered, deaths, ledger = [input_from(message, is_frame=True) for message in messages], -1, new_ledger()
    while ledger.store.counts()["frames"] < 2:
        deaths += 1
        for part in CrashGuard(ledger.store).safe_batches(offered):
            if offered[1] in part:
                break
            ledger.process(part)
    (reject,) = (msgspec.json.decode(output.value) for output in outbox(ledger, "rejects"))
    assert deaths == 5 and reject["offset"] == 1 and "keep dying" in reject["reason"]


def test_a_backup_restores_whole_and_only_into_an_empty_store(world, new_ledger, tmp_path):
    ledger, other = new_ledger(), f"other-{tmp_path.name}"
    ledger.process(inputs(world.frames[:30]))
    back_up(ledger.store, tmp_path / "backup")
    with pytest.raises(InputError, match="holds a catalog already"):
        restore(ledger.store, tmp_path / "backup")
    restore(new_ledger(prefix=other).store, tmp_path / "backup")
    restored = new_ledger(prefix=other)
    for one in (ledger, restored):
        assert one.process(inputs(world.frames[20:60])).repeated == 10
    assert stored_states(restored) == stored_states(ledger) and outbox(restored, "events") == outbox(ledger, "events")


def test_a_providers_entry_fares_the_same_in_any_batch_and_after_a_rollback(world, new_ledger):
    entry = replace(world.catalog[0], elements=replace(world.catalog[0].elements, inclination_deg=20.0))
    theirs, numbered = replace(entry, track_id="theirs"), replace(entry, track_id="777")
    ledger = new_ledger()
    assert [event.type for event in ledger.tracker.load([numbered, theirs])] == ["merged"]  # and never committed
    assert ledger.process(inputs([theirs, numbered])).events == []
    assert stored_states(new_ledger())[-1].merged_into is None


def test_old_tombstones_of_our_own_tracks_are_forgotten_and_their_rows_used_again(world, new_ledger):
    ledger, other = new_ledger(), new_ledger()
    ledger.process(inputs(world.frames))
    ours = [state.track_id for state in stored_states(other) if not state.track_id.isdecimal()]
    ledger.process(inputs([Deletion(track_id=ours[0]), Deletion(track_id="7")]))
    last, rows = (
        replace(world.frames[-1], observations=[Observation(range_km=1.0)], coverage=None),
        len(ledger.tracker.catalog),
    )
    for days in range(2, 126, 2):
        ledger.process(inputs([replace(last, frame_id=f"day {days}", time=last.time + timedelta(days))]))
        assert (ledger.tracker.catalog.find(ours[0]) is None) == (days >= 120)
    ledger.process(inputs([replace(world.catalog[0], track_id="777")]))
    names = {state.track_id for state in stored_states(ledger)}
    assert ours[0] not in names and names >= {"7", "777", *ours[1:]}
    assert len(ledger.tracker.catalog) == rows
    assert stored_states(other) == stored_states(new_ledger()) == stored_states(ledger)


@settings_of(max_examples=15, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(st.integers(0, 2), st.lists(st.integers(0, 29), min_size=1, max_size=6)), max_size=8))
def test_any_order_of_repeats_and_workers_equals_one_tracker(world, new_ledger, schedule):
    """Worker 2 is a new process each time."""
    prefix, in_memory = uuid.uuid4().hex, Tracker(world.sensors)
    ledgers = [new_ledger(prefix=prefix) for _ in range(3)]
    ledgers[0].process(inputs(world.catalog))
    for worker, numbers in schedule:
        ledgers[2] = new_ledger(prefix=prefix)
        ledgers[worker].process(inputs(world.frames[number] for number in numbers))
    in_memory.load(world.catalog)
    for number in dict.fromkeys(number for _, numbers in schedule for number in numbers):
        in_memory.observe(world.frames[number])
    assert all(stored_states(ledger) == in_memory.states() for ledger in ledgers)
