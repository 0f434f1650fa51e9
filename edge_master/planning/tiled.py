"""The candidate steps that tile stretches of a model on a measured cluster, with their predicted times."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge_agent import limits
from edge_master.coding.types import Array, Shape, Wire
from edge_master.graph.activations import OVERHEAD
from edge_master.graph.model import Model
from edge_master.graph.regions import Region, walk_back
from edge_master.graph.tiles import wire_for
from edge_master.planning.costs import WIRE_BYTES, Costs, Workload
from edge_master.planning.plan import (
    GATEWAY,
    STALL_PRICE,
    TILE_HOLDERS,
    WEIGHTS_FRACTION,
    Candidate,
    Estimate,
    TiledStep,
)
from edge_master.planning.timeline import StageTimes, all_decoded, with_overheads

LONGEST_STRETCH = 120  # nodes; long before this, every tile needs the whole input


@dataclass(frozen=True)
class TileLayout:
    """A division of an output into `bands` of tiles, with one tile for each device.

    `sizes` are the tiles' relative areas, in the order of `agent_indices`, where the gateway is last.
    """

    agent_indices: tuple[int, ...]
    sizes: tuple[float, ...]
    bands: int

    def tiles(self, height: int, width: int) -> list[Region] | None:
        """Return each device's tile of an output of this size, or None if some device would get nothing."""
        # The gateway sends no input, and so loses least by an inner cell, whose overlap is the largest.
        places = list(range(len(self.agent_indices) - 1))
        places.insert(len(self.agent_indices) // 2, len(self.agent_indices) - 1)
        ends = [round(band * len(places) / self.bands) for band in range(self.bands + 1)]
        bands = [places[start:stop] for start, stop in itertools.pairwise(ends)]
        tall = height >= width
        long, short = (height, width) if tall else (width, height)
        tiles = {}
        for band, across in zip(bands, _spans(long, [sum(self.sizes[i] for i in band) for band in bands]), strict=True):
            for place, along in zip(band, _spans(short, [self.sizes[i] for i in band]), strict=True):
                if across[0] == across[1] or along[0] == along[1]:
                    return None
                tiles[place] = Region(*across, *along) if tall else Region(*along, *across)
        return [tiles[place] for place in range(len(places))]


def _spans(length: int, parts: Sequence[float]) -> Iterator[tuple[int, int]]:
    total = sum(parts)
    return itertools.pairwise([0, *(round(length * end / total) for end in itertools.accumulate(parts))])


class Tiler:
    """Finds the best tile layout for each stretch of one model on one cluster."""

    def __init__(
        self,
        model: Model,
        shapes: Mapping[str, Shape],
        wire: Wire,
        costs: Costs,
        load: Workload,
        teams: Sequence[tuple[int, ...]],
    ) -> None:
        self._model, self._shapes, self._wire, self._costs, self._load = model, shapes, wire, costs, load
        self._layouts = []
        for team in teams:
            count = len(team) + 1
            speeds = [costs.agents[index].speed.macs for index in team]
            root = math.isqrt(count)
            # Agents wait their turn on the link. The more that matters, the less the last should get, and the more
            # the gateway.
            for bands, taper in itertools.product({count, root, root + 1} - {1}, (0.0, 0.3, 0.6)):
                sizes = [speed * (1 - taper * place / len(team)) for place, speed in enumerate(speeds)]
                own = costs.gateway.crowded.macs * (1 + taper)
                self._layouts.append(TileLayout((*team, GATEWAY), (*sizes, own), bands))

    def candidates(self, last: int) -> Iterator[Candidate]:
        """Yield a candidate with the best layout for each stretch that ends at this node."""
        return (candidate for candidate, _ in self._best(last, self._layouts, None))

    def refine(self, candidate: Candidate) -> Candidate:
        """Return the same stretch on the same agents, with the borders between tiles moved where that saves time."""
        step = candidate.step
        assert isinstance(step, TiledStep)
        random = np.random.default_rng(0)
        layouts = [layout for layout in self._layouts if layout.agent_indices == step.agent_indices]
        for deviation in (0.3, 0.25, 0.2, 0.15, 0.1, 0.1, 0.05, 0.05):
            nudged = [
                replace(
                    layout, sizes=tuple(layout.sizes * np.exp(random.normal(0, deviation, len(step.agent_indices))))
                )
                for layout in itertools.islice(itertools.cycle(layouts), 48)
            ]
            ((candidate, layouts),) = self._best(step.nodes[-1], layouts + nudged, step.nodes[0])
        return candidate

    def _best(
        self, last: int, layouts: Sequence[TileLayout], only: int | None
    ) -> Iterator[tuple[Candidate, list[TileLayout]]]:
        """Yield the best candidate of each stretch that ends at `last`, with the best layout for each band count.

        If `only` is given, just the stretch that starts at that node is yielded.
        """
        model, shapes, name = self._model, self._shapes, self._model.nodes[last].output[0]
        output = model.map_shape(name, shapes)
        if len(output) != 4:
            return
        grids = [(layout, tiles) for layout in layouts if (tiles := layout.tiles(*output[2:]))]
        if not grids:
            return
        table = _LayoutTable([layout for layout, _ in grids], self._costs)
        regions = np.array([tile for _, tiles in grids for tile in tiles])
        returned = table.spread(_area(regions) * self._pixel_values(name))
        macs, traffic, weights = np.zeros(len(regions)), np.zeros(len(regions)), 0.0
        load, largest = self._load, np.zeros(len(regions))
        for stretch in itertools.islice(walk_back(self._model, self._shapes, last, regions), LONGEST_STRETCH):
            first = stretch.first
            fraction = _area(stretch.made) / math.prod(model.map_shape(model.nodes[first].output[0], shapes)[2:])
            macs = macs + fraction * load.macs[first]
            traffic = traffic + fraction * load.activations[first] * (not load.fused[first]) + load.weights[first]
            weights += load.weights[first]
            largest = np.maximum(largest, fraction * load.activations[first])
            if only not in (None, first) or not macs.any() or load.fused[first] or not self._model.can_cut(first):
                continue
            sent = table.spread(sum(_area(box) * self._pixel_values(n) for n, box in stretch.inputs.items()))
            seconds = self._seconds(table, sent, returned, table.spread(macs), table.spread(traffic))
            held = weights * table.memory
            messages = np.maximum(sent, returned)[:, :-1].max(-1) * WIRE_BYTES[self._wire]
            tensors = OVERHEAD * table.spread(largest) + (sent + returned) * WIRE_BYTES[self._wire]
            too_large = (tensors > table.work).any(-1) | (messages >= limits.MESSAGE_BYTES)
            ranked = np.lexsort((seconds * table.risk, held > WEIGHTS_FRACTION, too_large)).tolist()
            if too_large[best := ranked[0]]:
                continue
            layout, tiles = grids[best]
            size = WIRE_BYTES[self._wire]
            estimate = Estimate(float(seconds[best]), *(int(n[best, :-1].sum()) * size for n in (sent, returned)))
            step = TiledStep(range(first, last + 1), "", tuple(tiles), layout.agent_indices, self._wire, estimate)
            leaders = {grids[index][0].bands: grids[index][0] for index in reversed(ranked)}
            yield Candidate(step, float(seconds[best] * table.risk[best]), float(held[best])), list(leaders.values())
            if only is not None:
                return

    def _pixel_values(self, name: str) -> float:
        """Return the size of one pixel of a value on the wire, in units of the wire's own type."""
        model = self._model
        size = 2 if wire_for(model, name, self._wire) == "i16" else np.dtype(model.dtype(name)).itemsize
        return math.prod(model.map_shape(name, self._shapes)[:2]) * size / WIRE_BYTES[self._wire]

    def _seconds(self, table: "_LayoutTable", sent: Array, returned: Array, macs: Array, traffic: Array) -> Array:
        gateway, link, wire = self._costs.gateway, self._costs.link, self._wire
        # A tile's input and output change layout on the way in and out, and on the i16 wire are rounded too.
        traffic = traffic + (8 if wire == "f32" else 12) * (sent + returned)
        compute = self._load.scale * (macs / table.macs + traffic / table.traffic)
        message = table.used[:, :-1] * gateway.task / 2
        stages = StageTimes(
            encode=sent[:, :-1] * gateway.encode[wire] + message,
            up=sent[:, :-1] * WIRE_BYTES[wire] / table.link[:, :-1],
            compute=compute[:, :-1],
            down=returned[:, :-1] * WIRE_BYTES[wire] / link.down,
            decode=returned[:, :-1] * gateway.decode[wire] + message,
        )
        copies = sent[:, -1] * gateway.encode["f32"] + returned[:, -1] * gateway.decode["f32"]
        own = (stages.encode + stages.decode).sum(-1) + copies + compute[:, -1]
        return with_overheads(np.maximum(own, all_decoded(stages, link)), link)


class _LayoutTable:
    """The devices' costs as arrays with a row for each layout: agents from the left, and the gateway last."""

    def __init__(self, layouts: Sequence[TileLayout], costs: Costs) -> None:
        self.used = np.zeros((len(layouts), max(len(layout.agent_indices) for layout in layouts)), bool)
        for row, layout in zip(self.used, layouts, strict=True):
            row[: len(layout.agent_indices) - 1] = row[-1] = True
        agents = [costs.agents.get(index) for layout in layouts for index in layout.agent_indices]
        speeds = [agent.speed if agent else costs.gateway.crowded for agent in agents]
        self.macs = self.spread([speed.macs for speed in speeds], 1)
        self.traffic = self.spread([speed.traffic for speed in speeds], 1)
        self.link = self.spread([min(costs.link.up, agent.link) if agent else 1 for agent in agents], 1)
        self.work = self.spread([agent.work if agent else np.inf for agent in agents], np.inf)
        stalls = self.spread([agent.stall_rate if agent else 0 for agent in agents])
        self.risk = 1 + STALL_PRICE * (1 - np.prod(1 - stalls, -1))
        budgets = self.spread([agent.memory if agent else np.inf for agent in agents], np.inf)
        # The fraction of the smallest budget that one byte of weights takes.
        self.memory = np.minimum(TILE_HOLDERS, self.used.sum(-1) - 1) / budgets.min(-1)

    def spread(self, values: Array | Sequence[float] | int, fill: float = 0) -> Array:
        """Arrange one value for each tile of each layout as a table, with `fill` in the unused cells."""
        table = np.full(self.used.shape, fill, np.float64)
        table[self.used] = values
        return table


def _area(regions: Array) -> Array:
    area: Array = (regions[:, 1] - regions[:, 0]) * (regions[:, 3] - regions[:, 2])
    return area
