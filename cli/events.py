"""`skyledger events`: track events on standard output, as they happen."""

import math
import time
from argparse import Namespace

import msgspec

from ..schemas.formats.config import read_settings
from ..streams.client import Subscription


def run(arguments: Namespace) -> None:
    settings, idle_s = read_settings(arguments.config), math.inf if arguments.idle is None else arguments.idle
    with Subscription(arguments.broker, "events", settings=settings.kafka) as subscription:
        last_s = time.monotonic()
        while time.monotonic() - last_s <= idle_s:
            for event in subscription.poll(0.5):
                print(msgspec.json.encode(event).decode(), flush=True)
                last_s = time.monotonic()
