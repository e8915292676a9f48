"""`skyledger serve`: one stream worker."""

import asyncio
import logging
import os
import signal
import threading
from argparse import Namespace

from ..schemas import InputError, Settings
from ..schemas.formats.config import read_sensors, read_settings
from ..schemas.sensors import Sensors
from ..streams.kafka.topics import create_topics
from ..streams.store.redis_store import Store
from ..streams.web.routes import is_loopback, listen
from ..streams.worker import Worker
from .main import DONE, report_failure

_STOP_DEADLINE_S = 10.0

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    settings, sensors = read_settings(arguments.config), read_sensors(arguments.sensors)
    if not (arguments.http_token or arguments.http_open or is_loopback(arguments.http[0])):
        raise InputError(
            f"--http: {arguments.http[0]} would show the catalog to the network. Set SKYLEDGER_HTTP_TOKEN, "
            "or give --http-open."
        )
    store = Store(arguments.redis, settings.store)
    store.connection.warn_if_volatile()
    create_topics(arguments.broker, settings.kafka)
    asyncio.run(_serve(arguments, store, sensors, settings))


async def _serve(arguments: Namespace, store: Store, sensors: Sensors, settings: Settings) -> None:
    """It leaves by `os._exit`: Faust would commit offsets on its way out of a failure, and hang without its broker."""
    stop = asyncio.Event()

    def on_signal() -> None:
        stop.set()
        threading.Timer(_STOP_DEADLINE_S, os._exit, [DONE]).start()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    try:
        group = store.consumer_group(settings.kafka.prefix, replay=arguments.replay)
        worker = Worker(arguments.broker, group, store, sensors, settings)
        host, port = arguments.http
        await listen(worker, host, port, arguments.http_token)
        _log.info("Serving on http://%s:%d/", host, port)
        await worker.run(stop)
    except Exception as error:
        os._exit(report_failure(error))
    os._exit(DONE)
