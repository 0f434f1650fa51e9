"""Parses an ONNX file without copying its large weights, of which protobuf would make two copies."""

from collections.abc import Iterator

import numpy as np
import onnx

from edge_agent.inspection import message_fields
from edge_master.coding.types import Array
from edge_master.graph.mapping import drop_pages
from edge_master.graph.weight_store import MAPPED_BYTES

_GRAPH, _INITIALIZER, _RAW_DATA = 7, 5, 9  # Field numbers in onnx.proto.


def parse_model(data: Array) -> tuple[onnx.ModelProto, dict[int, Array]]:
    """Return the model, and views of the raw data that was left out of it, by the initializer's position.

    Raises DecodeError or RefusalError if the bytes are not well formed.
    """
    proto, raw = onnx.ModelProto(), {}
    for graph in _large_fields(data.data, _GRAPH, proto):
        for tensor in _large_fields(graph, _INITIALIZER, proto.graph):
            for values in _large_fields(tensor, _RAW_DATA, proto.graph.initializer.add()):
                raw[len(proto.graph.initializer) - 1] = np.frombuffer(values, np.uint8)
            drop_pages(data)
    return proto, raw


def _large_fields(
    data: memoryview, wanted: int, message: onnx.ModelProto | onnx.GraphProto | onnx.TensorProto
) -> Iterator[memoryview]:
    """Yield the large fields of one number, and merge all that lies before, between and after them into `message`."""
    merged = start = 0
    for number, _, value, end in message_fields(data):
        if number == wanted and isinstance(value, memoryview) and len(value) >= MAPPED_BYTES:
            message.MergeFromString(bytes(data[merged:start]))
            yield value
            merged = end
        start = end
    message.MergeFromString(bytes(data[merged:]))
