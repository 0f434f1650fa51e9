"""A model's metadata and configuration, in the formats of KServe and Triton."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from edge_master.graph.model import Model, ValueSpec
from edge_master.serving.tensors import VERSION, datatypes
from edge_master.vision.texts import parse_literal

_EVALUATED = ("args", "imgsz", "kpt_names", "kpt_shape", "names")  # by Ultralytics, where they are still text


def model_metadata(name: str, model: Model) -> dict[str, Any]:
    inputs, outputs = (
        [{"name": tensor, "datatype": datatype, "shape": shape} for tensor, datatype, shape in _tensors(specs)]
        for specs in (model.inputs, model.outputs)
    )
    return {"name": name, "versions": [VERSION], "platform": "onnx_onnxv1", "inputs": inputs, "outputs": outputs}


def model_config(name: str, model: Model) -> dict[str, Any]:
    """Return Triton's model configuration. A max_batch_size of 0 says that `dims` has every axis."""
    inputs, outputs = (
        [
            {"name": tensor, "data_type": "TYPE_STRING" if datatype == "BYTES" else f"TYPE_{datatype}", "dims": shape}
            for tensor, datatype, shape in _tensors(specs)
        ]
        for specs in (model.inputs, model.outputs)
    )
    stated = model.meta.custom_metadata_map
    return {
        "name": name,
        "platform": "onnxruntime_onnx",
        "max_batch_size": 0,
        "input": inputs,
        "output": outputs,
        "parameters": {"metadata": {"string_value": _as_literal(stated)}} if "names" in stated else {},
    }


def _tensors(specs: Sequence[ValueSpec]) -> Iterator[tuple[str, str, list[int]]]:
    shapes = {spec.name: spec.shape for spec in specs}
    for name, datatype in datatypes(specs).items():
        yield name, datatype, [side if isinstance(side, int) and side >= 0 else -1 for side in shapes[name]]


def _as_literal(stated: Mapping[str, str]) -> str:
    """Return the metadata as a Python literal.

    Some releases of Ultralytics pass this to eval, so nothing of a model's file may reach it except as data.
    """
    values: dict[str, Any] = {key: text for key, text in stated.items() if key not in _EVALUATED}
    for key, text in stated.items():
        with suppress(ValueError):
            if isinstance(value := parse_literal(text), dict | list | tuple | int):
                values[key] = value
    return repr(values)
