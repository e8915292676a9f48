"""`skyledger serve`: one stream worker."""

import asyncio
import logging
import os
import signal
import sys
import threading
from argparse import Namespace

from ..schemas import InputError, Settings
from ..schemas.formats.config import read_settings
from ..streams.kafka.cluster import Cluster
from ..streams.kafka.topics import TOPICS
from ..streams.sensor_file import SensorFile
from ..streams.store.redis_store import ConsumerGroupChanged, Store
from ..streams.web.routes import is_loopback, listen
from ..streams.worker import Worker
from .main import DONE, report_failure

_STOP_DEADLINE_S = 10.0
_RESTARTED = "_SKYLEDGER_RESTARTED"  # so that --replay counts only once

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    settings, sensors = read_settings(arguments.config), SensorFile(arguments.sensors)
    if not (arguments.http_token or arguments.http_open or is_loopback(arguments.http[0])):
        raise InputError(
            f"--http: {arguments.http[0]} would show the catalog to the network. Set SKYLEDGER_HTTP_TOKEN, "
            "or give --http-open."
        )
    store = Store(arguments.redis, settings.store)
    store.connection.warn_if_volatile()
    cluster = Cluster(arguments.broker, settings.kafka)
    cluster.create(TOPICS)
    asyncio.run(_serve(arguments, cluster, store, sensors, settings))


async def _serve(arguments: Namespace, cluster: Cluster, store: Store, sensors: SensorFile, settings: Settings) -> None:
    """It leaves by `os._exit`: Faust would commit offsets on its way out of a failure, and hang without its broker."""
    stop = asyncio.Event()

    def on_signal() -> None:
        stop.set()
        threading.Timer(_STOP_DEADLINE_S, os._exit, [DONE]).start()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the sensors file is followed without it
    try:
        worker = Worker(cluster, store, sensors, settings, replay=arguments.replay and _RESTARTED not in os.environ)
        host, port = arguments.http
        any_name = not arguments.http_host and (arguments.http_token or arguments.http_open)
        await listen(worker, host, port, arguments.http_token, None if any_name else arguments.http_host)
        _log.info("Serving on http://%s:%d/", host, port)
        await worker.run(stop)
    except ConsumerGroupChanged:
        # Faust cannot forget the offsets that it holds, short of a new process.
        _log.info("Starting again in a new consumer group, which reads the input from its start.")
        worker.scratch.cleanup()
        os.execve(sys.executable, sys.orig_argv, os.environ | {_RESTARTED: "1"})
    except Exception as error:
        os._exit(report_failure(error))
    os._exit(DONE)
