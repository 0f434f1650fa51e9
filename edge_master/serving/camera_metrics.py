"""Exposes the watched cameras, their events and the broker's connection to Prometheus."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_master.cameras.events import EventKind
from edge_master.cameras.group import CameraGroup
from edge_master.sources.status import SourceState


@dataclass(eq=False)
class CameraMetrics(Collector):
    group: CameraGroup

    def collect(self) -> Iterator[Metric]:
        cameras = self.group.cameras.values()
        up = GaugeMetricFamily("fcdcc_camera_up", "1 if the camera gives frames.", labels=["camera"])
        frames = CounterMetricFamily("fcdcc_camera_frames", "Frames by their outcome.", labels=["camera", "outcome"])
        for camera in cameras:
            up.add_metric([camera.name], camera.state is SourceState.LIVE)
            failed = camera.stats.failed
            outcomes = {"answered": camera.stats.frames - failed, "failed": failed, "dropped": camera.dropped}
            for outcome, count in outcomes.items():
                frames.add_metric([camera.name, outcome], count)
        # The series of a watched label start at zero, so that its first event shows as a rate.
        totals = {
            (each.name, label, kind): 0 for each in cameras for label in each.settings.labels for kind in EventKind
        }
        totals |= self.group.event_totals()
        events = CounterMetricFamily("fcdcc_events", "Objects that came or left.", labels=["camera", "label", "event"])
        objects = GaugeMetricFamily("fcdcc_camera_objects", "Objects in view.", labels=["camera", "label"])
        for (name, label, kind), count in totals.items():
            events.add_metric([name, label, kind.value], count)
            if kind is EventKind.APPEARED:
                objects.add_metric([name, label], self.group.cameras[name].counts[label])
        yield from (up, frames, events, objects)
        if broker := self.group.publisher:
            yield GaugeMetricFamily("fcdcc_mqtt_connected", "1 if the broker is connected.", broker.connected)
            yield GaugeMetricFamily("fcdcc_mqtt_waiting_events", "Events that wait for the broker.", broker.waiting)
            yield CounterMetricFamily("fcdcc_mqtt_dropped_events", "Events that found the queue full.", broker.dropped)
