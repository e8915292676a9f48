"""What the cases share: running the command, and servers and workers on loopback."""

import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from skyledger.schemas import Settings
from skyledger.streams.local_servers import child_process, free_port, kafka_jars, local_kafka, local_redis, local_tansu
from skyledger.streams.store.redis_store import Store

COMMAND = sys.executable, "-m", "skyledger.cli.main"
BROKER = "Apache Kafka" if kafka_jars() else "Tansu"
_PATIENCE_S = 1800.0


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def skyledger(*arguments: str | Path) -> Cost:
    start_s, process = time.perf_counter(), subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True)
    assert process.stderr is not None
    said = process.stderr.read()
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert not process.returncode, said
    return Cost(time.perf_counter() - start_s, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))


def until(condition: Callable[[], object]) -> None:
    deadline_s = time.monotonic() + _PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s, "timed out"
        time.sleep(0.05)


class Stack:
    """A broker, and a Redis that puts every commit on disk."""

    def __init__(self, running: ExitStack, partitions: int) -> None:
        self._running, self.folder = running, Path(running.enter_context(tempfile.TemporaryDirectory()))
        jars, folder = kafka_jars(), self.folder
        self.broker = running.enter_context(
            local_kafka(jars, folder, free_port()) if jars else local_tansu(folder, free_port())
        )
        self.url = running.enter_context(local_redis(folder, free_port()))
        self.store, self.config = Store(self.url, Settings().store), folder / "settings.toml"
        self.config.write_text(f"kafka.input_partitions = {partitions}")
        self._ports: list[int] = []

    def start_worker(self, sensors: Path) -> float:
        """Returns how long it took to be ready."""
        flags = f"--broker={self.broker}", f"--redis={self.url}", f"--sensors={sensors}", f"--config={self.config}"
        start_s, port = time.perf_counter(), free_port()
        command = [*COMMAND, "serve", *flags, f"--http=127.0.0.1:{port}"]
        self._running.enter_context(child_process(command, self.folder / "log", lambda: bool(_get(port, "readyz"))))
        self._ports.append(port)
        return time.perf_counter() - start_s

    def wait_for(self, frames: int) -> None:
        """Until so many are committed, and every output is published."""
        until(lambda: (counts := self.store.counts())["frames"] >= frames and not counts["unpublished"])

    def metric(self, name: str) -> float:
        """Summed over the workers."""
        lines = (line for port in self._ports for line in _get(port, "metrics").splitlines())
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"skyledger_{name}"))


@contextmanager
def servers(partitions: int = 1) -> Iterator[Stack]:
    with ExitStack() as running:
        yield Stack(running, partitions)


def _get(port: int, route: str) -> str:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}/{route}"
        ) as got:
            return str(got.read().decode())
    except OSError:
        return ""
