"""The catalog that HTTP reads: a second cache of the store's, on a thread of its own."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ...processors.tracker import Tracker
from ...schemas import Settings
from ...schemas.sensors import Sensors
from ..store.ledger import Ledger
from ..store.redis_store import Store

T = TypeVar("T")


class Replica:
    """It is filled by the first read, so a worker that nobody looks at holds one catalog."""

    def __init__(self, store: Store, sensors: Sensors, settings: Settings) -> None:
        self._ledger, self._thread = Ledger(store, sensors, settings), ThreadPoolExecutor(1, "http")

    def use_sensors(self, sensors: Sensors) -> None:
        self._thread.submit(self._ledger.use_sensors, sensors)

    async def read(self, job: Callable[[Tracker], T]) -> T:
        """Look at the catalog as it was last committed."""

        def caught_up() -> T:
            self._ledger.catch_up()
            self._ledger.tracker.update_dynamics()
            return job(self._ledger.tracker)

        return await asyncio.get_running_loop().run_in_executor(self._thread, caught_up)
