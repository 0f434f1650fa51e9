"""What all the steps of one session have in common."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from edge_master.cluster.clock import Clock
from edge_master.cluster.fleet import Fleet
from edge_master.execution.deadlines import StragglerPolicy
from edge_master.planning.options import Options
from edge_master.profiling.turns import Turns


class UnsuitableFrame(Exception):
    """This frame cannot go through this plan, so the whole model on the gateway must give its answer or its error.

    A message, if there is one, is shown to the user.
    """


@dataclass(frozen=True)
class SessionContext:
    fleet: Fleet
    options: Options
    policy: StragglerPolicy = field(default_factory=StragglerPolicy)
    turns: Turns = field(default_factory=Turns)
    # Computes the gateway's own parts of rounds. One thread is enough, as a run of ONNX Runtime takes every core.
    worker: ThreadPoolExecutor = field(default_factory=partial(ThreadPoolExecutor, 1, "fcdcc-worker"))

    @property
    def clock(self) -> Clock:
        return self.fleet.clock

    def close(self) -> None:
        self.worker.shutdown(wait=False)
