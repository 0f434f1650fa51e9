"""Checks a caller's inputs as ONNX Runtime does. As there, a feed is a dict of inputs by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from edge_master.errors import InputError, one_line
from edge_master.graph.model import Model, ValueSpec


def checked_feed(model: Model, feed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the feed as contiguous arrays of the model's types, in the model's order, or raise InputError."""
    names = [spec.name for spec in model.inputs]
    if not isinstance(feed, Mapping):
        raise InputError(f"the inputs must be a dict with the keys {names}, not {type(feed).__name__}")
    if unknown := [name for name in feed if name not in names]:
        raise InputError(f"the model has no input named {unknown[0]!r}; its inputs are {names}")
    if missing := [spec.name for spec in model.inputs if spec.name not in feed and "optional" not in spec.type]:
        raise InputError(f"the input {missing[0]!r} is missing; the model's inputs are {names}")
    return {spec.name: _checked(spec, feed.get(spec.name)) for spec in model.inputs}


def _checked(spec: ValueSpec, value: Any) -> Any:
    dtype = spec.dtype
    if dtype is None:
        return value
    try:
        array = value if isinstance(value, np.ndarray) else np.asarray(_unwrapped(value), _list_type(value, dtype))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the input {spec.name!r} is not an array of {dtype}: {one_line(error)}") from error
    if array.dtype.newbyteorder("=") != dtype and not (dtype.hasobject and array.dtype.kind in "SU"):
        raise InputError(f"the input {spec.name!r} is {array.dtype}, and the model takes {dtype}; convert it")
    fits = array.ndim == len(spec.shape) and all(
        not isinstance(size, int) or size < 0 or size == given
        for size, given in zip(spec.shape, array.shape, strict=True)
    )
    if spec.shape and not fits:
        raise InputError(f"the input {spec.name!r} has the shape {list(array.shape)}, and the model takes {spec.shape}")
    return np.asarray(array, None if dtype.hasobject else dtype, order="C")


def _unwrapped(value: Any) -> Any:
    """ONNX Runtime's own OrtValue is as good as an array."""
    return value.numpy() if type(value).__name__ == "OrtValue" else value


def _list_type(value: Any, dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    """Python's numbers have no type of their own, so they take the model's."""
    return dtype if isinstance(value, list | tuple | int | float) else None
