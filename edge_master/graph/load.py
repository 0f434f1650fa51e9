"""Load an .onnx file or its bytes as a normalised Model."""

import math
import os
from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import helper

from edge_agent.engine import open_session, session_options
from edge_agent.inspection import RefusalError
from edge_master.coding.types import Array
from edge_master.errors import ModelError, one_line
from edge_master.graph.analysis import analysis_session, shape_equivalent, untyped
from edge_master.graph.builder import GraphBuilder
from edge_master.graph.mapping import file_bytes
from edge_master.graph.model import Metadata, Model, ValueSpec
from edge_master.graph.nodes import nested, results
from edge_master.graph.normalise import (
    RawGraph,
    fold_batch_norms,
    fold_constants,
    fold_dequantised_weights,
    foldable,
    inline_functions,
    lift_constants,
    prune,
)
from edge_master.graph.parsing import parse_model
from edge_master.graph.tensors import embed, held_tensors, stated_bytes, to_array
from edge_master.graph.weight_store import stored
from edge_master.progress import doing

GIB = 1 << 30
MODEL_BYTES = 2 * GIB  # of the file, and of all weights wherever they are kept
MODEL_NODES = 100_000

# Before this version, every initializer had to be listed as an input too.
_OLDEST_IR = 4


def load_model(source: str | os.PathLike[str] | bytes) -> Model:
    """Load and normalise a model, or raise a one-line ModelError that says why it cannot be used.

    The model's name is the file's stem, or "model" if it is given as bytes.
    """
    origin = source if isinstance(source, bytes) else Path(source)
    label, name = ("the model", "model") if isinstance(origin, bytes) else (str(origin), origin.stem)
    doing(f"loading {name}")
    try:
        raw, meta = _read(origin)
        return _normalise(name, raw, meta)
    except ModelError as error:
        raise ModelError(f"cannot load {label}: {error}") from error
    except OSError as error:
        raise ModelError(f"cannot load {label}: {error.filename}: {error.strerror}") from error
    except MemoryError as error:
        raise ModelError(f"cannot load {label}: it does not fit in this machine's memory") from error
    except Exception as error:  # a malformed graph can fail anywhere in onnx or ONNX Runtime, with any type of error
        raise ModelError(f"cannot load {label}: ONNX Runtime cannot run it: {one_line(error)}") from error


def load_lowered(data: bytes) -> Model:
    """Load a model that ONNX Runtime has optimised, with every one of its kernels kept. See lowering.py."""
    return _normalise("model", *_read(data), lowered=True)


def rebuilt(model: Model, builder: GraphBuilder, declared: onnx.GraphProto) -> Model:
    """Return a model of the builder's nodes, which may read `model`'s weights, with these inputs and outputs."""
    header = onnx.ModelProto(graph=declared)
    header.MergeFrom(builder.header)
    return _normalise(model.name, RawGraph(header, builder.nodes, {**model.weights, **builder.constants}), model.meta)


def _read(origin: Path | bytes) -> tuple[RawGraph, Metadata]:
    """Parse the file. Nothing returned refers to the parsed message, which may hold a copy of some weights."""
    folder = origin.parent if isinstance(origin, Path) else None
    proto, left_out = _parse(origin)
    graph = proto.graph
    _check_versions(proto)
    if len(graph.node) > MODEL_NODES:
        raise ModelError(f"it has {len(graph.node)} nodes, and the limit is {MODEL_NODES}")
    tensors: dict[str, onnx.TensorProto | onnx.SparseTensorProto] = {item.name: item for item in graph.initializer}
    tensors.update({item.values.name: item for item in graph.sparse_initializer})
    nodes = [*graph.node, *(node for function in proto.functions for node in function.node)]
    held = list(held_tensors(nodes))
    sparse = [item.sparse_tensor for node in nodes for item in node.attribute if item.HasField("sparse_tensor")]
    _check_size(sum(map(stated_bytes, tensors.values())) + sum(map(stated_bytes, held + sparse)))
    for tensor in held:
        embed(tensor, folder)
    declared = onnx.GraphProto(
        input=[value for value in graph.input if value.name not in tensors],
        output=graph.output,
        value_info=graph.value_info,
    )
    header = onnx.ModelProto(
        ir_version=max(proto.ir_version, _OLDEST_IR),
        opset_import=proto.opset_import,
        functions=proto.functions,
        graph=declared,
    )
    data = {tensor.name: left_out.get(position) for position, tensor in enumerate(graph.initializer)}
    weights = {name: to_array(tensor, folder, data.get(name)) for name, tensor in tensors.items()}
    raw = lift_constants(inline_functions(RawGraph(header, list(graph.node), weights)))
    meta = Metadata(
        producer_name=proto.producer_name,
        graph_name=graph.name,
        graph_description=graph.doc_string,
        domain=proto.domain,
        description=proto.doc_string,
        version=proto.model_version if proto.HasField("model_version") else (1 << 63) - 1,  # as ONNX Runtime
        custom_metadata_map={entry.key: entry.value for entry in proto.metadata_props},
    )
    return replace(raw, nodes=_bare_copies(raw.nodes)), meta


def _parse(origin: Path | bytes) -> tuple[onnx.ModelProto, dict[int, Array]]:
    if isinstance(origin, Path):
        if origin.is_dir():
            raise ModelError("it is a folder; give the .onnx file")
        if not origin.is_file():
            raise ModelError("there is no such file")
    size = len(origin) if isinstance(origin, bytes) else origin.stat().st_size
    if not size:
        raise ModelError("it is empty; copy or export it again")
    _check_size(size)
    data = np.frombuffer(origin, np.uint8) if isinstance(origin, bytes) else file_bytes(origin, 0, size)
    try:
        proto, left_out = parse_model(data)
    except (DecodeError, RefusalError):
        proto, left_out = onnx.ModelProto(), {}
    if not proto.ir_version or not proto.HasField("graph"):
        raise ModelError("it is not an ONNX model, or is cut short; copy it again or export it as ONNX")
    if not proto.graph.output:
        raise ModelError("it has no outputs; export it again")
    return proto, left_out


def _check_size(size: int) -> None:
    if size > MODEL_BYTES:
        raise ModelError(f"it takes {size / GIB:.2f} GiB, and the limit is {MODEL_BYTES // GIB} GiB")


def _check_versions(proto: onnx.ModelProto) -> None:
    """Refuse versions too new for ONNX Runtime. It does not publish its limits, so they are found by trial."""
    _check_version("IR version", proto.ir_version, _OLDEST_IR, lambda version: _opens(version, {}))
    for opset in proto.opset_import:
        what = f"{opset.domain} opset".strip()
        _check_version(what, opset.version, 1, lambda version, name=opset.domain: _opens(_OLDEST_IR, {name: version}))


def _check_version(what: str, found: int, oldest: int, opens: Callable[..., bool]) -> None:
    if found > oldest and not opens(found):
        newest = oldest - 1 + bisect_left(range(oldest, found), True, key=lambda version: not opens(version))
        raise ModelError(
            f"it has {what} {found}, and the newest supported is {newest}; "
            "export it for that version, or upgrade onnxruntime"
        )


def _opens(ir_version: int, opsets: dict[str, int]) -> bool:
    value = helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, [1])
    imports = [helper.make_opsetid(domain, version) for domain, version in ({"": 13} | opsets).items()]
    model = helper.make_model(helper.make_graph([], "trial", [value], [value]), opset_imports=imports)
    model.ir_version = ir_version
    try:
        open_session(model.SerializeToString(), {}, session_options(1))
    except Exception:
        return False
    return True


def _bare_copies(nodes: Iterable[onnx.NodeProto]) -> list[onnx.NodeProto]:
    """Copy the nodes without the stack traces that exporters attach, which would otherwise travel to the agents."""
    copies = list(onnx.GraphProto(node=nodes).node)
    for node in nested(copies):
        node.ClearField("doc_string")
        node.ClearField("metadata_props")
    return copies


def _normalise(name: str, raw: RawGraph, meta: Metadata, *, lowered: bool = False) -> Model:
    raw = prune(raw)
    declared = raw.header.graph
    everything = dict.fromkeys([*results(raw.nodes), *raw.outputs])
    alike = [shape_equivalent(node) for node in raw.nodes]
    session = analysis_session(raw.header, alike, raw.weights, declared.input, untyped(everything), fold=False)
    values = {
        arg.name: ValueSpec(arg.name, arg.type, arg.shape) for arg in session.get_inputs() + session.get_outputs()
    }
    # A few bytes of ConstantOfShape can stand for any amount of weights.
    constants = [
        values[value] for node in foldable(raw, values) if node.op_type != "Identity" for value in node.output if value
    ]
    _check_size(sum(map(_known_bytes, constants)))
    raw = fold_dequantised_weights(raw) if lowered else fold_batch_norms(fold_constants(raw, values))
    raw = replace(raw, weights={name: stored(array) for name, array in raw.weights.items()})

    # What users see of the outputs is a blend of what the file declares and what ONNX Runtime infers.
    session = analysis_session(
        raw.header, raw.nodes, raw.weights, declared.input, declared.output, fold=True, hints=declared.value_info
    )
    for array in raw.weights.values():
        array.flags.writeable = False
    inputs = [value.name for value in declared.input]
    return Model(
        name=name,
        nodes=tuple(raw.nodes),
        weights=raw.weights,
        inputs=tuple(values[value] for value in inputs),
        outputs=tuple(ValueSpec(arg.name, arg.type, arg.shape) for arg in session.get_outputs()),
        meta=meta,
        values={value: values[value] for value in inputs + results(raw.nodes)},
        header=raw.header,
        lowered=lowered,
    )


def _known_bytes(spec: ValueSpec) -> int:
    return math.prod(size for size in spec.shape if isinstance(size, int)) * (spec.dtype.itemsize if spec.dtype else 0)
