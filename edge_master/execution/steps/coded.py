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
from edge_master.graph.mapping import drop_pages
from edge_master.graph.shares import share_graph
from edge_master.graph.subgraph import Subgraph
from edge_master.planning.plan import CodedStep

# Until a step has been timed, its deadline allows for an agent as slow as this.
SLOWEST_MACS = 1e9  # a second
SLOWEST_BYTES = 4e6  # bytes/s


def share_graphs(step: CodedStep, codec: LayerCodec) -> dict[int, Subgraph]:
    """Return each share's subgraph, in the order of sending. Shares with equal filters get the same object."""
    shares = step.code.order
    distinct = {codec.filter_key(share): share for share in shares}
    graphs = {
        key: share_graph(codec.filters(share), codec.agent_window, dense=step.layer.dense, wire=step.wire)
        for key, share in distinct.items()
    }
    drop_pages(step.layer.weight)
    return {share: graphs[codec.filter_key(share)] for share in shares}


def make_codec(step: CodedStep, *, verify: bool = False) -> LayerCodec:
    layer = step.layer
    return LayerCodec(
        layer.weight,
        layer.bias,
        layer.window,
        step.code,
        step.axis,
        step.wire,
        verify,
        rectify=bool(layer.relu_output),
        remainder=step.remainder,
    )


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
        has_remainder, shares_filters = any(step.remainder), groups == 1 and not step.remainder.filters
        spare = not (has_remainder and shares_filters)
        by_group = [self._local_graph(partial(self._codec.block_filters, group), spare) for group in range(groups)]
        self._block_graphs = by_group * step.code.split.slabs  # by block
        if has_remainder:
            own = by_group[0] if shares_filters else self._local_graph(self._codec.remainder_filters, False)
            own.open()
            self._block_graphs.append(own)

    def run(self, values: Values, report: FrameReport) -> None:
        layer = self._step.layer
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
        report.fallback += bool(done.computed.difference(done.spec.gateway_parts))
        report.remote_macs += y.size * layer.weight[0].size * (1 - round_codec.gateway_fraction())

    def run_round(self, round_codec: RoundCodec, x: Array, report: FrameReport) -> Round:
        """Gather enough results for `round_codec`, which was started on `x`, to be decoded."""
        spec = RoundSpec(
            self._candidates,
            self._digests,
            round_codec.missing,
            () if round_codec.remainder_block is None else (round_codec.remainder_block,),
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

    def _local_graph(self, filters: Callable[[], Array], spare: bool) -> LocalGraph:
        """Return the graph with which the gateway computes blocks. It asks for the filters only when it is opened."""
        window, dense, clock = self._codec.agent_window, self._step.layer.dense, self._context.clock
        return LocalGraph(lambda: share_graph(filters(), window, dense=dense, wire="f32"), clock, spare=spare)


class _CodedTensors:
    """The RoundTensors of a coded step. Its local parts are the plain blocks of the output, and the remainder."""

    def __init__(self, round_codec: RoundCodec, x: Array, block_graphs: Sequence[LocalGraph]) -> None:
        self._round_codec, self._x, self._block_graphs = round_codec, x, block_graphs

    def encode(self, share: int) -> tuple[Array, ...]:
        return self._round_codec.share(share)

    def accept(self, share: int, arrays: tuple[Array, ...]) -> None:
        self._round_codec.accept(share, arrays)

    def local_job(self, part: int) -> Callable[[ort.RunOptions], Sequence[Array]]:
        return partial(self._block_graphs[part].run, [self._round_codec.block_input(part)])

    def accept_local(self, part: int, arrays: Sequence[Array]) -> None:
        self._round_codec.accept_block(part, arrays[0])

    def input_is_finite(self) -> bool:
        return bool(np.isfinite(self._x).all())
