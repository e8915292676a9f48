"""Apache Kafka, Redis and a worker, with the faults that can be done to them."""

import os
import random
import signal
import socket
import sys
import time
from contextlib import ExitStack, closing
from datetime import timedelta
from itertools import cycle

import mortal_worker
import msgspec
from helpers import Restartable, published, serving, settings_file, skyledger, until
from kafka import KafkaAdminClient, KafkaProducer, TopicPartition
from kafka.admin import ConfigResource
from msgspec.structs import replace

from skyledger.schemas import Deletion, Detachment, Frame, Image, Republish, Withdrawal
from skyledger.schemas.formats.config import sensors_as_toml
from skyledger.streams.client import Publisher
from skyledger.streams.kafka.cluster import Cluster
from skyledger.streams.kafka.topics import TOPICS
from skyledger.streams.local_servers import free_port, kafka_jars, local_kafka, local_redis
from skyledger.streams.store.redis_store import Store

MORTAL = [sys.executable, mortal_worker.__file__]


class Rig(ExitStack):
    """`sent` is all that an undisturbed tracker would have been given, in order."""

    def __init__(self, world, settings, folder, monkeypatch, telescopes=None):
        super().__init__()
        self.world, self.settings, self.folder, self.telescopes = world, settings, folder, telescopes
        self.config, self.sensors_file = settings_file(settings, folder), folder / "sensors.toml"
        self.sensors = world.sensors | (telescopes.sensors if telescopes else {})
        self.sensors_file.write_text(sensors_as_toml(self.sensors))
        self.rng, self.sent, self.next_frame, self.lost_events = random.Random(0), [], 0, []
        self._steps, self._note = cycle(mortal_worker.STEPS), folder / "die"
        monkeypatch.setenv("DEATH_NOTE", str(self._note))

    def __enter__(self):
        super().__enter__()
        ports = free_port(), free_port()
        self.broker = self._started(lambda: local_kafka(kafka_jars(), self.folder / "kafka", ports[0]))
        self.redis = self._started(lambda: local_redis(self.folder, ports[1]))
        self.command("load", self.world.catalog_file)
        self._flags = []
        self.worker = self._started(self._serving)
        return self

    def command(self, *arguments):
        skyledger(*arguments, "--redis", self.redis.value, "--config", self.config)

    def store(self):
        return Store(self.redis.value, self.settings.store)

    def publish(self, *messages):
        self.sent += messages
        with Publisher(self.broker.value, self.settings.kafka) as publisher:
            publisher.publish(messages)

    def send(self, count):
        """The next frames, and two old ones again."""
        frames, self.next_frame = self.world.frames[self.next_frame :][:count], self.next_frame + count
        self.publish(*frames, *self.rng.choices(self.world.frames[: self.next_frame], k=2))

    def strike(self, fault, frames):
        """While the worker is at work."""
        done = self.store().head()
        self.send(frames)
        until(lambda: self.store().head() > done)
        time.sleep(self.rng.uniform(0, 0.05))
        fault()

    def settle(self):
        """Until all input is committed and all output published. Only then may another topic be sent to."""
        with Cluster(self.broker.value, self.settings.kafka) as cluster:
            ends = cluster.end_offsets((self._topic(name), 0) for name in ("frames", "images", "commands"))
        store = self.store()

        def settled():
            known = store.connection.redis.hgetall(store.key["offsets"])
            read = all(int(known.get(f"{name}, partition 0".encode(), 0)) >= end for (name, _), end in ends.items())
            return read and not store.totals()["unpublished"] and self.worker.value.get("/readyz")[0] == 200

        until(settled, 180)

    def events(self):
        found = self.lost_events + published(self.broker.value, self.settings, "events")
        return list({event.event_id: event for event in found}.values())

    def kill_worker(self):
        self.worker.value.process.kill()
        self.worker.restart()

    def stop_worker(self):
        self.worker.restart()

    def kill_at_the_next_step(self):
        self._note.write_text(next(self._steps))
        self.send(2)
        assert self.worker.value.process.wait(60) == -signal.SIGKILL
        self.worker.restart()

    def freeze_worker(self):
        self.worker.value.process.send_signal(signal.SIGSTOP)
        time.sleep(12)  # past its session and its lease
        self.worker.value.process.send_signal(signal.SIGCONT)

    def kill_redis(self):
        os.kill(self.store().connection.redis.info("server")["process_id"], signal.SIGKILL)
        self.redis.restart()

    def fill_redis(self):
        (client := self.store().connection.redis).config_set("maxmemory", 1)
        self._unready_for("Redis")
        time.sleep(1)
        client.config_set("maxmemory", 0)

    def stop_kafka(self):
        self.broker.close()
        self._unready_for("Kafka")
        self.broker.restart()

    def demote_redis(self):
        """As a failover does, which also ends the relay's blocking read with UNBLOCKED."""
        client = self.store().connection.redis
        with socket.create_server(("127.0.0.1", 0)) as silent_primary:
            client.replicaof(*silent_primary.getsockname())
            self._unready_for("Redis")
            time.sleep(1)
            client.replicaof("NO", "ONE")

    def freeze_relay(self):
        """With states in hand, which it publishes after another relay has published newer ones."""
        self.settle()
        self._note.write_text("freeze before AIOKafkaProducer.send")
        self.send(3)
        until(lambda: not self._note.exists())
        with self._serving():
            self.send(3)
            store = self.store()
            until(lambda: not store.totals()["unpublished"])
        self.worker.value.process.send_signal(signal.SIGCONT)

    def restore_and_replay(self):
        self.settle()
        self.command("backup", "--out", self.folder / "backup")
        self.send(6)
        self.settle()
        before = {one["track_id"]: one["version"] for one in self.worker.value.get("/api/tracks")[1]}
        self.store().connection.redis.flushall()
        assert self.worker.value.process.wait(60) == 1 and "--replay" in self.worker.value.log.read_text()
        self.command("restore", self.folder / "backup")
        self._flags = ["--replay"]
        self.worker.restart()
        self.settle()
        assert all(one["version"] > before[one["track_id"]] for one in self.worker.value.get("/api/tracks")[1])

    def make_topics_anew(self):
        self.settle()
        self.lost_events = self.events()
        with self._admin() as admin, Cluster(self.broker.value, self.settings.kafka) as cluster:
            admin.delete_topics(list(map(self._topic, TOPICS)))
            self._unready_for("no topic")
            cluster.create(TOPICS)
        self.send(3)
        store = self.store()
        until(lambda: store.connection.redis.hget(store.key["topics"], self._topic("frames")).decode() == self._id())
        self.settle()

    def expire_input(self):
        self.settle()
        self.worker.close()
        before = self.store().counts()["expired"]
        with Publisher(self.broker.value, self.settings.kafka) as publisher, self._admin() as admin:
            publisher.publish(replace(frame, frame_id="never read") for frame in self.world.frames[:5])
            admin.delete_records({TopicPartition(self._topic("frames"), 0): -1})
        self.worker.restart()
        until(lambda: self.store().counts()["expired"] == before + 5)
        assert "5 offsets from this one expired" in self.worker.value.get("/api/rejects")[1][0]["reason"]

    def abort_a_transaction(self):
        with closing(KafkaProducer(bootstrap_servers=self.broker.value, transactional_id="a sensor")) as producer:
            producer.init_transactions()
            producer.begin_transaction()
            frame = replace(self.world.frames[self.next_frame - 1], frame_id="aborted")
            producer.send(self._topic("frames"), msgspec.json.encode(frame)).get()
            producer.abort_transaction()

    def shrink_a_topic(self):
        for limit in (1000, 2**20):
            with self._admin() as admin:
                admin.alter_configs(
                    [ConfigResource("TOPIC", self._topic("associations"), {"max.message.bytes": limit})]
                )
            self.send(1)
            self.settle()

    def drop_a_sensor(self):
        self.settle()
        name, rejected = self.world.frames[self.next_frame].sensor_id, self.store().counts()["rejected"]
        self.sensors_file.write_text(sensors_as_toml({key: one for key, one in self.sensors.items() if key != name}))
        self.publish(self.world.frames[self.next_frame])
        until(lambda: self.store().counts()["rejected"] > rejected)
        self.sensors_file.write_text(sensors_as_toml(self.sensors))
        until(lambda: not self.store().refusals.all())

    def send_an_image(self):
        self.settle()
        times = (frame.time for frame in self.world.frames[self.next_frame - 1 :: 3])
        images = next(filter(None, map(self.telescopes.images, times)), [])
        self.publish(*images, *images)
        time.sleep(self.rng.uniform(0, 1))
        self.rng.choice([self.kill_worker, self.kill_redis, self.fill_redis])()
        self.settle()

    def correct(self):
        self.settle()
        frame, track_id = self.world.frames[self.next_frame - 1], self.rng.choice(self.world.demo.known_ids)
        span = {"start": frame.time - timedelta(minutes=3), "end": frame.time}
        seen = [one for one in self.worker.value.get("/api/tracks?status=validated")[1] if one["last_seen"]]
        orders = [
            Deletion(track_id=track_id),
            Detachment(track_id=max(seen, key=lambda one: one["last_seen"])["track_id"], **span),
            Withdrawal(sensor_id=frame.sensor_id, **span),
            Republish(),
        ]
        self.publish(*orders)
        self.rng.choice([self.kill_redis, self.fill_redis])()
        self.settle()
        self.publish(*(one for one in self.sent if isinstance(one, Frame) and one.time >= span["start"]))

    def count_of_images(self):
        return sum(isinstance(one, Image) for one in self.sent) // 2

    def _serving(self):
        flags, self._flags = self._flags, []
        return serving(self.broker.value, self.redis.value, self.sensors_file, self.config, *flags, program=MORTAL)

    def _started(self, start):
        self.callback((server := Restartable(start)).close)
        return server

    def _unready_for(self, cause):
        until(lambda: (answer := self.worker.value.get("/readyz"))[0] == 503 and cause in answer[1], 30)
        assert "\nskyledger_ready 0" in self.worker.value.get("/metrics")[1]

    def _topic(self, name):
        return f"{self.settings.kafka.prefix}.{name}"

    def _admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.broker.value))

    def _id(self):
        with Cluster(self.broker.value, self.settings.kafka) as cluster:
            return cluster.describe(["frames"])["frames"].id
