"""Times work on the gateway itself."""

import statistics
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from edge_master.cluster.clock import Clock
from edge_master.cluster.local import LocalGraph
from edge_master.coding.types import Shape, Wire
from edge_master.coding.wire import from_wire, to_wire
from edge_master.graph.model import Model
from edge_master.planning.costs import WIRE_BYTES
from edge_master.profiling.turns import Turns

# A CPU quota lets a short burst run at the host's full speed, so work that takes less than this is repeated.
SUSTAINED_SECONDS = 0.02


def blank_feed(model: Model, shapes: Mapping[str, Shape]) -> dict[str, Any]:
    return {name: np.zeros(shape, model.dtype(name)) for name, shape in shapes.items()}


def time_graph(graph: LocalGraph, feed: Mapping[str, Any], clock: Clock, turns: Turns | None = None) -> float:
    """Return the typical seconds of one run."""
    graph.open()
    arrays = [feed.get(name) for name in graph.inputs]
    turns = turns or Turns()
    try:
        return _typical_seconds(lambda: graph.run(arrays), clock, turns)
    finally:
        turns.give_back()


def time_wires(clock: Clock) -> tuple[dict[Wire, float], dict[Wire, float]]:
    """Return the seconds that each value of a tile takes to encode for each wire, and to decode."""
    tile = np.random.default_rng(0).standard_normal((1, 256, 56, 56), np.float32)[:, :, 10:30]
    encode, decode = {}, {}
    for wire in WIRE_BYTES:
        encode[wire] = sustained_seconds(partial(to_wire, tile, wire), clock) / tile.size
        decode[wire] = sustained_seconds(partial(from_wire, to_wire(tile, wire), wire, tile), clock) / tile.size
    return encode, decode


def sustained_seconds(work: Callable[[], object], clock: Clock) -> float:
    """Return the mean seconds of runs that follow one another without a pause, in the better of two tries."""
    means = []
    for _ in range(2):
        with clock.working():
            work()
            start, runs = clock.now(), 0
            while (seconds := clock.now() - start) < SUSTAINED_SECONDS or not runs:
                work()
                runs += 1
        means.append(seconds / runs)
    return min(means)


def _typical_seconds(work: Callable[[], object], clock: Clock, turns: Turns) -> float:
    """Return the median of a few runs after a first one. There are fewer runs if they are long."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 8 and sum(times) < 3):
        turns.take()
        with clock.working():
            start = clock.now()
            work()
            times.append(clock.now() - start)
    return statistics.median_low(times[1:])
