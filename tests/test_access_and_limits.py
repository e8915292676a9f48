"""TLS and passwords against the real servers, and input that is past a limit."""

import gzip
import json
import subprocess
import time
from datetime import timedelta

import pytest
from helpers import SmallWorld, serving, settings_file, skyledger, tool, until
from msgspec.structs import replace

from skyledger.processors.tracker import Tracker
from skyledger.schemas import InputError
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
        set(tracker.catalog.pool.arcs),
    )
    with pytest.raises(InputError, match="max_lead_days"):
        tracker.observe(replace(frame, frame_id="years on", time=frame.time + timedelta(3650)))
    tracker.observe(replace(frame, frame_id="a month on", time=frame.time + timedelta(30)))
    assert [(state.status, state.probability_valid, state.epoch) for state in tracker.states()] == before
    assert arcs <= set(tracker.catalog.pool.arcs)
