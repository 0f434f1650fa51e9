"""A stretch of the graph on overlapping tiles, at run time."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import onnxruntime as ort

from edge_master.cluster.local import LocalGraph
from edge_master.coding.terms import Array, Shape, Wire
from edge_master.coding.wire import from_wire, to_wire
from edge_master.execution.driver import DeadlineEstimator, RoundDriver, SessionContext, StepSpec, UnsuitableFrame
from edge_master.execution.report import FrameReport
from edge_master.execution.round import RoundSpec
from edge_master.graph.model import Model
from edge_master.graph.regions import Region
from edge_master.graph.subgraph import Subgraph
from edge_master.graph.tiles import Tile, tile_graph
from edge_master.planning.plan import GATEWAY, TILE_HOLDERS, TiledStep, title


def step_tiles(model: Model, shapes: Mapping[str, Shape], step: TiledStep) -> dict[int, Tile]:
    """The tiles that go to agents, by their place in the step."""
    return {
        index: tile_graph(model, shapes, step.nodes[0], step.nodes[-1], region, wire=step.wire)
        for index, (region, agent_index) in enumerate(zip(step.tiles, step.agent_indices, strict=True))
        if agent_index != GATEWAY
    }


class TiledExecutor:
    def __init__(self, model: Model, shapes: Mapping[str, Shape], step: TiledStep, context: SessionContext) -> None:
        self._step, self._context = step, context
        first, last = step.nodes[0], step.nodes[-1]
        self._output = model.nodes[last].output[0]
        self._shape = shapes[self._output]
        self._macs = sum(model.macs(index, shapes) for index in step.nodes)
        remote = step_tiles(model, shapes, step)
        plain = [tile_graph(model, shapes, first, last, region, named=False) for region in step.tiles]
        self._tiles = plain
        self.reads = tuple(name for name, _ in plain[0].inputs)

        # A tile's subgraph is also with the agents just before its own in the order of sending, which finish sooner.
        agent_indices = [step.agent_indices[index] for index in remote]
        self.graphs: dict[int, list[Subgraph]] = {agent_index: [] for agent_index in agent_indices}
        for place, tile in enumerate(remote.values()):
            for back in range(min(TILE_HOLDERS if context.options.help else 1, len(agent_indices))):
                self.graphs[agent_indices[place - back]].append(tile.subgraph)
        takers = {
            index: (step.agent_indices[index], *(s for s in agent_indices if s != step.agent_indices[index]))
            for index in remote
        }
        self._own = tuple(index for index, agent_index in enumerate(step.agent_indices) if agent_index == GATEWAY)
        everything = frozenset(range(len(step.tiles)))
        self._round_spec = RoundSpec(
            takers,
            lambda held, pieces: tuple(sorted(everything - held - pieces)),
            self._own,
            resend=True,
            help=context.options.help,
        )
        self._step_spec = StepSpec(title(model, step), {index: tile.subgraph.digest for index, tile in remote.items()})
        self._patience = DeadlineEstimator(0.3 + 3 * step.estimate.seconds, factor=1.4, slack=0.02)

        shared = {tile.subgraph.onnx: LocalGraph(partial(_subgraph, tile), context.clock) for tile in plain}
        self._local = [shared[tile.subgraph.onnx] for tile in plain]
        # Each opened tile is another copy of the weights, so the gateway opens another's only if few agents can.
        for index in everything if len(agent_indices) < TILE_HOLDERS else self._own:
            self._local[index].open()

    def run(self, values: dict[str, Any], report: FrameReport) -> None:
        work = _TiledWork(self._tiles, self._local, values, self._step.wire, np.empty(self._shape, np.float32))
        done = RoundDriver(self._context, self._step_spec, self._patience, self._round_spec, work, report).run()
        values[self._output] = work.output
        report.tiled += 1
        report.fallback += not (done.pieces - done.held).issubset(self._own)
        pixels = sum(self._tiles[index].region.of(work.output).size for index in done.held)
        report.remote_macs += self._macs * pixels / work.output.size


def _subgraph(tile: Tile) -> Subgraph:
    return tile.subgraph


class _TiledWork:
    def __init__(
        self, tiles: Sequence[Tile], local: Sequence[LocalGraph], values: Mapping[str, Array], wire: Wire, output: Array
    ) -> None:
        self._tiles, self._local, self._values, self._wire = tiles, local, values, wire
        self._tasks: dict[int, tuple[Array, ...]] = {}
        self.output = output

    def share(self, share: int) -> tuple[Array, ...]:
        if share not in self._tasks:
            parts = [to_wire(crop, self._wire) for crop in self._crops(share)]
            # An activation could hide the NaN that rounding makes of a channel with an infinity in it.
            if not all(np.isfinite(scales).all() for _, *rest in parts for scales in rest):
                raise UnsuitableFrame
            self._tasks[share] = tuple(array for part in parts for array in part)
        return self._tasks[share]

    def accept(self, share: int, arrays: tuple[Array, ...]) -> None:
        from_wire(arrays, self._wire, self._place(share))

    def piece(self, piece: int) -> Callable[[ort.RunOptions], Sequence[Array]]:
        return partial(self._local[piece].run, [np.ascontiguousarray(crop) for crop in self._crops(piece)])

    def accept_piece(self, piece: int, arrays: Sequence[Array]) -> None:
        self._place(piece)[...] = arrays[0]

    def input_is_finite(self) -> bool:
        return all(np.isfinite(self._values[name]).all() for name, _ in self._tiles[0].inputs)

    def _crops(self, index: int) -> list[Array]:
        return [region.of(self._values[name]) for name, region in self._tiles[index].inputs]

    def _place(self, index: int) -> Array:
        region: Region = self._tiles[index].region
        return region.of(self.output)
