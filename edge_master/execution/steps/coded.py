"""Runs a coded step: one layer's input is encoded into a share for each agent, and the first results are decoded."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import onnxruntime as ort

from edge_master.cluster.local import LocalGraph
from edge_master.coding.codec import LayerCodec, RoundCodec
from edge_master.coding.types import Array
from edge_master.errors import InputError
from edge_master.execution.context import SessionContext, UnsuitableFrame
from edge_master.execution.deadlines import DeadlineEstimator
from edge_master.execution.driver import RoundDriver, StepSpec
from edge_master.execution.report import FrameReport
from edge_master.execution.round import Round, RoundSpec
from edge_master.execution.values import Values
from edge_master.graph.shares import share_graph
from edge_master.graph.subgraph import Subgraph
from edge_master.planning.plan import GATEWAY, CodedStep

# Until a step has been timed, its deadline allows for an agent as slow as this.
SLOWEST_MACS = 1e9  # a second
SLOWEST_BYTES = 4e6  # bytes/s


def share_graphs(step: CodedStep, codec: LayerCodec) -> dict[int, Subgraph]:
    """Return the subgraph of each share that goes to an agent, in the order of sending.

    Shares with equal filters get the same object.
    """
    shares = [share for share in step.code.order if step.agent_indices[share] != GATEWAY]
    distinct = {codec.filter_key(share): share for share in shares}
    graphs = {
        key: share_graph(codec.filters(share), codec.agent_window, dense=step.layer.dense, wire=step.wire)
        for key, share in distinct.items()
    }
    return {share: graphs[codec.filter_key(share)] for share in shares}


def make_codec(step: CodedStep, *, verify: bool = False) -> LayerCodec:
    layer, rectify = step.layer, bool(step.layer.relu_output)
    return LayerCodec(layer.weight, layer.bias, layer.window, step.code, step.axis, step.wire, verify, rectify=rectify)


class CodedExecutor:
    """Runs one coded layer as one round for each frame. The paper's experiments pass a `codec` of their own."""

    def __init__(self, step: CodedStep, context: SessionContext, codec: LayerCodec | None = None) -> None:
        self._step, self._context = step, context
        self._codec = codec or make_codec(step, verify=context.options.verify)
        graphs = share_graphs(step, self._codec)
        self.graphs = {step.agent_indices[share]: [graph] for share, graph in graphs.items()}
        self.inputs = (step.layer.input,)
        # Where only the input is cut, every agent holds the same filters and can take any share.
        self._candidates = {
            share: tuple(step.agent_indices[other] for other in graphs if graphs[other] is graph)
            for share, graph in graphs.items()
        }
        self._digests = {share: graph.digest for share, graph in graphs.items()}
        self._latest: tuple[tuple[int, ...], StepSpec] | None = None  # The last input's shape, and its deadlines.
        groups = step.code.split.groups
        self._block_graphs = [LocalGraph(partial(self._block_graph, group), context.clock) for group in range(groups)]
        own = (step.code.plain_blocks[share] for share, index in enumerate(step.agent_indices) if index == GATEWAY)
        self._gateway_blocks = tuple(block for blocks in own for block in blocks if block is not None)
        for block in self._gateway_blocks:
            self._block_graphs[block % groups].open()

    def run(self, values: Values, report: FrameReport) -> None:
        layer, code = self._step.layer, self._step.code
        x = values[layer.input]
        try:
            if not x.size or not x.ndim:
                raise UnsuitableFrame
            folded = layer.fold(x)
            round_codec = self._codec.start(folded)
        except InputError as error:
            raise UnsuitableFrame from error
        done = self.run_round(round_codec, folded, report)
        y = round_codec.finish()
        values[layer.relu_output or layer.output] = layer.unfold(y, x.shape)
        report.coded += 1
        report.fallback += not done.computed.issubset(self._gateway_blocks)
        report.remote_macs += y.size * layer.weight[0].size * (1 - len(done.computed) / math.prod(code.split))

    def run_round(self, round_codec: RoundCodec, x: Array, report: FrameReport) -> Round:
        """Gather enough results for `round_codec`, which was started on `x`, to be decoded."""
        spec = RoundSpec(
            self._candidates,
            self._digests,
            round_codec.missing,
            self._gateway_blocks,
            min_shares=self._step.code.needed,
        )
        tensors = _CodedTensors(round_codec, x, self._block_graphs)
        return RoundDriver(self._context, self._step_spec(x), spec, tensors, report).run()

    def _step_spec(self, x: Array) -> StepSpec:
        """The deadlines start afresh when the input's size changes, as the old times no longer apply."""
        latest = self._latest
        if latest is None or latest[0] != x.shape:
            layer = self._step.layer
            pixels = x.size / x.shape[1] / math.prod(layer.window.strides)
            macs, size = pixels * layer.weight.size, x.nbytes + 4 * pixels * len(layer.weight)
            first = 1 + macs / self._step.code.needed / SLOWEST_MACS + size / SLOWEST_BYTES
            latest = self._latest = x.shape, StepSpec(layer.name, DeadlineEstimator(first, factor=3, slack=0.25))
        return latest[1]

    def _block_graph(self, group: int) -> Subgraph:
        """Return the graph with which the gateway computes the plain blocks of one group of filters."""
        filters, dense = self._codec.block_filters(group), self._step.layer.dense
        return share_graph(filters, self._codec.agent_window, dense=dense, wire="f32", named=False)


class _CodedTensors:
    """The RoundTensors of a coded step. Its local parts are the plain blocks of the output."""

    def __init__(self, round_codec: RoundCodec, x: Array, block_graphs: Sequence[LocalGraph]) -> None:
        self._round_codec, self._x, self._block_graphs = round_codec, x, block_graphs

    def encode(self, share: int) -> tuple[Array, ...]:
        return self._round_codec.share(share)

    def accept(self, share: int, arrays: tuple[Array, ...]) -> None:
        self._round_codec.accept(share, arrays)

    def local_job(self, part: int) -> Callable[[ort.RunOptions], Sequence[Array]]:
        return partial(self._block_graphs[part % len(self._block_graphs)].run, [self._round_codec.block_input(part)])

    def accept_local(self, part: int, arrays: Sequence[Array]) -> None:
        self._round_codec.accept_block(part, arrays[0])

    def input_is_finite(self) -> bool:
        return bool(np.isfinite(self._x).all())
