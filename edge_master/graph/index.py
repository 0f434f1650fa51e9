"""The graph index: which node produces each value, and which nodes read it."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import onnx

from edge_master.errors import ModelError
from edge_master.graph.nodes import needs, nested, results

# The last three round their input inside one fused operator.
QUANTISERS = frozenset(
    {"QuantizeLinear", "DynamicQuantizeLinear", "DynamicQuantizeMatMul", "DynamicQuantizeLSTM", "MatMulNBits"}
)


class GraphIndex:
    """The edges of a graph, for nodes in any order. A node is identified by its position in `nodes`.

    A node reads its inputs and whatever its If, Loop or Scan bodies capture. The index does not follow later changes
    to the nodes, so a pass that rewrites a graph indexes the result anew.
    """

    def __init__(self, nodes: Sequence[onnx.NodeProto], outputs: Iterable[str]) -> None:
        self.nodes = tuple(nodes)
        self.outputs = frozenset(outputs)
        self.needs = tuple(map(needs, nodes))  # for each node, the values that it reads, weights included
        self.producers: Mapping[str, int] = {
            name: position for position, node in enumerate(nodes) for name in node.output if name
        }
        self._readers: dict[str, list[int]] = {}
        for position, names in enumerate(self.needs):
            for name in names:
                self._readers.setdefault(name, []).append(position)

    def readers(self, name: str) -> Sequence[int]:
        """Return the nodes that read a value, once each and in rising order."""
        return self._readers.get(name, ())

    def only_reader(self, name: str) -> int | None:
        """Return the one node that reads a value, or None if there are more or fewer or the graph returns the value."""
        readers = self.readers(name)
        return readers[0] if len(readers) == 1 and name not in self.outputs else None

    def is_used(self, name: str) -> bool:
        """Return whether a node reads the value or the graph returns it."""
        return name in self._readers or name in self.outputs

    def last_use(self, name: str) -> int:
        """Return the value's last reader: len(nodes) if the graph returns it, and -1 if nothing uses it."""
        return len(self.nodes) if name in self.outputs else max(self.readers(name), default=-1)

    def predecessors(self, position: int) -> list[int]:
        """Return the nodes whose results this node reads, once each."""
        return list(dict.fromkeys(self.producers[name] for name in self.needs[position] if name in self.producers))

    def upstream(self, values: Iterable[str]) -> set[int]:
        """Return the nodes on which these values depend, their producers included."""
        found: set[int] = set()
        pending = list(values)
        while pending:
            position = self.producers.get(pending.pop())
            if position is not None and position not in found:
                found.add(position)
                pending += self.needs[position]
        return found

    def boundary(self, positions: Iterable[int]) -> tuple[list[str], list[str]]:
        """Return the values that these nodes read from outside, weights included, and those they pass to the outside.

        The first list is in order of first use, and the second in order of production.
        """
        inside = set(positions)
        order = sorted(inside)
        read = dict.fromkeys(name for position in order for name in self.needs[position])
        made = results(self.nodes[position] for position in order)
        return (
            [name for name in read if self.producers.get(name) not in inside],
            [name for name in made if name in self.outputs or not inside.issuperset(self.readers(name))],
        )

    def topological_order(self) -> list[int]:
        """Return the nodes that the outputs need, each after its predecessors and otherwise in the order given."""
        waiting = {position: len(self.predecessors(position)) for position in self.upstream(self.outputs)}
        ready = sorted(position for position, count in waiting.items() if not count)
        order = []
        while ready:
            order.append(heapq.heappop(ready))
            successors = {reader for name in self.nodes[order[-1]].output for reader in self.readers(name)}
            for reader in filter(waiting.__contains__, successors):
                waiting[reader] -= 1
                if not waiting[reader]:
                    heapq.heappush(ready, reader)
        if len(order) < len(waiting):
            raise ModelError("its graph has a cycle; export it again")
        return order

    @cached_property
    def before_rounding(self) -> frozenset[int]:
        """The quantisers and all nodes that feed them, where a change in the last bit can flip a rounded value."""
        quantisers = (node for node in self.nodes if any(inner.op_type in QUANTISERS for inner in nested([node])))
        return frozenset(self.upstream(results(quantisers)))

    def reads_dequantised(self, position: int) -> bool:
        """Return whether the node reads a DequantizeLinear's result, with which ONNX Runtime may fuse it."""
        return any(self.nodes[source].op_type == "DequantizeLinear" for source in self.predecessors(position))
