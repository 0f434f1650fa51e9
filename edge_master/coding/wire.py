"""Tensors on the wire: float32 as they are, or int16 with a scale for each channel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edge_master.coding.arithmetic import LEVELS, ScaledTensor, chunks, quantise, quiet
from edge_master.coding.merging import OutputBlock, place
from edge_master.coding.types import Array, Shape, Wire

ArraySpec = tuple[np.dtype[Any], Shape]


class WrongResult(Exception):
    """An agent's result cannot be used. The message is the reason."""


class NotFinite(WrongResult):
    """The result holds a NaN or an infinity. The input, and not the agent, may be the cause."""


def to_wire(x: Array, wire: Wire) -> tuple[Array, ...]:
    """Return the arrays that carry `x`, which may be a view. For "i16" it is float32, with its channels first."""
    if wire == "f32":
        return (np.ascontiguousarray(x),)
    out = np.empty(x.shape, np.int16)
    with quiet():
        return out, quantise_into(x, out)


def quantise_into(x: Array, out: Array) -> Array:
    """Round into int16 `out` a few channels at a time, and return the scales."""
    scales = np.empty(x.shape[1], np.float32)
    for chunk in chunks(len(scales), x[:, 0].size):
        values = x[:, chunk]
        scratch = np.empty(values.shape, np.float32)
        # Short rows slow each of the passes that follow, so they are gathered once.
        if values.strides[2] != values.shape[3] * values.itemsize:
            scratch[...] = values
            values = scratch
        scales[chunk] = quantise(values, out[:, chunk], scratch)
    return scales


def from_wire(arrays: Sequence[Array], wire: Wire, out: Array) -> None:
    """Fill `out` from an agent's arrays, or raise WrongResult and leave it as it is."""
    if out.dtype != np.float32:
        check_result(arrays, [(out.dtype, out.shape)])
        out[...] = arrays[0]
        return
    with quiet():
        check_tensor(arrays, wire, out.shape)
        place(ScaledTensor(*arrays), OutputBlock(out, None))


def check_tensor(arrays: Sequence[Array], wire: Wire, shape: Shape) -> None:
    """Raise WrongResult unless the arrays carry a finite tensor of this shape."""
    if wire == "f32":
        check_result(arrays, [(np.dtype(np.float32), shape)])
        return
    check_result(arrays, [(np.dtype(np.int16), shape), (np.dtype(np.float32), shape[1:2])])
    if np.abs(arrays[1]).max(initial=0) > np.finfo(np.float32).max / (LEVELS + 1):
        raise NotFinite("it returned values past the range of float32")


def check_result(arrays: Sequence[Array], specs: Sequence[ArraySpec]) -> None:
    """Raise WrongResult unless the arrays are finite and have these dtypes and shapes."""
    if len(arrays) != len(specs):
        raise WrongResult(f"it returned {len(arrays)} arrays in place of {len(specs)}")
    for array, (dtype, shape) in zip(arrays, specs, strict=True):
        if array.dtype != dtype or array.shape != shape:
            raise WrongResult(f"it returned {array.dtype} {array.shape} in place of {dtype} {shape}")
    for array in arrays:
        if array.dtype.kind == "f" and not np.isfinite([array.min(initial=0), array.max(initial=0)]).all():
            raise NotFinite("it returned values that are not finite")
