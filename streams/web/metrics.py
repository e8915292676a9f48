"""What a worker tells Prometheus. Counters are the worker's own; gauges of the catalog are the same on all."""

import time
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from ...processors.association.marginals import METHODS
from ...processors.initiation.pool import Pool
from ...schemas import SensorEstimate
from ..store.batch import Batch

_STAGE_BUCKETS_S = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._frames = self._counter("frames", "Frames committed", "sensor")
        self._observations = self._counter("observations", "Observations committed", "sensor")
        self._outcomes = self._counter("outcomes", "Observations by outcome, and tracks missed", "sensor", "outcome")
        self._clusters = self._counter("clusters", "Association clusters by the method that solved them", "method")
        self._events = self._counter("events", "Track events committed", "type")
        self._rejects = self._counter("rejects", "Messages and observations rejected", "scope")
        self._commands = self._counter("commands", "Commands committed")
        self._repeated = self._counter("repeated_frames", "Frames that had been committed before")
        self._unknown_keys = self._counter("messages_with_unknown_keys", "Messages used without some of their keys")
        self._dropped = self._counter("pool_dropped", "Arcs and candidate orbits dropped by the pool's caps")
        self._pool = self._gauge("pool_size", "What waits to be linked into new tracks", "kind")
        self.clashes = self._counter("commit_clashes", "Commits redone because another worker came first")
        self._healthy = self._gauge("sensor_healthy", "0 while a sensor sees almost nothing that it should", "sensor")
        self._bias = self._gauge("sensor_bias", "Measured minus true, in the quantity's unit", "sensor", "quantity")
        self._noise = self._gauge("sensor_noise", "One sigma, in the quantity's unit", "sensor", "quantity")
        self._tracks = self._gauge("tracks", "Tracks in the catalog", "status")
        self._lag = self._gauge("consumer_lag_messages", "Input not yet committed", "topic", "partition")
        self.outbox = self._gauge("outbox_depth_messages", "Outputs not yet published")
        self._ready = self._gauge("ready", "1 while /readyz answers 200")
        self._last_input = self._gauge("last_input_timestamp_seconds", "When its last frame was committed", "sensor")
        self._expired = self._gauge("expired_messages", "Input that Kafka dropped unread, over all workers")
        self._set_aside = self._gauge("set_aside_messages", "Outputs too large for their topic, over all workers")
        self._stages = Histogram(
            "skyledger_stage_seconds", "Time per stage", ["stage"], buckets=_STAGE_BUCKETS_S, registry=self._registry
        )
        for scope in ("message", "observation"):
            self._rejects.labels(scope)
        self.start_clock()

    def start_clock(self) -> None:
        self._lap_start_s = time.perf_counter()

    def stage_finished(self, stage: str) -> None:
        self._stages.labels(stage).observe(time.perf_counter() - self._lap_start_s)
        self.start_clock()

    def timing(self, stage: str) -> AbstractContextManager[object]:
        """For a stage on another thread than the ledger's."""
        return self._stages.labels(stage).time()

    def count(self, batch: Batch) -> None:
        for outcome in batch.outcomes:
            sensor, uncorrelated = outcome.frame.sensor_id, outcome.track_ids.count(None)
            self._frames.labels(sensor).inc()
            self._observations.labels(sensor).inc(len(outcome.track_ids))
            self._outcomes.labels(sensor, "associated").inc(len(outcome.track_ids) - uncorrelated)
            self._outcomes.labels(sensor, "uncorrelated").inc(uncorrelated)
            self._outcomes.labels(sensor, "missed").inc(len(outcome.missed))
            self._dropped.inc(outcome.dropped)
            self._healthy.labels(sensor).set(outcome.sensor_healthy)
            for method, clusters in zip(METHODS, outcome.cluster_methods.tolist(), strict=True):
                self._clusters.labels(method).inc(clusters)
        for event in batch.events:
            self._events.labels(event.type).inc()
        for reject in batch.rejects:
            self._rejects.labels(reject.scope).inc()
        self._commands.inc(batch.commands)
        self._repeated.inc(batch.repeated)
        self._unknown_keys.inc(batch.with_unknown_keys)

    def show_pool(self, pool: Pool) -> None:
        self._pool.labels("arcs").set(len(pool.arcs))
        self._pool.labels("candidates").set(len(pool.candidates))

    def show_calibration(self, estimates: Iterable[SensorEstimate]) -> None:
        for one in estimates:
            self._bias.labels(one.sensor_id, one.quantity).set(one.bias)
            if one.noise_sigma is not None:
                self._noise.labels(one.sensor_id, one.quantity).set(one.noise_sigma)

    def show_totals(self, counts: Mapping[str, int], last_inputs_s: Mapping[str, float]) -> None:
        self.outbox.set(counts["unpublished"])
        self._expired.set(counts["expired"])
        self._set_aside.set(counts["set_aside"])
        self._last_input.clear()
        for sensor, time_s in last_inputs_s.items():
            self._last_input.labels(sensor).set(time_s)

    def exposition(self, tracks: Mapping[str, int], lag: Mapping[tuple[str, int], int], *, ready: bool) -> bytes:
        for status, count in tracks.items():
            self._tracks.labels(status).set(count)
        self._lag.clear()
        for (topic, partition), messages in lag.items():
            self._lag.labels(topic, partition).set(messages)
        self._ready.set(ready)
        return generate_latest(self._registry)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"skyledger_{name}", meaning, labels, registry=self._registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"skyledger_{name}", meaning, labels, registry=self._registry)
