"""The geometry of tiles: which regions of earlier values a tile of a node's output needs.

A stretch is nodes[first..last], of which only the output of nodes[last] is needed elsewhere. A region is a half-open
rectangle of a 4-D value, with all its channels and the whole batch.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from edge_master.coding.types import Array, Shape
from edge_master.graph.exactness import is_exact_anywhere
from edge_master.graph.footprints import Footprint, find_footprint, has_unreliable_shape
from edge_master.graph.model import Model

_IS_START = np.array([True, False, True, False])
_LOWEST = np.array([0, 1, 0, 1])


class Region(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int

    def of(self, array: Array, row_axis: int = 2) -> Array:
        """Return a view of this region of a 4-D array."""
        return array[(slice(None),) * row_axis + (slice(self.top, self.bottom), slice(self.left, self.right))]


@dataclass(frozen=True, eq=False)
class StretchRegions:
    """The regions that each tile of one stretch needs.

    The arrays are (tiles, 4). Longer stretches reuse them, so they must not be changed.
    """

    first: int  # the stretch's first node
    made: Array  # of the output of nodes[first]: the bounding box of what its readers need
    inputs: Mapping[str, Array]  # of each value that the stretch reads from outside


@dataclass(frozen=True, eq=False)
class TileableNode:
    """A node that can run on a tile, with its geometry at known shapes."""

    footprint: Footprint
    highest: Mapping[str, Array]  # for each value read, the largest top, bottom, left and right
    outputs: tuple[str, ...]
    needed_until: tuple[int, ...]  # for each output, its last reader; past every node if the model returns it

    def needs(self, made: Array) -> dict[str, Array]:
        """Return the regions of each input that the regions `made` of the output need.

        They are clipped to the input but never empty, so that a side of 1 is still broadcast.
        """
        read = np.maximum(self.footprint.read(made), _LOWEST)
        return {name: np.minimum(read, highest) for name, highest in self.highest.items()}


# Planning asks about the same shapes many times in a row, so the analysis of each model's latest shapes is kept.
_LATEST: WeakKeyDictionary[Model, tuple[Mapping[str, Shape], list[TileableNode | None]]] = WeakKeyDictionary()


def tileable_nodes(model: Model, shapes: Mapping[str, Shape]) -> list[TileableNode | None]:
    """Return an entry for each node, which is None if the node is not tileable. `shapes` is from `Model.shapes`."""
    known = _LATEST.get(model)
    if known is None or known[0] is not shapes:
        known = _LATEST[model] = shapes, _analyse_nodes(model, shapes)
    return known[1]


def tileable(model: Model, index: int, shapes: Mapping[str, Shape]) -> bool:
    return tileable_nodes(model, shapes)[index] is not None


def walk_back(model: Model, shapes: Mapping[str, Shape], last: int, tiles: Array) -> Iterator[StretchRegions]:
    """Yield the regions of ever longer stretches that end at `last`, for (tiles, 4) non-empty tiles of its output.

    It stops before a node that is not tileable, or that makes a value needed after `last`. Along one axis:

        x               . . # # # # # # . .      # # # # . . . . . .      x is sent: the bounding box of
        a = Conv3(x)    . . . # # # # . . .    0 # # # . . . . . . .      what Conv3 and Add read of it
        b = Conv3(a)    . . . . # # . . . .    0 # # . . . . . . . .
        Add(b, x)       . . . . # # . . . .      # # . . . . . . . .      0: this layer pads its input
                         an inner tile            a tile at the edge
    """
    layers = tileable_nodes(model, shapes)
    needed = {model.nodes[last].output[0]: np.asarray(tiles, np.int64)}
    for first in range(last, -1, -1):
        layer = layers[first]
        if layer is None or max(layer.needed_until[first == last :], default=0) > last:
            return
        made, *others = (needed.pop(name) for name in layer.outputs if name in needed)
        for other in others:
            made = _bounding_box(made, other)
        for name, regions in layer.needs(made).items():
            needed[name] = _bounding_box(needed[name], regions) if name in needed else regions
        yield StretchRegions(first, made, dict(needed))


def _analyse_nodes(model: Model, shapes: Mapping[str, Shape]) -> list[TileableNode | None]:
    layers: list[TileableNode | None] = [None] * len(model.nodes)
    for index, node in enumerate(model.nodes):
        if has_unreliable_shape(node):
            break  # any later size may follow from this one
        layers[index] = _analyse_node(model, index, shapes)
    return layers


def _analyse_node(model: Model, index: int, shapes: Mapping[str, Shape]) -> TileableNode | None:
    footprint = find_footprint(model, index, shapes)
    if footprint is None or not is_exact_anywhere(model, index, shapes):
        return None
    outputs = tuple(filter(None, model.nodes[index].output))
    return TileableNode(
        footprint,
        highest={name: np.repeat(model.map_shape(name, shapes)[2:], 2) - _IS_START for name in model.reads(index)},
        outputs=outputs,
        needed_until=tuple(map(model.index.last_use, outputs)),
    )


def _bounding_box(one: Array, other: Array) -> Array:
    return np.where(_IS_START, np.minimum(one, other), np.maximum(one, other))
