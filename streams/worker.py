"""One stream worker: agents bring messages, the ledger commits them, the relay publishes, HTTP shows the result."""

import asyncio
import gc
import logging
import math
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from kafka.errors import KafkaError

from ..processors.initiation.pool import Pool
from ..schemas import InputError, Settings
from ..schemas.errors import ServiceError
from .inputs import Input, Provenance, Stale, input_from, provenance_of
from .kafka.agents import Agents, Delivery
from .kafka.cluster import Cluster, Place
from .kafka.monitor import TopicMonitor
from .kafka.relay import Relay
from .kafka.rereading import gaps_before, read_again
from .kafka.topics import KafkaRecord, topic_name
from .sensor_file import SensorFile
from .store.connection import PASSING_FAULTS
from .store.crashes import CrashGuard
from .store.ledger import Ledger
from .store.redis_store import Store
from .store.refusals import Refusal, description_of
from .warm_up import warm_up
from .web.metrics import Metrics
from .web.replica import Replica

T = TypeVar("T")
_RETRY_S = 1.0
_CATCH_UP_S = 1.0
_PROBE_S = 3.0
_TRACKS_A_REPUBLISH = 2000

_log = logging.getLogger(__name__)


class Worker:
    """Make it inside a running event loop."""

    def __init__(
        self, cluster: Cluster, store: Store, sensor_file: SensorFile, settings: Settings, *, replay: bool = False
    ) -> None:
        self.store, self.metrics, self._cluster, self._sensor_file = store, Metrics(), cluster, sensor_file
        self.ledger = Ledger(store, sensor_file.sensors, settings, finished=self.metrics.stage_finished)
        self.replica = Replica(store, sensor_file.sensors, settings)
        self._monitor, self._relay = TopicMonitor(cluster, store), Relay(store, cluster)
        self._monitor.look()  # first, since topics that have been made anew call for a new group
        self._group = group = store.consumer_group(settings.kafka.prefix, replay=replay)
        self.scratch = tempfile.TemporaryDirectory(prefix="skyledger-")
        brokers, kafka, scratch = cluster.brokers, settings.kafka, self.scratch.name
        self._agents = Agents(brokers, kafka, group, ("frames", "commands"), settings.store.batch_size, scratch)
        # Images have a consumer of their own: Faust stops reading all of an app's topics when one falls behind.
        self._image_agents = Agents(brokers, kafka, f"{group}-images", ("images",), 1, f"{scratch}/images")
        self._consumers = self._agents, self._image_agents
        self._image_thread = ThreadPoolExecutor(1, "images")
        self._thread = ThreadPoolExecutor(1, "ledger")  # the only one that touches the catalog
        self._guard = CrashGuard(store)
        self._started, self._unpublished, self._sensors_are_new = False, 0, True
        self._waits: dict[object, str] = {}  # why each job that is being retried has failed
        self.tracks_by_status: dict[str, int] = {}

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set. If it raises, end the process at once, so that no offset is committed after it."""
        await self._retrying(self.store.migrate)
        relaying, monitoring = asyncio.create_task(self._relay.run()), asyncio.create_task(self._monitor.run())
        await self._retrying(self._catch_up)
        await asyncio.get_running_loop().run_in_executor(self._thread, warm_up)
        await asyncio.gather(*(agents.start() for agents in self._consumers))
        gc.freeze()  # or the collector would stop the stream now and then, to go through every library
        self._started = True
        consuming = [asyncio.create_task(job) for job in (self._consume(), self._consume_images())]
        chores = [monitoring, *map(asyncio.create_task, (self._look_after(), self._retry(), self._watch_faust()))]
        tasks = relaying, *consuming, *chores, asyncio.create_task(stop.wait())
        for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()

        self._started = False
        for task in chores:
            task.cancel()
        await asyncio.gather(*(agents.app.stop() for agents in self._consumers))  # each waits for what it handed over
        self._relay.stop()
        await relaying
        self.scratch.cleanup()

    async def not_ready(self) -> str | None:
        """Why it cannot take input, or publish what comes of it, now."""
        if problem := self._monitor.problem():
            return problem
        try:
            await asyncio.wait_for(asyncio.to_thread(self.store.check_writable), _PROBE_S)
        except (TimeoutError, *PASSING_FAULTS) as error:
            return f"Redis takes no writes: {str(error) or 'it does not answer'}"
        if not (self._started and all(agents.joined for agents in self._consumers)):
            return "starting, stopping, or joining its Kafka group"
        stalled = [topic for agents in self._consumers for topic, _ in agents.stalled]
        problems = *self._waits.values(), self._relay.problem, *(f"{topic} is not being read" for topic in stalled)
        return next(filter(None, problems), None)

    async def exposition(self) -> bytes:
        try:
            counts, heard = await asyncio.to_thread(lambda: (self.store.totals(), self.store.last_inputs()))
            self.metrics.show_totals(counts, {name: heard[name] for name in heard.keys() & self._sensor_file.sensors})
        except PASSING_FAULTS:
            self.metrics.outbox.set(math.nan)
        lag = self._agents.lag(self._monitor.ends) | self._image_agents.lag(self._monitor.ends)
        return self.metrics.exposition(self.tracks_by_status, lag, ready=not await self.not_ready())

    async def _consume(self) -> None:
        async for batch in self._agents.batches():
            await self._prepare_for(self._agents, batch)
            await self._retrying(partial(self._process, [(item.message, None) for item in batch]))
            await self._agents.acknowledge(batch)

    async def _consume_images(self) -> None:
        async for batch in self._image_agents.batches():
            await self._prepare_for(self._image_agents, batch)
            await self._retrying(partial(self._process_image, batch[0].message), self._image_thread)
            await self._image_agents.acknowledge(batch)

    async def _prepare_for(self, agents: Agents, batch: list[Delivery]) -> None:
        """Input waits in Kafka while outputs cannot be published, so that they do not fill Redis."""
        while self._outbox_is_full():
            await asyncio.sleep(_RETRY_S)
        first = {(item.message.topic, item.message.partition): item.message.offset for item in reversed(batch)}
        await self._retrying(partial(self._check_continuity, agents.committed_offsets(), first))

    def _outbox_is_full(self) -> bool:
        return self._unpublished > self.ledger.tracker.settings.store.max_unpublished

    async def _look_after(self) -> None:
        """Follow the other workers, and see to what no message calls for."""
        while True:
            await asyncio.sleep(_CATCH_UP_S)
            for agents in self._consumers:
                resting = agents.resting_positions(self._monitor.ends)
                reachable = resting if self._monitor.problem() is None else {}
                await self._retrying(partial(self._check_continuity, agents.committed_offsets(), reachable))
            await self._retrying(self._catch_up)
            # An empty Redis must not be published as the truth, so wait until its offsets have been checked.
            while self._relay.has_lease and self._agents.joined and not self._outbox_is_full():
                if not await self._retrying(self._republish):
                    break

    async def _retry(self) -> None:
        """Rejected frames and images: when asked, and when their sensor's description has changed."""
        while True:
            await asyncio.sleep(_CATCH_UP_S)
            if self._agents.joined and not self._outbox_is_full():
                await self._retrying(self._retry_refused, self._image_thread)

    async def _watch_faust(self) -> None:
        while not (failed := [agents.app for agents in self._consumers if agents.app.should_stop]):
            await asyncio.sleep(0.5)
        raise ServiceError(
            f"the Kafka consumer has failed ({failed[0].crash_reason!r:.200}). Check Kafka and your rights, "
            "and start the worker again: nothing is lost."
        )

    async def _retrying(self, job: Callable[[], T], thread: ThreadPoolExecutor | None = None) -> T:
        try:
            while True:
                try:
                    return await asyncio.get_running_loop().run_in_executor(thread or self._thread, job)
                except (KafkaError, *PASSING_FAULTS) as error:
                    server = "Kafka" if isinstance(error, KafkaError) else f"Redis at {self.store.connection.name}"
                    if not self._waits:
                        _log.warning("Input waits in Kafka until %s is back: %s", server, error)
                    self._waits[job] = f"waiting for {server.split()[0]}: {error}"
                    await asyncio.sleep(_RETRY_S)
        finally:
            self._waits.pop(job, None)

    def _check_continuity(self, committed: dict[str, int], reached: dict[Place, int]) -> None:
        """Redis must not be behind Kafka's offsets, and what has expired unread must be told of."""
        if gaps := gaps_before(self._cluster, self._group, reached, self.store.check_offsets(committed)):
            self._commit(gaps)

    def _catch_up(self) -> None:
        self._follow_sensor_file()
        self.ledger.catch_up()
        self._unpublished = self.store.counts()["unpublished"]
        self.tracks_by_status = self.ledger.tracker.catalog.count_by_status()
        self.metrics.show_pool(self.ledger.tracker.catalog.table(Pool))
        self.metrics.show_calibration(self.ledger.tracker.sensor_estimates())

    def _follow_sensor_file(self) -> None:
        if self._sensor_file.changed():
            self.ledger.use_sensors(self._sensor_file.sensors)
            self.replica.use_sensors(self._sensor_file.sensors)
            self._sensors_are_new = True

    def _republish(self) -> bool:
        """Returns whether there was anything to."""
        self.store.check_offsets(self._agents.committed_offsets())
        track_ids = self.store.topics.stale(_TRACKS_A_REPUBLISH) if self.store.head() else []
        if track_ids:
            self._commit([Input(Provenance("the catalog topic"), Stale(track_ids))])
            self._unpublished = self.store.counts()["unpublished"]
        return bool(track_ids)

    def _retry_refused(self) -> None:
        """On the images' thread."""
        refusals, sensors = self.store.refusals, self._sensor_file.sensors
        if self._sensors_are_new:
            held = refusals.all()
            described = {name: description_of(name, sensors) for name in {one.sensor_id for one in held}}
            changed = [one for one in held if one.description != described[one.sensor_id]]
            self._offer_again(changed, str(description_of(None, sensors)))
            self._sensors_are_new = sensors is not self._sensor_file.sensors
        for request, sensor_id in refusals.requests().items() if self._relay.has_lease else ():
            self._offer_again([one for one in refusals.all() if sensor_id in (None, one.sensor_id)], request)
            refusals.answered(request)

    def _offer_again(self, refused: list[Refusal], attempt: str) -> None:
        if not refused:
            return
        self._thread.submit(self.store.check_offsets, self._agents.committed_offsets()).result()
        for provenance, message in read_again(self._cluster, refused, attempt):
            if isinstance(message, InputError):
                self._thread.submit(self._commit, [Input(provenance, message)]).result()
            elif message.topic == topic_name(self._cluster.settings, "images"):
                self._process_image(message, provenance)
            else:
                self._thread.submit(self._process, [(message, provenance)]).result()
        still = {one.mark for one in refused} & {one.mark for one in self.store.refusals.all()}
        _log.info("Tried %d rejected messages again: %d are still refused.", len(refused), len(still))

    def _process(self, messages: list[tuple[KafkaRecord, Provenance | None]]) -> None:
        self._follow_sensor_file()
        self.metrics.start_clock()
        frames = topic_name(self._cluster.settings, "frames")
        inputs = [input_from(one, is_frame=one.topic == frames, provenance=origin) for one, origin in messages]
        self.metrics.stage_finished("decode")
        for part in self._guard.safe_batches(inputs):
            self._commit(part)

    def _process_image(self, message: KafkaRecord, provenance: Provenance | None = None) -> None:
        """On the images' thread, but for the commit. The guard is over the reading too, which may run out of memory."""
        from .images import message_inputs

        provenance, tracker = provenance or provenance_of(message), self.ledger.tracker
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
            self._thread.submit(self._commit, inputs).result()

    def _commit(self, inputs: list[Input]) -> None:
        self.metrics.start_clock()
        clashes = self.ledger.clashes
        batch = self.ledger.process(inputs)
        self.metrics.count(batch)
        self.metrics.clashes.inc(self.ledger.clashes - clashes)
        self.tracks_by_status = self.ledger.tracker.catalog.count_by_status()
        for reject in batch.rejects:
            _log.warning("Rejected: %s", reject)
