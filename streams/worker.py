"""One stream worker: agents bring messages, the ledger commits them, the relay publishes, HTTP shows the result."""

import asyncio
import logging
import math
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from ..processors.initiation.pool import Pool
from ..schemas import InputError, Settings
from ..schemas.sensors import Sensors
from .inputs import Input, Message, input_from, provenance_of
from .kafka.agents import Agents, Delivery
from .kafka.relay import Relay
from .store.connection import PASSING_FAULTS
from .store.crashes import CrashGuard
from .store.ledger import Ledger
from .store.redis_store import Store
from .warm_up import warm_up
from .web.metrics import Metrics
from .web.replica import Replica

_RETRY_S = 1.0
_CATCH_UP_S = 1.0

_log = logging.getLogger(__name__)


class Worker:
    """Make it inside a running event loop."""

    def __init__(self, brokers: str, group: str, store: Store, sensors: Sensors, settings: Settings) -> None:
        self.store, self.metrics = store, Metrics()
        self.ledger = Ledger(store, sensors, settings, finished=self.metrics.stage_finished)
        self.replica = Replica(store, sensors, settings)
        self._scratch = tempfile.TemporaryDirectory(prefix="skyledger-")
        kafka, scratch = settings.kafka, self._scratch.name
        self._agents = Agents(brokers, kafka, group, ("frames", "commands"), settings.store.batch_size, scratch)
        # Images have a consumer of their own: Faust stops reading all of an app's topics when one falls behind.
        self._image_agents = Agents(brokers, kafka, f"{group}-images", ("images",), 1, f"{scratch}/images")
        self._consumers = self._agents, self._image_agents
        self._relay = Relay(store, brokers, kafka)
        self._image_thread = ThreadPoolExecutor(1, "images")
        self._thread = ThreadPoolExecutor(1, "ledger")  # the only one that touches the catalog
        self._guard = CrashGuard(store)
        self._started, self._unpublished = False, 0
        self.tracks_by_status: dict[str, int] = {}

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set. If it raises, end the process at once, so that no offset is committed after it."""
        await self._retrying(self.store.migrate)
        relaying = asyncio.create_task(self._relay.run())
        await self._retrying(self._catch_up)
        await asyncio.get_running_loop().run_in_executor(self._thread, warm_up)
        await asyncio.gather(*(agents.start() for agents in self._consumers))
        self._started = True
        jobs = self._consume(), self._consume_images(), self._follow_others(), self._watch_faust()
        working = [asyncio.create_task(job) for job in jobs]
        stopping = asyncio.create_task(stop.wait())
        for task in (await asyncio.wait([relaying, *working, stopping], return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()

        self._started = False
        working.pop().cancel()
        await asyncio.gather(*(agents.app.stop() for agents in self._consumers))  # each waits for what it handed over
        self._relay.stop()
        await relaying
        self._scratch.cleanup()

    async def not_ready(self) -> str | None:
        """Why it cannot take input now, if so."""
        if not (self._started and all(agents.joined for agents in self._consumers)):
            return "starting, stopping, or joining its Kafka group"
        try:
            await asyncio.to_thread(self.store.head)
        except PASSING_FAULTS:
            return "Redis does not answer"
        return None

    async def exposition(self) -> bytes:
        try:
            unpublished: float = (await asyncio.to_thread(self.store.counts))["unpublished"]
        except PASSING_FAULTS:
            unpublished = math.nan
        return self.metrics.exposition(
            self.tracks_by_status, self._agents.lag() | self._image_agents.lag(), unpublished
        )

    async def _consume(self) -> None:
        async for batch in self._agents.batches():
            await self._outbox_has_room()
            await self._retrying(partial(self.store.check_offsets, self._agents.committed_offsets()))
            await self._retrying(partial(self._process, batch))
            await self._agents.acknowledge(batch)

    async def _consume_images(self) -> None:
        async for batch in self._image_agents.batches():
            await self._outbox_has_room()
            await self._retrying(partial(self.store.check_offsets, self._image_agents.committed_offsets()))
            await self._retrying(partial(self._process_image, batch[0].message), self._image_thread)
            await self._image_agents.acknowledge(batch)

    async def _outbox_has_room(self) -> None:
        """Input waits in Kafka while outputs cannot be published, so that they do not fill Redis."""
        while self._unpublished > self.ledger.tracker.settings.store.max_unpublished:
            await asyncio.sleep(_RETRY_S)

    async def _follow_others(self) -> None:
        while True:
            await asyncio.sleep(_CATCH_UP_S)
            offsets = self._agents.committed_offsets() | self._image_agents.committed_offsets()
            await self._retrying(partial(self.store.check_offsets, offsets))
            await self._retrying(self._catch_up)

    async def _watch_faust(self) -> None:
        while not (failed := [agents.app for agents in self._consumers if agents.app.should_stop]):
            await asyncio.sleep(0.5)
        raise RuntimeError("the Kafka consumer has failed") from failed[0].crash_reason

    async def _retrying(self, job: Callable[[], None], thread: ThreadPoolExecutor | None = None) -> None:
        warned = False
        while True:
            try:
                return await asyncio.get_running_loop().run_in_executor(thread or self._thread, job)
            except PASSING_FAULTS as error:
                if not warned:
                    _log.warning(
                        "Input waits in Kafka until Redis at %s is back: %s", self.store.connection.name, error
                    )
                warned = True
                await asyncio.sleep(_RETRY_S)

    def _catch_up(self) -> None:
        self.ledger.catch_up()
        self._unpublished = self.store.counts()["unpublished"]
        self.tracks_by_status = self.ledger.tracker.catalog.count_by_status()
        self.metrics.show_pool(self.ledger.tracker.catalog.table(Pool))
        self.metrics.show_calibration(self.ledger.tracker.sensor_estimates())

    def _process(self, deliveries: list[Delivery]) -> None:
        self.metrics.start_clock()
        inputs = [input_from(item.message, is_frame=item.topic == "frames") for item in deliveries]
        self.metrics.stage_finished("decode")
        for part in self._guard.safe_batches(inputs):
            self._commit(part)

    def _process_image(self, message: Message) -> None:
        """On the images' thread, but for the commit. The guard is over the reading too, which may run out of memory."""
        from .images import message_inputs

        provenance, tracker = provenance_of(message), self.ledger.tracker
        unread = Input(provenance, InputError("it was delivered again, after its mark was forgotten. Send it again."))
        done, _ = self.store.done([], [provenance.mark or ""])
        for inputs in self._guard.safe_batches([unread]):
            if inputs[0] is unread and not done:
                with self.metrics.timing("blind_search"):
                    inputs = message_inputs(
                        provenance,
                        message.value or b"",
                        tracker.sensors,
                        tracker.settings.images,
                        lambda *wanted: self._thread.submit(tracker.earlier_images, *wanted).result(),
                    )
            self._thread.submit(self._commit_image, inputs).result()

    def _commit_image(self, inputs: list[Input]) -> None:
        self.metrics.start_clock()
        self._commit(inputs)

    def _commit(self, inputs: list[Input]) -> None:
        clashes = self.ledger.clashes
        batch = self.ledger.process(inputs)
        self.metrics.count(batch)
        self.metrics.clashes.inc(self.ledger.clashes - clashes)
        self.tracks_by_status = self.ledger.tracker.catalog.count_by_status()
        for reject in batch.rejects:
            _log.warning("Rejected: %s", reject)
