"""A coded layer at run time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import onnxruntime as ort

from edge_master.cluster.local import LocalGraph
from edge_master.coding.codec import Exchange, LayerCodec
from edge_master.coding.terms import Array
from edge_master.errors import InputError
from edge_master.execution.driver import DeadlineEstimator, RoundDriver, SessionContext, StepSpec, UnsuitableFrame
from edge_master.execution.report import FrameReport
from edge_master.execution.round import Round, RoundSpec
from edge_master.graph.shares import share_graph
from edge_master.graph.subgraph import Subgraph
from edge_master.planning.plan import GATEWAY, CodedStep

# Before a step has been timed, an agent is allowed to be this slow.
SLOWEST_MACS = 1e9
SLOWEST_BYTES = 4e6


def share_graphs(step: CodedStep, codec: LayerCodec) -> dict[int, Subgraph]:
    """The subgraph of each share that goes to an agent, in the order of sending. Equal filters are one object."""
    shares = [share for share in step.code.order if step.agent_indices[share] != GATEWAY]
    distinct = {codec.filter_key(share): share for share in shares}
    graphs = {
        key: share_graph(codec.filters(share), codec.agent_window, dense=step.layer.dense, wire=step.wire)
        for key, share in distinct.items()
    }
    return {share: graphs[codec.filter_key(share)] for share in shares}


def make_codec(step: CodedStep, *, verify: bool = False, guard: bool = True) -> LayerCodec:
    layer, rectify = step.layer, bool(step.layer.rectified)
    return LayerCodec(
        layer.weight, layer.bias, layer.window, step.code, step.axis, step.wire, verify, rectify=rectify, guard=guard
    )


class CodedExecutor:
    def __init__(self, step: CodedStep, context: SessionContext) -> None:
        self._step, self._context = step, context
        self._codec = make_codec(step, verify=context.options.verify, guard=context.options.guard)
        graphs = share_graphs(step, self._codec)
        self.graphs = {step.agent_indices[share]: [graph] for share, graph in graphs.items()}
        self.reads = (step.layer.input,)
        # Where only the input is cut, every agent holds the same filters and can take any share.
        self._takers = {
            share: tuple(step.agent_indices[other] for other in graphs if graphs[other] is graph)
            for share, graph in graphs.items()
        }
        self._step_spec = StepSpec(step.layer.name, {share: graph.digest for share, graph in graphs.items()})
        self._patience: tuple[tuple[int, ...], DeadlineEstimator] | None = None
        groups = step.code.split.groups
        self._own_graphs = [LocalGraph(partial(self._block_graph, group), context.clock) for group in range(groups)]
        mine = (
            step.code.plain_blocks[share]
            for share, agent_index in enumerate(step.agent_indices)
            if agent_index == GATEWAY
        )
        self._own = tuple(block for blocks in mine for block in blocks if block is not None)
        for block in self._own:
            self._own_graphs[block % groups].open()

    def run(self, values: dict[str, Any], report: FrameReport) -> None:
        layer, code = self._step.layer, self._step.code
        x = values[layer.input]
        try:
            if not x.size or not x.ndim:
                raise UnsuitableFrame
            folded = layer.fold(x)
            exchange = self._codec.start(folded)
        except InputError as error:
            raise UnsuitableFrame from error
        done = self._collect(exchange, folded, report)
        y = exchange.finish()
        values[layer.rectified or layer.output] = layer.unfold(y, x.shape)
        report.coded += 1
        report.fallback += not done.pieces.issubset(self._own)
        report.remote_macs += y.size * layer.weight[0].size * (1 - len(done.pieces) / math.prod(code.split))

    def gather(self, x: Array, report: FrameReport) -> tuple[Exchange, Round]:
        """A round on a folded input, up to its decoding, for those who time that apart."""
        exchange = self._codec.start(x)
        return exchange, self._collect(exchange, x, report)

    def _collect(self, exchange: Exchange, x: Array, report: FrameReport) -> Round:
        spec = RoundSpec(
            self._takers, exchange.missing, self._own, help=self._context.options.help, fewest=self._step.code.needed
        )
        work = _CodedWork(exchange, x, self._own_graphs)
        return RoundDriver(self._context, self._step_spec, self._patience_for(x), spec, work, report).run()

    def _patience_for(self, x: Array) -> DeadlineEstimator:
        """Times seen at one input size say nothing of another."""
        known = self._patience
        if known is None or known[0] != x.shape:
            layer = self._step.layer
            pixels = x.size / x.shape[1] / math.prod(layer.window.strides)
            macs, size = pixels * layer.weight.size, x.nbytes + 4 * pixels * len(layer.weight)
            first = 1 + macs / self._step.code.needed / SLOWEST_MACS + size / SLOWEST_BYTES
            known = self._patience = x.shape, DeadlineEstimator(first, factor=3, slack=0.25)
        return known[1]

    def _block_graph(self, group: int) -> Subgraph:
        filters, dense = self._codec.block_filters(group), self._step.layer.dense
        wire = "f32" if self._step.wire == "i16" else self._step.wire
        return share_graph(filters, self._codec.agent_window, dense=dense, wire=wire, named=False)


class _CodedWork:
    def __init__(self, exchange: Exchange, x: Array, graphs: Sequence[LocalGraph]) -> None:
        self._exchange, self._x, self._graphs = exchange, x, graphs

    def share(self, share: int) -> tuple[Array, ...]:
        return self._exchange.share(share)

    def accept(self, share: int, arrays: tuple[Array, ...]) -> None:
        self._exchange.accept(share, arrays)

    def piece(self, piece: int) -> Callable[[ort.RunOptions], Sequence[Array]]:
        return partial(self._graphs[piece % len(self._graphs)].run, [self._exchange.block_input(piece)])

    def accept_piece(self, piece: int, arrays: Sequence[Array]) -> None:
        self._exchange.accept_block(piece, arrays[0])

    def input_is_finite(self) -> bool:
        return bool(np.isfinite(self._x).all())
