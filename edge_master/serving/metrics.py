"""Exposes the service's counters and gauges to Prometheus."""

from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_master.serving.service import Finished, Service

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1, 1.5, 2.5, 5, 10)

_ROUNDS = ("coded", "tiled", "fallback")


class Metrics(Collector):
    """Frames are counted whichever protocol they came by."""

    def __init__(self, service: Service, more: Iterable[Collector] = ()) -> None:
        self._service = service
        self._seconds = Histogram(
            "fcdcc_frame_seconds", "From input tensors to output tensors.", ["model"], buckets=BUCKETS, registry=None
        )
        self._rounds = _counter("rounds", "Fallback rounds are those that the gateway finished.", "model", "kind")
        self._bytes = _counter("link_bytes", "Tasks sent to agents, and results received.", "direction")
        self._late = _counter("agent_late_frames", "Frames in which the agent was down, late or failing.", "agent")
        self._responses = _counter("http_responses", "HTTP responses by status.", "code")
        self._models: set[str] = set()
        self._registry = CollectorRegistry()
        for collector in (self, *more):
            self._registry.register(collector)
        ProcessCollector(registry=self._registry)
        for address in service.cluster.fleet.addresses:
            self._late.labels(address)
        service.watchers.append(self._count_frame)

    def count_response(self, status: int) -> None:
        self._responses.labels(status).inc()

    def exposition(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        pending = self._service.pending()
        self._follow_models(set(pending))
        for metric in (self._seconds, self._rounds, self._bytes, self._late, self._responses):
            for family in metric.collect():
                family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
                yield family
        waiting = GaugeMetricFamily("fcdcc_pending_frames", "Frames that wait or run.", labels=["model"])
        refused = CounterMetricFamily("fcdcc_refused_frames", "Frames that found the queue full.", labels=["model"])
        for name, count in pending.items():
            waiting.add_metric([name], count)
            refused.add_metric([name], self._service.refused[name])
        up = GaugeMetricFamily("fcdcc_agent_up", "1 if the agent answers and its results are taken.", labels=["agent"])
        heat = GaugeMetricFamily("fcdcc_agent_temperature_celsius", "Where the device tells it.", labels=["agent"])
        for agent in self._service.cluster.fleet.snapshot():
            up.add_metric([agent.address], agent.state.usable)
            if (
                agent.state.up
                and agent.status
                and isinstance(celsius := agent.status.health.get("temperature"), int | float)
            ):
                heat.add_metric([agent.address], celsius)
        yield from (waiting, refused, up, heat)

    def _follow_models(self, served: set[str]) -> None:
        """A model's series start at zero, so that its first frames show as a rate, and they go when it goes."""
        for name in served:
            self._open_series(name)
        for name in self._models - served:
            self._models.remove(name)
            self._seconds.remove(name)
            for kind in _ROUNDS:
                self._rounds.remove(name, kind)

    def _open_series(self, name: str) -> None:
        self._seconds.labels(name)
        for kind in _ROUNDS:
            self._rounds.labels(name, kind)
        self._models.add(name)

    def _count_frame(self, finished: Finished) -> None:
        name, report = finished.model, finished.report
        if name not in self._models:
            self._open_series(name)
        self._seconds.labels(name).observe(report.seconds)
        for kind, count in zip(_ROUNDS, (report.coded, report.tiled, report.fallback), strict=True):
            if count:
                self._rounds.labels(name, kind).inc(count)
        self._bytes.labels("sent").inc(report.bytes_sent)
        self._bytes.labels("received").inc(report.bytes_received)
        for address in report.stragglers:
            self._late.labels(address).inc()


def _counter(name: str, meaning: str, *labels: str) -> Counter:
    return Counter(f"fcdcc_{name}", meaning, labels, registry=None)
