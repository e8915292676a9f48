"""TLS and passwords against the real servers, and input that is past a limit."""

import gzip
import json
import resource
import subprocess
import time
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import msgspec
import pytest
from helpers import SmallWorld, serving, settings_file, skyledger, tool, until
from kafka import KafkaProducer
from msgspec.structs import replace

from skyledger.processors.astro.timescales import to_seconds
from skyledger.processors.initiation.pool import Pool
from skyledger.processors.tracker import Tracker
from skyledger.schemas import InputError, Observation
from skyledger.schemas.formats.messages import decode_frame
from skyledger.schemas.formats.text import read_text
from skyledger.streams.local_servers import child_process, free_port, kafka_jars, local_kafka


def test_a_worker_over_tls_with_passwords(kafka, settings, tmp_path, monkeypatch):
    key, certificate, both = (tmp_path / name for name in ("key.pem", "certificate.pem", "both.pem"))
    making = "req -x509 -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [tool("openssl"), *making.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    both.write_text(key.read_text() + certificate.read_text())
    login = "org.apache.kafka.common.security.plain.PlainLoginModule required "
    login += 'username="me" password="sesame" user_me="sesame";'
    secured = {
        "listener.security.protocol.map": "CLIENT:SASL_SSL,CONTROLLER:PLAINTEXT",
        "sasl.enabled.mechanisms": "PLAIN",
        "sasl.mechanism.inter.broker.protocol": "PLAIN",
        "listener.name.client.plain.sasl.jaas.config": login,
        **{f"ssl.{store}.type": "PEM" for store in ("keystore", "truststore")},
        "ssl.keystore.location": both,
        "ssl.truststore.location": certificate,
    }
    world, port = SmallWorld(tmp_path, scans=2), free_port()
    config = settings_file(
        replace(settings, kafka=replace(settings.kafka, tls=True, ca_file=str(certificate), username="me")), tmp_path
    )
    options = f"--bind 127.0.0.1 --port 0 --tls-port {port} --tls-auth-clients no --requirepass sesame --dir {tmp_path}"
    command = [tool("redis-server"), *options.split(), "--tls-cert-file", certificate, "--tls-key-file", key]
    url, log = f"rediss://:sesame@127.0.0.1:{port}?ssl_ca_certs={certificate}", tmp_path / "redis.log"
    monkeypatch.setenv("SKYLEDGER_KAFKA_PASSWORD", "sesame")
    with (
        child_process(command, log, lambda: "Ready to accept" in log.read_text()),
        local_kafka(kafka_jars(), tmp_path / "kafka", free_port(), **secured) as broker,
    ):
        assert (
            "refused the password"
            in skyledger("load", world.catalog_file, "--redis", url.replace("sesame", "no"), status=1).stderr
        )
        sending = "send", world.frames_file, "--broker", broker, "--sensors", world.sensors_file, "--config", config
        with serving(broker, url, world.sensors_file, config) as worker:
            skyledger(*sending)
            until(lambda: worker.settled(len(world.frames)))
            assert "sesame" not in json.dumps(worker.get("/api/status")) + worker.log.read_text()
        monkeypatch.setenv("SKYLEDGER_KAFKA_PASSWORD", "wrong")
        assert "credentials" in skyledger(*sending, status=1).stderr


@pytest.mark.parametrize(
    "make",
    [lambda: b" " * 2**26, lambda: b"[" * 100_000, lambda: b'{"observations": [' + b"{}," * 5_000_000 + b"{}]}"],
    ids=["large", "deep", "many"],
)
def test_an_outsized_message_is_refused_quickly(make):
    message, start_s = make(), time.process_time()
    with pytest.raises(InputError):
        decode_frame(message)
    assert time.process_time() - start_s < 2


def test_a_file_that_unpacks_without_end_is_refused_quickly(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(2**24)) * 200)
    start_s = time.process_time()
    with pytest.raises(InputError, match="times its size"):
        read_text(tmp_path / "bomb.gz")
    assert time.process_time() - start_s < 2


def test_a_wrongly_dated_frame_ages_and_deletes_nothing():
    world = SmallWorld(scans=5)
    tracker = Tracker(world.sensors)
    tracker.load(world.catalog)
    for frame in world.frames:
        tracker.observe(frame)
    before, arcs = (
        [(state.status, state.probability_valid, state.epoch) for state in tracker.states()],
        set(tracker.catalog.table(Pool).arcs),
    )
    with pytest.raises(InputError, match="max_lead_days"):
        tracker.observe(replace(frame, frame_id="years on", time=frame.time + timedelta(3650)))
    tracker.observe(replace(frame, frame_id="a month on", time=frame.time + timedelta(30)))
    assert [(state.status, state.probability_valid, state.epoch) for state in tracker.states()] == before
    assert arcs <= set(tracker.catalog.table(Pool).arcs)
    assert tracker.catalog.newest_frame_s() == pytest.approx(to_seconds(frame.time), abs=60)
    tracker.observe(replace(frame, frame_id="borne out", time=frame.time + timedelta(31)))
    assert tracker.catalog.newest_frame_s() == pytest.approx(to_seconds(frame.time) + 31 * 86400, abs=60)


def test_a_worker_in_a_gigabyte_refuses_what_is_past_each_limit_and_goes_on(kafka, redis_url, settings, tmp_path):
    world, config = SmallWorld(tmp_path, scans=1), settings_file(settings, tmp_path)
    skyledger("load", world.catalog_file, "--redis", redis_url, "--config", config)
    frame = world.frames[0]
    messages = [
        b" " * 2**25 + b"{}",
        b"[" * 100_000,
        b'{"observations": [' + b"{}," * 5_000_000 + b"{}]}",
        msgspec.json.encode(replace(frame, observations=[Observation(range_km=900.0)] * 100_001)),
        msgspec.json.encode(replace(frame, time=frame.time + timedelta(3650))),
    ]
    producer = KafkaProducer(bootstrap_servers=kafka, max_request_size=2**26, enable_idempotence=False)
    with serving(kafka, redis_url, world.sensors_file, config) as worker, closing(producer):

        def spent_s():
            return sum(map(int, Path(f"/proc/{worker.process.pid}/stat").read_text().split()[13:15])) / 100

        resource.prlimit(worker.process.pid, resource.RLIMIT_DATA, (2**30, 2**30))
        for count, message in enumerate(messages, 1):
            start_s = spent_s()
            producer.send(f"{settings.kafka.prefix}.frames", message).get()
            until(lambda count=count: worker.settled(0, count))
            assert spent_s() - start_s < 2
        producer.send(f"{settings.kafka.prefix}.frames", msgspec.json.encode(frame)).get()
        until(lambda: worker.settled(1, len(messages)))
        assert "MemoryError" not in worker.log.read_text()
