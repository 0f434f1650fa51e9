"""Questions about single ONNX nodes: their attributes, their bodies, and the values that they read and produce."""

from collections.abc import Iterable, Iterator
from typing import Any

import onnx

STANDARD_DOMAINS = ("", "ai.onnx")


def standard_opset(header: onnx.ModelProto) -> int:
    return max((item.version for item in header.opset_import if item.domain in STANDARD_DOMAINS), default=0)


def is_standard(node: onnx.NodeProto, *op_types: str) -> bool:
    return node.op_type in op_types and node.domain in STANDARD_DOMAINS


def attribute(node: onnx.NodeProto, name: str, default: Any) -> Any:
    return next((onnx.helper.get_attribute_value(item) for item in node.attribute if item.name == name), default)


def optional_input(node: onnx.NodeProto, position: int) -> str:
    """Return the name of a node's input, or "" if it was left blank or left off."""
    return node.input[position] if position < len(node.input) else ""


def bodies(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    """Yield the graphs inside an If, Loop or Scan."""
    for item in node.attribute:
        if item.HasField("g"):
            yield item.g
        yield from item.graphs


def nested(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    """Yield the nodes and those in their bodies, at any depth."""
    for node in nodes:
        yield node
        for body in bodies(node):
            yield from nested(body.node)


def needs(node: onnx.NodeProto) -> tuple[str, ...]:
    """Return each value that the node reads, once, including those that its bodies capture from outside."""
    names = list(node.input)
    for body in bodies(node):
        own = {value.name for value in body.input} | {tensor.name for tensor in body.initializer}
        own.update(sparse.values.name for sparse in body.sparse_initializer)
        own.update(name for inner in body.node for name in inner.output)
        read = [name for inner in body.node for name in needs(inner)] + [value.name for value in body.output]
        names += [name for name in read if name not in own]
    return tuple(dict.fromkeys(filter(None, names)))


def results(nodes: Iterable[onnx.NodeProto]) -> list[str]:
    return [name for node in nodes for name in node.output if name]
