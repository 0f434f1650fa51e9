"""Runs a tiled step: each device computes one tile of several layers' output, from its part of their input."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import onnxruntime as ort

from edge_master.cluster.local import SPARE_BYTES, LocalGraph
from edge_master.coding.types import Array, Shape, Wire
from edge_master.coding.wire import from_wire, to_wire
from edge_master.execution.context import SessionContext, UnsuitableFrame
from edge_master.execution.deadlines import DeadlineEstimator
from edge_master.execution.driver import RoundDriver, StepSpec
from edge_master.execution.report import FrameReport
from edge_master.execution.round import RoundSpec
from edge_master.execution.values import Values
from edge_master.graph.model import Model
from edge_master.graph.subgraph import Subgraph
from edge_master.graph.tiles import Tile, tile_graph, wire_for
from edge_master.planning.plan import GATEWAY, TILE_HOLDERS, TiledStep, title


def agent_tiles(model: Model, shapes: Mapping[str, Shape], step: TiledStep) -> dict[int, Tile]:
    """Return the tiles that go to agents, by their position in the step."""
    return {
        position: tile_graph(model, shapes, step.nodes[0], step.nodes[-1], region, wire=step.wire)
        for position, (region, index) in enumerate(zip(step.tiles, step.agent_indices, strict=True))
        if index != GATEWAY
    }


class _Form(NamedTuple):
    """How one of a step's values is cut and sent."""

    row_axis: int
    wire: Wire


class TiledExecutor:
    def __init__(self, model: Model, shapes: Mapping[str, Shape], step: TiledStep, context: SessionContext) -> None:
        self._step, self._context = step, context
        first, last = step.nodes[0], step.nodes[-1]
        self._output = model.nodes[last].output[0]
        self._shape, self._dtype = shapes[self._output], model.dtype(self._output)
        self._macs = sum(model.macs(index, shapes) for index in step.nodes)
        remote = agent_tiles(model, shapes, step)
        self._tiles = [tile_graph(model, shapes, first, last, region) for region in step.tiles]
        self.inputs = tuple(name for name, _ in self._tiles[0].inputs)
        self._forms = [
            _Form(model.row_axis(name), wire_for(model, name, step.wire)) for name in (*self.inputs, self._output)
        ]

        # A tile's subgraph is also on the agents just before its owner in the order of sending, which finish sooner.
        owners = [step.agent_indices[share] for share in remote]
        self.graphs: dict[int, list[Subgraph]] = {owner: [] for owner in owners}
        for position, tile in enumerate(remote.values()):
            for back in range(min(context.policy.tile_holders, len(owners))):
                self.graphs[owners[position - back]].append(tile.subgraph)
        self._gateway_tiles = tuple(part for part, index in enumerate(step.agent_indices) if index == GATEWAY)
        every_tile = frozenset(range(len(step.tiles)))
        self._round_spec = RoundSpec(
            candidates={
                share: (owner, *(other for other in owners if other != owner))
                for share, owner in zip(remote, owners, strict=True)
            },
            digests={share: tile.subgraph.digest for share, tile in remote.items()},
            missing=lambda received, computed: tuple(sorted(every_tile - received - computed)),
            gateway_parts=self._gateway_tiles,
            resend=True,
        )
        deadlines = DeadlineEstimator(0.3 + 3 * step.estimate.seconds, factor=1.4, slack=0.02)
        self._step_spec = StepSpec(title(model, step), deadlines)

        own = {self._tiles[part].subgraph.digest for part in self._gateway_tiles}
        distinct = {
            tile.subgraph.digest: LocalGraph(
                partial(_subgraph, tile), context.clock, spare=tile.subgraph.digest not in own
            )
            for tile in self._tiles
        }
        self._local_graphs = [distinct[tile.subgraph.digest] for tile in self._tiles]
        # With few agents, no other can take over a late tile. The gateway is then ready to, if that is cheap.
        ready = len(owners) < TILE_HOLDERS and self._tiles[0].subgraph.weight_bytes * len(owners) <= SPARE_BYTES
        for part in every_tile if ready else self._gateway_tiles:
            self._local_graphs[part].open()

    def run(self, values: Values, report: FrameReport) -> None:
        output = np.empty(self._shape, self._dtype)
        tensors = _TiledTensors(self._tiles, self._local_graphs, values, self._forms, output)
        done = RoundDriver(self._context, self._step_spec, self._round_spec, tensors, report).run()
        values[self._output] = output
        report.tiled += 1
        report.fallback += not (done.computed - done.received).issubset(self._gateway_tiles)
        remote_size = sum(
            self._tiles[share].region.of(output, self._forms[-1].row_axis).size for share in done.received
        )
        report.remote_macs += self._macs * remote_size / output.size


def _subgraph(tile: Tile) -> Subgraph:
    return tile.subgraph


class _TiledTensors:
    """The RoundTensors of a tiled step. Share i and local part i are both tile i, and they fill `output`.

    `forms` has an entry for each input, and then the output's.
    """

    def __init__(
        self,
        tiles: Sequence[Tile],
        local_graphs: Sequence[LocalGraph],
        values: Values,
        forms: Sequence[_Form],
        output: Array,
    ) -> None:
        self._tiles, self._local_graphs, self._values = tiles, local_graphs, values
        *self._input_forms, self._output_form = forms
        self._output = output
        self._encoded: dict[int, tuple[Array, ...]] = {}

    def encode(self, share: int) -> tuple[Array, ...]:
        if share not in self._encoded:
            inputs = [
                to_wire(x, form.wire) for x, form in zip(self._input_crops(share), self._input_forms, strict=True)
            ]
            # Rounding turns a channel that holds an infinity into NaN, which an activation could then hide.
            if not all(np.isfinite(scales).all() for _, *rest in inputs for scales in rest):
                raise UnsuitableFrame
            self._encoded[share] = tuple(array for arrays in inputs for array in arrays)
        return self._encoded[share]

    def accept(self, share: int, arrays: tuple[Array, ...]) -> None:
        from_wire(arrays, self._output_form.wire, self._output_crop(share))

    def local_job(self, part: int) -> Callable[[ort.RunOptions], Sequence[Array]]:
        return partial(self._local_graphs[part].run, [np.ascontiguousarray(crop) for crop in self._input_crops(part)])

    def accept_local(self, part: int, arrays: Sequence[Array]) -> None:
        self._output_crop(part)[...] = arrays[0]

    def input_is_finite(self) -> bool:
        return all(np.isfinite(self._values[name]).all() for name, _ in self._tiles[0].inputs)

    def _input_crops(self, tile: int) -> list[Array]:
        inputs = zip(self._tiles[tile].inputs, self._input_forms, strict=True)
        return [region.of(self._values[name], form.row_axis) for (name, region), form in inputs]

    def _output_crop(self, tile: int) -> Array:
        return self._tiles[tile].region.of(self._output, self._output_form.row_axis)
