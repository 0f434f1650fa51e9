"""Checks an untrusted ONNX subgraph, by walking its protobuf bytes before ONNX Runtime sees them.

The walker must never understand a graph differently from protobuf. So it merges repeated occurrences of a field as
protobuf does, and refuses every encoding on which parsers could disagree. Field numbers are those of onnx.proto.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from edge_agent import limits
from edge_agent.engine import LOWERED
from edge_agent.protocol import is_hash

_Value: TypeAlias = int | memoryview
_Fields: TypeAlias = Mapping[str, list[_Value]]

_MODEL = {7: "graph", 20: "training info", 25: "functions"}
_GRAPH = {1: "node", 2: "name", 5: "initializer", 15: "sparse tensors"}
_NODE = {4: "op_type", 5: "attribute", 7: "domain"}
_ATTRIBUTE = {5: "t", 10: "tensors", 6: "control flow", 11: "control flow", 22: "sparse tensors", 23: "sparse tensors"}
_TENSOR = {1: "dims", 2: "data_type", 13: "external_data", 14: "data_location"}
_ENTRY = {1: "key", 2: "value"}
_FORBIDDEN = frozenset({"training info", "functions", "sparse tensors", "control flow"})
RUNTIME_DOMAIN = "com.microsoft"
# The operators of that domain that agents run. Before opset 21, only these take the int16 of the i16 wire.
WIRE_OPERATORS = frozenset({"QuantizeLinear", "DequantizeLinear"})
# Quantisation tools write these, or ONNX Runtime lowers a quantised model to them.
QUANTISED_OPERATORS = frozenset(
    {"QLinearConv", "QGemm", "QLinearAdd", "QLinearMul", "QLinearSigmoid", "QLinearLeakyRelu", "QLinearSoftmax"}
    | {"QLinearConcat", "QLinearAveragePool", "QLinearGlobalAveragePool", "NhwcMaxPool", "QuickGelu"}
)
_EXTERNAL = 1
# By TensorProto.DataType. The types left out take a byte or less.
_ITEM_BYTES = {1: 4, 4: 2, 5: 2, 6: 4, 7: 8, 8: 32, 10: 2, 11: 8, 12: 4, 13: 8, 14: 8, 15: 16, 16: 2}
_TENSOR_AXES = 64
_MALFORMED = "the subgraph is not well-formed ONNX"


class RefusalError(Exception):
    """The agent will not take a subgraph or a blob. The message is the reason that the gateway is given."""


@dataclass(frozen=True)
class Manifest:
    """The weights that a subgraph needs, and how it is to be run."""

    blobs: tuple[str, ...]  # their hashes, without repeats
    weight_bytes: int  # of all constant tensors, by their declared shapes
    lowered: bool = False


def inspect_graph(graph: bytes | memoryview) -> Manifest:
    """Return a subgraph's manifest.

    Raises RefusalError unless the graph holds only admitted operators, inline tensors and blobs named by hash.
    """
    if len(graph) > limits.GRAPH_BYTES:
        raise RefusalError(
            f"the subgraph is past the limit of {limits.GRAPH_BYTES // limits.MIB} MiB without its blobs"
        )
    model = _parse(memoryview(graph), _MODEL)
    if not model["graph"]:
        raise RefusalError(_MALFORMED)
    blobs: dict[str, None] = {}
    weight_bytes = 0
    fields = _parse(_merged(model["graph"]), _GRAPH)
    for data, may_be_external in _tensors(fields):
        tensor = _parse(data, _TENSOR)
        weight_bytes += _declared_bytes(tensor)
        if tensor["external_data"] or any(value != 0 for value in tensor["data_location"]):
            blobs[_location(tensor)] = None
            if not may_be_external:
                raise RefusalError("only initializers and Constant nodes may have external data")
            if len(blobs) > limits.GRAPH_BLOBS:
                raise RefusalError(f"the subgraph names more than {limits.GRAPH_BLOBS} blobs")
    return Manifest(tuple(blobs), weight_bytes, _text(fields["name"]) == LOWERED)


def is_admitted(domain: str, op_type: str) -> bool:
    if domain == RUNTIME_DOMAIN:
        return op_type in WIRE_OPERATORS or op_type in QUANTISED_OPERATORS
    return domain in ("", "ai.onnx")


def _tensors(graph: _Fields) -> Iterator[tuple[memoryview, bool]]:
    """Yield every tensor, and whether ONNX Runtime would take its external data from memory and not from a file."""
    for initializer in graph["initializer"]:
        yield _delimited(initializer), True
    for data in graph["node"]:
        node = _parse(_delimited(data), _NODE)
        domain, op_type = _text(node["domain"]), _text(node["op_type"])
        if not is_admitted(domain, op_type):
            raise RefusalError(
                f"the subgraph has the operator {op_type!r} of domain {domain!r}, which agents do not run"
            )
        for item in node["attribute"]:
            attribute = _parse(_delimited(item), _ATTRIBUTE)
            if attribute["t"]:
                yield _merged(attribute["t"]), op_type == "Constant"
            for tensor in attribute["tensors"]:
                yield _delimited(tensor), False


def _location(tensor: _Fields) -> str:
    entries = (_parse(_delimited(entry), _ENTRY) for entry in tensor["external_data"])
    locations = [_text(entry["value"]) for entry in entries if _text(entry["key"]) == "location"]
    if len(locations) != 1 or not is_hash(locations[0]) or tensor["data_location"][-1:] != [_EXTERNAL]:
        raise RefusalError("the subgraph has external data whose location is not the SHA-256 of one blob")
    return locations[0]


def _declared_bytes(tensor: _Fields) -> int:
    dims: list[int] = []
    for value in tensor["dims"]:
        if isinstance(value, int):
            dims.append(value)
        else:  # packed
            position = 0
            while position < len(value) and len(dims) <= _TENSOR_AXES:
                size, position = _varint(value, position)
                dims.append(size)
    data_type = tensor["data_type"][-1] if tensor["data_type"] else 0
    if len(dims) > _TENSOR_AXES or not isinstance(data_type, int) or data_type >> 31:
        raise RefusalError(_MALFORMED)
    if (size := math.prod(dims) * _ITEM_BYTES.get(data_type, 1)) > limits.BLOB_BYTES:
        raise RefusalError(f"the subgraph has a tensor past the limit of {limits.BLOB_BYTES // limits.MIB} MiB")
    return size


def message_fields(data: memoryview) -> Iterator[tuple[int, int, _Value, int]]:
    """Yield the number, wire type and value of each field of a protobuf message, and the position of its end."""
    position = 0
    while position < len(data):
        tag, position = _varint(data, position)
        number, wire_type = tag >> 3, tag & 7
        if not 0 < number < 1 << 29 or wire_type not in (0, 1, 2, 5):
            raise RefusalError(_MALFORMED)
        value: _Value
        if wire_type == 0:
            value, position = _varint(data, position)
        else:
            size, start = _varint(data, position) if wire_type == 2 else (8 if wire_type == 1 else 4, position)
            position = start + size
            if position > len(data):
                raise RefusalError(_MALFORMED)
            value = data[start:position]
        yield number, wire_type, value, position


def _parse(data: memoryview, names: Mapping[int, str]) -> _Fields:
    """Return every occurrence of the named fields of one message, in order. Other fields are skipped."""
    fields: dict[str, list[_Value]] = {name: [] for name in names.values()}
    kept = 0
    for number, wire_type, value, _ in message_fields(data):
        if (name := names.get(number)) is None:
            continue
        if name in _FORBIDDEN:
            raise RefusalError(f"the subgraph has {name}, which agents do not run")
        if wire_type in (1, 5):
            raise RefusalError(_MALFORMED)
        if (kept := kept + 1) > limits.GRAPH_FIELDS:
            raise RefusalError(f"the subgraph has more than {limits.GRAPH_FIELDS} nodes, tensors or attributes")
        fields[name].append(value)
    return fields


def _varint(data: memoryview, position: int) -> tuple[int, int]:
    """Return the number at `position`, and the position after it."""
    value = shift = 0
    while position < len(data) and shift < 64:
        byte = data[position]
        position += 1
        value |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80 and not value >> 64:
            return value, position
        if value >> 64:
            break
    raise RefusalError(_MALFORMED)


def _delimited(value: _Value) -> memoryview:
    if isinstance(value, int):
        raise RefusalError(_MALFORMED)
    return value


def _merged(occurrences: list[_Value]) -> memoryview:
    """Join the occurrences of one message field. Protobuf merges them as if they were concatenated."""
    parts = [_delimited(value) for value in occurrences]
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        _parse(part, {})  # no field may reach into the next part
    return memoryview(b"".join(parts))


def _text(occurrences: list[_Value]) -> str:
    """Return a string field's last occurrence, as protobuf does, cut to 80 bytes, which is more than a hash."""
    return str(_delimited(occurrences[-1])[:80], "ascii", "replace") if occurrences else ""
