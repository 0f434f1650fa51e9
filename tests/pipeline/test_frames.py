"""Which of a camera's frames are run. The test paces both the camera and the model, so speed decides nothing."""

import itertools
import queue
import time
from contextlib import closing, suppress

from edge_master.cluster.roster import Roster
from edge_master.graph.load import load_model
from edge_master.pipeline.frames import Pipeline
from edge_master.pipeline.runner import Runner
from edge_master.planning.options import make_options
from edge_master.sim.cluster import ClusterHandle
from edge_master.sources.capture import Camera, Capture
from edge_master.sources.inputs import Inputs
from edge_master.sources.multiplexer import SourceMultiplexer
from tests.support.agent_client import PATIENCE, wait_for
from tests.support.cameras import jpeg, number_of, one_step_model
from tests.support.detectors import processor


class PacedCamera:
    def __init__(self):
        self._numbers, self._frames = itertools.count(), queue.Queue()

    def send(self, count):
        """Returns the last frame's number, once the multiplexer has that frame."""
        for number in itertools.islice(self._numbers, count):
            self._frames.put(number)
        wait_for(lambda: not self._frames.unfinished_tasks, PATIENCE)
        return number

    def captures(self, stop):
        while not stop.is_set():
            with suppress(queue.Empty):
                yield Capture("camera", jpeg(self._frames.get(timeout=0.02)), arrived=time.monotonic())
                self._frames.task_done()


def test_the_model_always_runs_the_newest_frame_and_the_next_is_prepared_meanwhile():
    camera, proto, stale_at, runs = PacedCamera(), one_step_model(), {}, itertools.count()

    class Observed(Pipeline):
        def _prepare(self, capture):
            prepared = super()._prepare(capture)
            stale_at[capture.position] = prepared.stale_at
            return prepared

    class Slow(Runner):
        def answer(self, frame, *options):
            """Five frames arrive during each run but the last."""
            turn = next(runs)
            if turn == 0:  # Nothing is prefetched during the run that follows planning.
                camera.send(5)
            elif turn < 3:
                prefetched = camera.send(1)
                wait_for(lambda: prefetched in stale_at and time.monotonic() > stale_at[prefetched], PATIENCE)
                camera.send(4)
            return super().answer(frame, *options)

    model, options = load_model(proto.SerializeToString()), make_options(0, plan="local")
    with (
        ClusterHandle.connect(Roster(())) as cluster,
        closing(Slow(model, processor(proto), cluster, options)) as runner,
        SourceMultiplexer(Inputs([], [Camera("camera", camera.captures)]), max_frames=4) as multiplexer,
    ):
        camera.send(1)
        results = list(Observed(multiplexer, processor(proto), runner))
    assert [number_of(result.frame.picture) for result in results] == [0, 5, 10, 15]
    assert [result.capture.dropped for result in results] == [0, 4, 8, 12]
