"""One tile of a stretch as an ONNX graph, exact at its borders.

Crops are Slice nodes. On x86, a depthwise convolution with a single tap would crop without leaving ONNX Runtime's
blocked layout, but it saves only a twentieth there, costs up to a third elsewhere, and turns infinities into NaN.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
import onnx

from edge_master.coding.types import Array, Shape, Wire
from edge_master.graph.builder import edited
from edge_master.graph.footprints import FootprintKind, append_padding, append_upsampling
from edge_master.graph.model import Model
from edge_master.graph.regions import Region, TileableNode, tileable_nodes, walk_back
from edge_master.graph.subgraph import Subgraph, assemble
from edge_master.graph.wire import with_i16


@dataclass(frozen=True, eq=False)
class Tile:
    """One tile's subgraph, which takes these regions of `inputs` in order and gives `region` of the stretch's output.

    Each input or output that `wire_for` puts on the i16 wire is a pair: values, then scales.
    """

    subgraph: Subgraph
    inputs: tuple[tuple[str, Region], ...]
    region: Region


def tile_graph(
    model: Model,
    shapes: Mapping[str, Shape],
    first: int,
    last: int,
    tile: Iterable[int],
    *,
    wire: Wire = "f32",
) -> Tile:
    """Build the subgraph that computes one tile of the stretch nodes[first..last].

    `tile` is top, bottom, left and right in the output of nodes[last]. The graph states no size or position, so tiles
    that meet the same borders usually have the same bytes.
    """
    region, output = Region(*map(int, tile)), model.nodes[last].output[0]
    count = last - first + 1
    stretches = list(islice(walk_back(model, shapes, last, np.array([region])), max(count, 0)))
    if not stretches or len(stretches) < count:
        raise ValueError(f"nodes {first} to {last} are not a stretch that can be tiled")
    height, width = model.map_shape(output, shapes)[2:]
    if not (0 <= region.top < region.bottom <= height and 0 <= region.left < region.right <= width):
        raise ValueError(f"{region} is not a tile of {height}×{width} pixels")

    read, _ = model.index.boundary(range(first, last + 1))
    inputs = {name: _only(stretches[-1].inputs[name]) for name in read if name not in model.weights}
    rewriter, layers = _TileRewriter(model, shapes, inputs), tileable_nodes(model, shapes)
    for stretch in reversed(stretches):
        layer = layers[stretch.first]
        assert layer is not None
        rewriter.add(model.nodes[stretch.first], layer, stretch.made)
    graph = rewriter.graph(inputs, rewriter.crop(output, region))
    subgraph = assemble(rewriter.builder, graph, model)
    rounded = frozenset(name for name in (*inputs, output) if wire_for(model, name, wire) == "i16")
    if rounded:
        subgraph = with_i16(subgraph, rounded, subgraph.outputs if output in rounded else ())
    return Tile(subgraph, tuple(inputs.items()), region)


def wire_for(model: Model, name: str, wire: Wire) -> Wire:
    """Return "i16" if the value is rounded on this wire. Under "f32" a value of any type travels as it is."""
    plain = not model.lowered and model.dtype(name) == np.float32 and model.row_axis(name) == 2
    return wire if plain else "f32"


def _only(regions: Array) -> Region:
    return Region(*regions[0].tolist())


class _TileRewriter:
    """Rewrites nodes in order, keeping track of the region of the model's value that each name now holds."""

    def __init__(self, model: Model, shapes: Mapping[str, Shape], inputs: Mapping[str, Region]) -> None:
        self.builder = model.builder()
        self._model, self._shapes = model, shapes
        self._originals: dict[str, str] = {}  # The model's value from which each crop was taken.
        self._held = dict(inputs)
        self._crops: dict[tuple[str, Region], str] = {}
        self._symbols: dict[tuple[int, ...], str] = {}
        self._joined: list[str] = []

    def add(self, original: onnx.NodeProto, layer: TileableNode, made: Array) -> None:
        """Add a copy of the node that computes at least the (1, 4) region `made` of its outputs."""
        needs = {name: _only(regions) for name, regions in layer.needs(made).items()}
        inputs = [self.crop(name, needs[name]) if name in needs else name for name in original.input]
        footprint, held = layer.footprint, _only(made)
        source, read = next(iter(needs.values())), _only(footprint.read(made))
        beyond = [
            source.top - read.top,
            source.left - read.left,
            read.bottom - source.bottom,
            read.right - source.right,
        ]
        top, left, bottom, right = (max(size, 0) for size in beyond)
        if footprint.kind is FootprintKind.WINDOW:
            # Under ceil_mode a window may overhang the padding too, and an average does not count that part.
            limits = [max(pad, 0) for pad in footprint.pads]
            pads = list(map(min, (top, left, bottom, right), limits))
            self.builder.append(edited(original, inputs=inputs, auto_pad=None, pads=pads))
        elif footprint.kind is FootprintKind.PAD:
            append_padding(self.builder, self._model, original, inputs[0], [top, left, bottom, right])
            # A tile that lies wholly in the padding still reads one pixel, and so makes more than it needs.
            shift = np.repeat(footprint.pads[:2], 2)
            held = _only(np.array([source]) + shift + [-top, bottom, -left, right])
        elif footprint.kind is FootprintKind.UPSAMPLE:
            append_upsampling(self.builder, self._model, original, inputs[0], footprint.factors)
            held = _only(np.array([source]) * np.repeat(footprint.factors, 2))
        else:
            self.builder.append(edited(original, inputs=inputs))
        if len(needs) > 1:
            self._joined += [name for name in inputs if name in self._held]
        self._held.update(dict.fromkeys(layer.outputs, held))

    def crop(self, name: str, region: Region) -> str:
        """Return the name of a value that holds just this region, adding a Slice if there is none yet."""
        held = self._held[name]
        if region == held:
            return name
        if (name, region) not in self._crops:
            cropped = self._crops[name, region] = self.builder.fresh_name(f"{name}/crop")
            self._held[cropped], self._originals[cropped], rows = region, name, self._model.row_axis(name)
            starts = [region.top - held.top, region.left - held.left]
            ends = [region.bottom - held.bottom or None, region.right - held.right or None]
            self.builder.slice(name, starts, ends, [rows, rows + 1], output=cropped)
        return self._crops[name, region]

    def graph(self, inputs: Collection[str], output: str) -> onnx.GraphProto:
        declared_inputs, declared_output = list(map(self._declare, inputs)), self._declare(output)
        # ONNX Runtime fuses an Add into a convolution only if it knows that both sides have one size.
        joined = [self._declare(name) for name in dict.fromkeys(self._joined) if name not in inputs]
        return self.builder.graph("tile", declared_inputs, [declared_output], joined)

    def _declare(self, name: str) -> onnx.ValueInfoProto:
        """Declare a value's shape. Two axes get one symbol if they hold the same range of equally long axes."""
        original, held = self._originals.get(name, name), self._held[name]
        batch, channels, height, width = self._model.map_shape(original, self._shapes)
        keys = [(0, batch), (2, height, held.top, held.bottom), (3, width, held.left, held.right)]
        batches, *sides = (self._symbols.setdefault(key, f"size{len(self._symbols)}") for key in keys)
        # In opset 10, Slice keeps the symbols of the axes that it crops, and buffers of the wrong size are reused.
        rows, columns = (None, None) if self.builder.opset == 10 else sides
        shape: list[int | str | None] = [batches, channels]
        shape[(axis := self._model.row_axis(original)) : axis] = rows, columns
        value = self._model.values[original].declare(shape)
        value.name = name
        return value
