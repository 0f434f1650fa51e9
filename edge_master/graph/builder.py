"""The node builder: it appends ONNX nodes under fresh names, in the form that the graph's opset asks for."""

from collections.abc import Container, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

from edge_agent.inspection import RUNTIME_DOMAIN
from edge_master.coding.types import Array
from edge_master.graph.nodes import standard_opset

IR_VERSION = 10

_TO_THE_END = np.iinfo(np.int64).max


def new_header(opset: int) -> onnx.ModelProto:
    """Return the header for a graph that is built from nothing."""
    return onnx.ModelProto(ir_version=IR_VERSION, opset_import=[helper.make_opsetid("", opset)])


def edited(
    node: onnx.NodeProto,
    *,
    inputs: Iterable[str] | None = None,
    outputs: Iterable[str] | None = None,
    **attributes: Any,
) -> onnx.NodeProto:
    """Return a copy of the node with these inputs, outputs and attributes. An attribute set to None is removed."""
    copy = helper.make_node(
        node.op_type,
        list(node.input if inputs is None else inputs),
        list(node.output if outputs is None else outputs),
        node.name,
        domain=node.domain or None,
    )
    copy.attribute.extend(item for item in node.attribute if item.name not in attributes)
    copy.attribute.extend(helper.make_attribute(key, value) for key, value in attributes.items() if value is not None)
    return copy


class GraphBuilder:
    """Collects the nodes and constants of one graph, in running order.

    `header` gives the IR version, opsets and functions, and is not changed. `taken` holds the names that fresh ones
    must avoid, such as those of a model whose nodes will be copied in. Equal calls give equal graphs.

    Each method that adds a node returns the name of its result: `output` if that is given, and else a fresh name.
    """

    def __init__(self, header: onnx.ModelProto, taken: Container[str] = ()) -> None:
        self.header = onnx.ModelProto(
            ir_version=header.ir_version, opset_import=header.opset_import, functions=header.functions
        )
        self.opset = standard_opset(header)
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, Array] = {}
        self._taken = taken
        self._names: set[str] = set()

    def fresh_name(self, stem: str) -> str:
        """Reserve and return an unused name, which is `stem` itself if that is free."""
        name, number = stem, 1
        while name in self._names or name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._names.add(name)
        return name

    def constant(self, values: ArrayLike, dtype: DTypeLike | None = None, *, stem: str = "") -> str:
        """Add a constant and return its fresh name. An array that has the dtype already is kept without a copy."""
        name = self.fresh_name(stem or f"constant{len(self.constants)}")
        self.constants[name] = np.asarray(values, dtype)
        return name

    def append(self, *nodes: onnx.NodeProto) -> None:
        """Add existing nodes as they are. `edited` makes a changed copy of one."""
        for node in nodes:
            self._names.update(node.input, node.output)
        self.nodes += nodes

    def add(
        self, op_type: str, *inputs: str, output: str = "", name: str = "", domain: str = "", **attributes: Any
    ) -> str:
        """Add a node with one result. Attributes set to None are left out, and a new domain is imported."""
        if domain and all(item.domain != domain for item in self.header.opset_import):
            self.header.opset_import.add(domain=domain, version=1)
        self._names.update(inputs)
        output = output or self.fresh_name(f"{op_type}{len(self.nodes)}")
        self.append(helper.make_node(op_type, inputs, [output], name, domain=domain or None, **attributes))
        return output

    def slice(
        self,
        x: str,
        starts: Sequence[int],
        ends: Sequence[int | None],
        axes: Sequence[int],
        steps: Sequence[int] | None = None,
        *,
        output: str = "",
    ) -> str:
        """Add x[start:end:step] along each of the axes. An end of None is the axis's end. Steps are positive."""
        stops = [_TO_THE_END if end is None else end for end in ends]
        lists = {"starts": starts, "ends": stops, "axes": axes}
        if steps is not None:
            if self.opset < 10:
                raise ValueError(f"Slice takes steps from opset 10, and this graph has opset {self.opset}")
            lists["steps"] = steps
        return self._add_with_lists("Slice", x, 10, output, lists)

    def pad(self, x: str, pads: Sequence[int], *, value: str = "", output: str = "") -> str:
        """Add padding. `pads` has the amount before each axis, and then the amount after each.

        From opset 11, `value` may name what it is filled with, in place of zero.
        """
        if value:
            return self.add("Pad", x, self.constant(pads, np.int64), value, output=output)
        return self._add_with_lists("Pad", x, 11, output, {"pads": pads})

    def unsqueeze(self, x: str, axes: Sequence[int], *, output: str = "") -> str:
        return self._add_with_lists("Unsqueeze", x, 13, output, {"axes": axes})

    def reduce(
        self, kind: Literal["Sum", "Mean", "Max", "Min"], x: str, axes: Sequence[int], *, output: str = ""
    ) -> str:
        """Add a reduction that removes these axes."""
        since = 13 if kind == "Sum" else 18
        return self._add_with_lists(f"Reduce{kind}", x, since, output, {"axes": axes}, keepdims=0)

    def concat(self, inputs: Sequence[str], axis: int, *, output: str = "") -> str:
        """Add a concatenation. A single input is returned as it is, unless the result must be named `output`."""
        return inputs[0] if len(inputs) == 1 and not output else self.add("Concat", *inputs, output=output, axis=axis)

    def upsample(self, x: str, factors: Sequence[int], *, output: str = "") -> str:
        """Add a node that repeats each element by a whole factor along each axis."""
        if self.opset < 9:
            return self.add("Upsample", x, output=output, scales=[float(factor) for factor in factors])
        scales = self.constant(factors, np.float32)
        if self.opset < 11:
            return self.add("Upsample" if self.opset == 9 else "Resize", x, scales, output=output)
        roi = self.constant([], np.float32)
        return self.add(
            "Resize", x, roi, scales, output=output, coordinate_transformation_mode="asymmetric", nearest_mode="floor"
        )

    def quantise_i16(self, x: str, scales: str, *, output: str = "") -> str:
        """Add x / scales, rounded to int16, with one scale for each channel (axis 1)."""
        zeros = self.add("Cast", self.add("Less", scales, scales), to=onnx.TensorProto.INT16)
        return self.add("QuantizeLinear", x, scales, zeros, output=output, domain=self._i16_domain, axis=1)

    def dequantise_i16(self, x: str, scales: str, *, output: str = "") -> str:
        """Add int16 x times scales, as float32, with one scale for each channel (axis 1)."""
        return self.add("DequantizeLinear", x, scales, output=output, domain=self._i16_domain, axis=1)

    def graph(
        self,
        name: str,
        inputs: Iterable[onnx.ValueInfoProto],
        outputs: Iterable[onnx.ValueInfoProto],
        value_info: Iterable[onnx.ValueInfoProto] = (),
    ) -> onnx.GraphProto:
        """Return the graph without its constants, which `model` or `subgraph.assemble` adds."""
        return onnx.GraphProto(name=name, node=self.nodes, input=inputs, output=outputs, value_info=value_info)

    def model(self, graph: onnx.GraphProto) -> onnx.ModelProto:
        """Return a model of the graph, with all the constants inline."""
        model = onnx.ModelProto(graph=graph)
        model.MergeFrom(self.header)
        model.graph.initializer.extend(numpy_helper.from_array(array, name) for name, array in self.constants.items())
        return model

    @property
    def _i16_domain(self) -> str:
        # The standard quantisers take int16 from opset 21. ONNX Runtime's own take it in a graph of any opset.
        return "" if self.opset >= 21 else RUNTIME_DOMAIN

    def _add_with_lists(
        self, op_type: str, x: str, since: int, output: str, lists: dict[str, Any], **attributes: Any
    ) -> str:
        """Add a node whose lists of integers are inputs from opset `since`, and attributes before it."""
        if self.opset < since:
            return self.add(op_type, x, output=output, **lists, **attributes)
        constants = [self.constant(values, np.int64) for values in lists.values()]
        return self.add(op_type, x, *constants, output=output, **attributes)
