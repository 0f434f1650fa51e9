"""Where each 4-D value of a graph keeps its channels, as told by the operators that make and read it."""

from collections import defaultdict
from collections.abc import Container, Iterable
from enum import Enum, auto

import onnx

from edge_master.graph.index import GraphIndex
from edge_master.graph.nodes import attribute, is_standard, results

BLOCKED_DOMAIN = "com.microsoft.nchwc"
TO_CHANNELS_LAST, TO_CHANNELS_FIRST = [0, 2, 3, 1], [0, 3, 1, 2]


class Layout(Enum):
    CHANNELS_FIRST = auto()
    CHANNELS_LAST = auto()
    BLOCKED = auto()  # ONNX Runtime's own layout on x86, in which a value's shape does not say where its rows lie.


def stated_layout(node: onnx.NodeProto) -> Layout | None:
    """Return the layout in which a convolution or a pool works, and None for any other node."""
    if "Conv" not in node.op_type and "Pool" not in node.op_type:
        return None
    last = node.op_type.startswith("Nhwc") or attribute(node, "channels_last", 0)
    return Layout.CHANNELS_LAST if last else Layout.CHANNELS_FIRST


def find_layouts(index: GraphIndex, maps: Container[str]) -> dict[str, Layout]:
    """Return the layout of each of `maps` whose channels do not come first.

    A wrong guess costs only speed, as a node is never cut unless it makes sense in the layouts of its values.
    """
    neighbours: defaultdict[str, list[str]] = defaultdict(list)  # Values that must have one layout.
    seeds: defaultdict[Layout, list[str]] = defaultdict(list)
    blocked: set[str] = set()
    for node, needs in zip(index.nodes, index.needs, strict=True):
        if (node.domain == BLOCKED_DOMAIN or not blocked.isdisjoint(needs)) and node.op_type != "ReorderOutput":
            blocked.update(results([node]))
        values = [name for name in (*needs, *node.output) if name in maps]
        if layout := stated_layout(node):
            seeds[layout] += values
        elif is_standard(node, "Transpose"):
            order = attribute(node, "perm", [])
            seeds[Layout.CHANNELS_LAST] += node.output if order == TO_CHANNELS_LAST else []
            seeds[Layout.CHANNELS_LAST] += node.input if order == TO_CHANNELS_FIRST else []
        elif node.op_type not in ("Reshape", "Shape") and node.domain != BLOCKED_DOMAIN:
            for name in values[1:]:
                neighbours[name].append(values[0])
                neighbours[values[0]].append(name)

    def reached(start: Iterable[str]) -> set[str]:
        found, pending = set(), list(start)
        while pending:
            if (name := pending.pop()) not in found and name in maps:
                found.add(name)
                pending += neighbours[name]
        return found

    last = reached(seeds[Layout.CHANNELS_LAST]) - reached(seeds[Layout.CHANNELS_FIRST])
    return dict.fromkeys(last, Layout.CHANNELS_LAST) | dict.fromkeys(blocked, Layout.BLOCKED)
