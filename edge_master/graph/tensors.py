"""Read ONNX tensors as arrays, whether the file keeps them inline, sparse or as external data."""

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

from edge_master.coding.types import Array
from edge_master.errors import ModelError
from edge_master.graph.nodes import bodies, nested


def stated_bytes(tensor: onnx.TensorProto | onnx.SparseTensorProto) -> int:
    """Return the bytes that the tensor will take as an array, without reading it."""
    element = tensor.data_type if isinstance(tensor, onnx.TensorProto) else tensor.values.data_type
    return abs(math.prod(tensor.dims)) * helper.tensor_dtype_to_np_dtype(element).itemsize


def to_array(tensor: onnx.TensorProto | onnx.SparseTensorProto, folder: Path | None) -> Array:
    """Return the tensor as a dense array. `folder` holds the external data; a model given as bytes has none."""
    if isinstance(tensor, onnx.TensorProto):
        if tensor.data_location != onnx.TensorProto.EXTERNAL:
            return numpy_helper.to_array(tensor)
        # A message's memory is freed only with its root, so the data passes through a message of its own.
        own = onnx.TensorProto(dims=tensor.dims, data_type=tensor.data_type, raw_data=_read_external(tensor, folder))
        return numpy_helper.to_array(own)
    values, indices = to_array(tensor.values, folder), to_array(tensor.indices, folder)
    dense = np.zeros(tuple(tensor.dims), values.dtype)
    dense.flat[indices if indices.ndim == 1 else np.ravel_multi_index(tuple(indices.T), dense.shape)] = values
    return dense


def held_tensors(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.TensorProto]:
    """Yield the tensors in the nodes' attributes and bodies."""
    for node in nested(nodes):
        for item in node.attribute:
            if item.HasField("t"):
                yield item.t
            yield from item.tensors
        for body in bodies(node):
            yield from body.initializer


def embed(tensor: onnx.TensorProto, folder: Path | None) -> None:
    """Move a tensor's external data, if it has any, into the tensor."""
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        tensor.raw_data = _read_external(tensor, folder)
        tensor.ClearField("data_location")
        tensor.ClearField("external_data")


def _read_external(tensor: onnx.TensorProto, folder: Path | None) -> bytes:
    # The onnx package's own reader refuses links, and Hugging Face's cache is made of them.
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    if folder is None:
        raise ModelError(f"its weights are in the file {location!r}; give the model's path in place of its bytes")
    if os.path.isabs(location) or os.path.normpath(location).split(os.sep)[0] == "..":
        raise ModelError(f"its weights file {location!r} lies outside its folder; save the two together")
    path = folder / location
    if not path.is_file():
        raise ModelError(f"its weights file {path} is missing; copy it beside the model")
    offset, length = int(entries.get("offset", 0)), int(entries.get("length", 0)) or stated_bytes(tensor)
    size = path.stat().st_size
    if offset + length > size:
        raise ModelError(f"its weights file {path} is cut short ({size} bytes of {offset + length}); copy it again")
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(length)
