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
from edge_master.graph.mapping import file_bytes
from edge_master.graph.nodes import bodies, nested
from edge_master.graph.weight_store import MAPPED_BYTES


def stated_bytes(tensor: onnx.TensorProto | onnx.SparseTensorProto) -> int:
    """Return the bytes that the tensor will take as an array, without reading it."""
    element = tensor.data_type if isinstance(tensor, onnx.TensorProto) else tensor.values.data_type
    return abs(math.prod(tensor.dims)) * helper.tensor_dtype_to_np_dtype(element).itemsize


def to_array(tensor: onnx.TensorProto | onnx.SparseTensorProto, folder: Path | None, raw: Array | None = None) -> Array:
    """Return the tensor as a dense array, which may be a view of a file.

    `folder` holds the external data; a model given as bytes has none. `raw` is raw data that was left out in parsing.
    """
    if isinstance(tensor, onnx.TensorProto):
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            raw = _read_external(tensor, folder)
        if raw is None:
            return numpy_helper.to_array(tensor)
        dtype = helper.tensor_dtype_to_np_dtype(tensor.data_type)
        if dtype.isbuiltin == 1 and not dtype.hasobject:
            return raw.view(dtype.newbyteorder("<")).reshape(tensor.dims).astype(dtype, copy=False).view(dtype)
        # A message's memory is freed only with its root, so the data passes through a message of its own.
        own = onnx.TensorProto(dims=tensor.dims, data_type=tensor.data_type, raw_data=raw.tobytes())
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
        tensor.raw_data = _read_external(tensor, folder).tobytes()
        tensor.ClearField("data_location")
        tensor.ClearField("external_data")


def _read_external(tensor: onnx.TensorProto, folder: Path | None) -> Array:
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
    if length < MAPPED_BYTES:
        return np.fromfile(path, np.uint8, length, offset=offset)
    return file_bytes(path, offset, length)
