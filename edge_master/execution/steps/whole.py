"""Whole frames on single devices, for throughput."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import onnxruntime as ort

from edge_master.cluster.local import LocalGraph
from edge_master.coding.terms import Array, Shape
from edge_master.coding.wire import check_result
from edge_master.execution.driver import DeadlineEstimator, RoundDriver, SessionContext, StepSpec
from edge_master.execution.report import FrameReport
from edge_master.execution.round import RoundSpec
from edge_master.graph.model import Model
from edge_master.graph.subgraph import Subgraph, cut
from edge_master.planning.plan import GATEWAY, WholeStep


def whole_graphs(model: Model, step: WholeStep) -> dict[int, Subgraph]:
    return dict.fromkeys(
        (agent_index for agent_index in step.agent_indices if agent_index != GATEWAY),
        cut(model, step.nodes, sized=True),
    )


class WholeExecutor:
    """Tensors travel in their own types whatever the wire: a frame's arithmetic dwarfs its traffic."""

    def __init__(
        self, model: Model, shapes: Mapping[str, Shape], step: WholeStep, context: SessionContext, whole: LocalGraph
    ) -> None:
        graphs = whole_graphs(model, step)
        agent_indices = tuple(graphs)
        graph = graphs[agent_indices[0]]
        self.graphs = {agent_index: [graph] for agent_index in agent_indices}
        self.reads, self._outputs = graph.inputs, graph.outputs
        self._context, self._whole = context, whole
        self._layouts = [(np.dtype(model.dtype(name)), shapes[name]) for name in graph.outputs]
        self._step_spec = StepSpec("whole frame", {0: graph.digest})
        self._round_spec = RoundSpec(
            {0: agent_indices}, lambda held, pieces: () if held or pieces else (0,), help=context.options.help
        )
        self._patience = DeadlineEstimator(1 + 4 * step.slowest, factor=1.5, slack=0.1 + step.slowest)
        self._gateway = threading.Lock()

    def run(self, values: dict[str, Any], report: FrameReport) -> None:
        inputs = tuple(values[name] for name in self.reads)
        if self._gateway.acquire(blocking=False):
            try:
                outputs = self._whole.run(inputs)
                # An emulated gateway is not free until the wall has caught up with its work.
                time.sleep(self._context.clock.seconds_until(self._context.clock.now()))
            finally:
                self._gateway.release()
        else:
            work = _WholeWork(inputs, self._layouts, self._whole)
            done = RoundDriver(self._context, self._step_spec, self._patience, self._round_spec, work, report).run()
            outputs = work.outputs
            report.tiled += 1
            report.fallback += bool(done.pieces)
            report.remote_macs += 0 if done.pieces else report.macs
        values.update(zip(self._outputs, outputs, strict=True))


class _WholeWork:
    def __init__(
        self, inputs: tuple[Array, ...], layouts: Sequence[tuple[np.dtype[Any], Shape]], whole: LocalGraph
    ) -> None:
        self._inputs, self._layouts, self._whole = inputs, layouts, whole
        self.outputs: list[Array] = []

    def share(self, share: int) -> tuple[Array, ...]:
        return self._inputs

    def accept(self, share: int, arrays: tuple[Array, ...]) -> None:
        check_result(arrays, self._layouts)
        self.outputs = [array.copy() for array in arrays]

    def piece(self, piece: int) -> Callable[[ort.RunOptions], Sequence[Array]]:
        return partial(self._whole.run, self._inputs)

    def accept_piece(self, piece: int, arrays: Sequence[Array]) -> None:
        self.outputs = list(arrays)

    def input_is_finite(self) -> bool:
        return all(np.isfinite(array).all() for array in self._inputs)
