"""Runs a whole-frame step: for throughput, each frame goes whole to whichever device is free."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import onnxruntime as ort

from edge_master.cluster.local import LocalGraph
from edge_master.cluster.snapshots import Capacity
from edge_master.coding.types import Array, Shape
from edge_master.coding.wire import WrongResult, check_result
from edge_master.execution.context import SessionContext
from edge_master.execution.deadlines import DeadlineEstimator
from edge_master.execution.driver import RoundDriver, StepSpec
from edge_master.execution.report import FrameReport
from edge_master.execution.round import RoundSpec
from edge_master.execution.values import Values
from edge_master.graph.model import Model
from edge_master.graph.nodes import attribute
from edge_master.graph.subgraph import Subgraph, cut
from edge_master.planning.plan import GATEWAY, WholeStep
from edge_master.planning.whole import largest_shape


def whole_graphs(model: Model, step: WholeStep) -> dict[int, Subgraph]:
    """Return the whole model as a subgraph, for each of the step's agents."""
    return dict.fromkeys((i for i in step.agent_indices if i != GATEWAY), cut(model, step.nodes, sized=True))


class WholeExecutor:
    """Tensors travel in their own types whatever the wire, as a frame's arithmetic far outweighs its traffic."""

    def __init__(
        self,
        model: Model,
        shapes: Mapping[str, Shape],
        step: WholeStep,
        context: SessionContext,
        whole_model: LocalGraph,
    ) -> None:
        graphs = whole_graphs(model, step)
        graph = next(iter(graphs.values()))
        self._digest = graph.digest
        self.graphs = {index: [graph] for index in graphs}
        self.inputs, self._outputs = graph.inputs, graph.outputs
        self._context, self._whole_model = context, whole_model
        self._layouts = [_output_type(model, name, shapes) for name in graph.outputs]
        self._gateway_helps = GATEWAY in step.agent_indices
        deadlines = DeadlineEstimator(1 + 4 * step.slowest, factor=1.5, slack=0.1 + step.slowest)
        self._step_spec = StepSpec("whole frame", deadlines)
        self._round_spec = RoundSpec(
            {0: tuple(graphs)},
            {0: graph.digest},
            lambda received, computed: () if received or computed else (0,),
            resend=True,
            attempts=2,
        )
        self._gateway_busy = threading.Lock()

    def run(self, values: Values, report: FrameReport) -> None:
        inputs = tuple(values[name] for name in self.inputs)
        if self._gateway_helps and self._is_gateways_turn() and self._gateway_busy.acquire(blocking=False):
            try:
                outputs = self._whole_model.run(inputs)
                self._context.clock.catch_up()
            finally:
                self._gateway_busy.release()
        else:
            tensors = _WholeTensors(inputs, self._layouts, self._whole_model)
            done = RoundDriver(self._context, self._step_spec, self._round_spec, tensors, report).run()
            outputs = tensors.outputs
            report.tiled += 1
            report.fallback += bool(done.computed)
            report.remote_macs += 0 if done.computed else report.macs
        values.update(zip(self._outputs, outputs, strict=True))

    def _is_gateways_turn(self) -> bool:
        """Return whether the agents are all at work, or all at rest.

        In between, an agent waits for a frame, and a frame run here would hold up the preparing of the next ones.
        """
        agents = self._context.fleet.availability(self.graphs).values()
        able = (agent for agent in agents if agent.trusted and self._digest in agent.loaded)
        return len({agent.capacity is Capacity.IDLE for agent in able}) < 2


class _OutputType(NamedTuple):
    dtype: np.dtype[Any]
    shape: Shape
    chosen_axis: int | None  # Along it, Compress may have kept any number.

    def expected(self, array: Array) -> tuple[np.dtype[Any], Shape]:
        shape, axis = list(self.shape), self.chosen_axis
        if axis is not None and array.ndim == len(shape):
            shape[axis] = min(shape[axis], array.shape[axis])
        return self.dtype, tuple(shape)


def _output_type(model: Model, name: str, shapes: Mapping[str, Shape]) -> _OutputType:
    axis = None if name in shapes else attribute(model.nodes[model.index.producers[name]], "axis", None)
    return _OutputType(np.dtype(model.dtype(name)), largest_shape(model, name, shapes) or (), axis)


class _WholeTensors:
    """The RoundTensors of a whole-frame step. Its one share and its one local part are both the whole frame."""

    def __init__(self, inputs: tuple[Array, ...], layouts: Sequence[_OutputType], whole_model: LocalGraph) -> None:
        self._inputs, self._layouts, self._whole_model = inputs, layouts, whole_model
        self.outputs: list[Array] = []

    def encode(self, share: int) -> tuple[Array, ...]:
        return self._inputs

    def accept(self, share: int, arrays: tuple[Array, ...]) -> None:
        if len(arrays) != len(self._layouts):
            raise WrongResult(f"it returned {len(arrays)} arrays in place of {len(self._layouts)}")
        check_result(arrays, list(map(_OutputType.expected, self._layouts, arrays)))
        self.outputs = [array.copy() for array in arrays]

    def local_job(self, part: int) -> Callable[[ort.RunOptions], Sequence[Array]]:
        return partial(self._whole_model.run, self._inputs)

    def accept_local(self, part: int, arrays: Sequence[Array]) -> None:
        self.outputs = list(arrays)

    def input_is_finite(self) -> bool:
        return all(np.isfinite(array).all() for array in self._inputs)
