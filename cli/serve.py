"""`skyledger serve`: one stream worker."""

import asyncio
import logging
import os
import signal
import threading
from argparse import Namespace

from ..schemas import Settings
from ..schemas.formats.config import read_sensors, read_settings
from ..schemas.sensors import Sensors
from ..streams.store import Store
from ..streams.topics import create_topics
from ..streams.web import listen
from ..streams.worker import Worker
from .main import DONE, report_failure

_STOP_DEADLINE_S = 10.0

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    settings, sensors = read_settings(arguments.config), read_sensors(arguments.sensors)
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
        worker = Worker(arguments.broker, store, sensors, settings)
        await listen(worker, *arguments.http)
        _log.info("Serving on http://%s:%d/", *arguments.http)
        await worker.run(stop)
    except Exception as error:
        os._exit(report_failure(error))
    os._exit(DONE)
