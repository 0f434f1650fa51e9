"""Reads and writes KServe v2's inference messages, with Triton's binary tensors. A bad request raises InputError."""

import json
import math
import struct
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge_agent.protocol import Array
from edge_master.errors import InputError, TooLarge, one_line
from edge_master.execution.feed import checked_feed
from edge_master.graph.model import Model, ValueSpec

VERSION = "1"  # of every model
JSON_VALUES = 4_000_000  # in a request, and in its answer; each becomes a Python object
MOST_AXES = 32
MOST_ELEMENTS = 1 << 26  # with an axis of 0 counted as 1: an empty tensor costs nothing to send, but it may to run

DATATYPES: Mapping[str, np.dtype[Any]] = {
    "BOOL": np.dtype(bool),
    **{f"UINT{bits}": np.dtype(f"uint{bits}") for bits in (8, 16, 32, 64)},
    **{f"INT{bits}": np.dtype(f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"FP{bits}": np.dtype(f"float{bits}") for bits in (16, 32, 64)},
    "BYTES": np.dtype(object),
}
_NAMES = {dtype: name for name, dtype in DATATYPES.items()}
_JSON_TYPES: Mapping[str, set[type]] = {"b": {bool}, "u": {int}, "i": {int}, "f": {int, float}, "O": {str}}
_IN_WORDS = {dict: "an object", list: "a list", str: "a string", bool: "true or false", int: "a whole number"}
_LENGTH = struct.Struct("<I")
_VALUES_AT_ONCE = 8192  # no other thread runs during a call of json.dumps


@dataclass(frozen=True)
class InferenceRequest:
    id: str | None
    feed: dict[str, Array]
    outputs: dict[str, bool]  # those asked for, in order, and whether as binary data


def datatypes(specs: Iterable[ValueSpec]) -> dict[str, str]:
    """Return KServe's datatype for each tensor, by name. Sequences and maps are left out, as it cannot carry them."""
    return {spec.name: _NAMES[spec.dtype] for spec in specs if spec.dtype is not None and spec.dtype in _NAMES}


def read_request(model: Model, body: bytearray, json_size: int) -> InferenceRequest:
    """Parse a body that starts with `json_size` bytes of JSON. The result keeps no reference to the body."""
    if json_size > len(body):
        raise InputError(f"Inference-Header-Content-Length is {json_size}, and the whole body has {len(body)} bytes")
    request = _parse(body, json_size)
    known, feed, rest = datatypes(model.inputs), {}, memoryview(body)[json_size:]
    for entry in _field(request, "inputs", list, "the request", required=True):
        name = _name(entry, "input", known)
        if name in feed:
            raise InputError(f"the input {name!r} is given twice")
        feed[name], rest = _read_input(entry, f"the input {name!r}", known[name], rest)
    if len(rest):
        raise InputError(f"{len(rest)} bytes of the body belong to no input; check each binary_data_size")
    return InferenceRequest(
        _field(request, "id", str, "the request"), checked_feed(model, feed), _wanted(model, request)
    )


def write_response(name: str, inference: InferenceRequest, outputs: Mapping[str, Array]) -> tuple[bytes, int | None]:
    """Return the response's body, and the size of its JSON if binary data follows that."""
    if sum(outputs[output].size for output, binary in inference.outputs.items() if not binary) > JSON_VALUES:
        raise TooLarge(f"the outputs hold more than {JSON_VALUES:,} values; ask for them with binary_data_output")
    entries, blobs = [], []
    for output, binary in inference.outputs.items():
        array = outputs[output]
        entry: dict[str, Any] = {"name": output, "datatype": _NAMES[array.dtype], "shape": array.shape}
        if binary:
            blobs.append(_to_binary(array))
            entries.append(_compact(entry | {"parameters": {"binary_data_size": len(blobs[-1])}}))
        else:
            entries.append(_with_list(entry, "data", _to_json(array)))
    response = {"model_name": name, "model_version": VERSION} | ({} if inference.id is None else {"id": inference.id})
    text = _with_list(response, "outputs", entries).encode()
    return b"".join([text, *blobs]), len(text) if blobs else None


def _parse(body: bytearray, size: int) -> dict[str, Any]:
    if size > JSON_VALUES and sum(body.count(mark, 0, size) for mark in (b",", b"[", b"{")) > JSON_VALUES:
        raise TooLarge(f"the JSON holds more than {JSON_VALUES:,} values; send the tensors as binary data")
    try:
        # Only calls into Python let other threads run during the parse, and the event loop has 503s to send.
        request = json.loads(body[:size], parse_float=lambda text: float(text), parse_int=lambda text: int(text))
    except (RecursionError, ValueError) as error:
        raise InputError(
            f"the request is not JSON ({one_line(error)}); "
            "if binary data follows it, Inference-Header-Content-Length must give its size"
        ) from error
    if not isinstance(request, dict):
        raise InputError("the request must be a JSON object with 'inputs'")
    return request


def _field(holder: Mapping[str, Any], key: str, kind: type, owner: str, *, required: bool = False) -> Any:
    value = holder.get(key)
    if value is None and required:
        raise InputError(f"{owner} lacks {key!r}")
    if value is not None and type(value) is not kind:
        raise InputError(f"{key!r} of {owner} must be {_IN_WORDS[kind]}")
    return value


def _name(entry: Any, role: str, known: Mapping[str, str]) -> str:
    if not isinstance(entry, dict):
        raise InputError(f"each {role} must be a JSON object with a 'name'")
    name: str = _field(entry, "name", str, f"an {role}", required=True)
    if name not in known:
        raise InputError(f"the model has no {role} tensor named {name[:100]!r}; it has {list(known)}")
    return name


def _parameters(holder: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """Return an object's parameters. Unknown ones are ignored, but for two whose client would misread the answer."""
    parameters = _field(holder, "parameters", dict, owner) or {}
    for key in ("classification", "shared_memory_region"):
        if key in parameters:
            raise InputError(f"{owner} has the parameter {key!r}, which this server does not support; leave it out")
    return parameters


def _wanted(model: Model, request: Mapping[str, Any]) -> dict[str, bool]:
    """Return the outputs that the request asks for, each with whether it is wanted as binary data."""
    known, wanted = datatypes(model.outputs), {}
    usually = bool(_field(_parameters(request, "the request"), "binary_data_output", bool, "the request"))
    for entry in _field(request, "outputs", list, "the request") or ():
        name = _name(entry, "output", known)
        owner = f"the output {name!r}"
        binary = _field(_parameters(entry, owner), "binary_data", bool, owner)
        wanted[name] = usually if binary is None else binary
    return wanted or dict.fromkeys(known, usually)


def _read_input(entry: Mapping[str, Any], owner: str, datatype: str, rest: memoryview) -> tuple[Array, memoryview]:
    """Return one input tensor, and the binary data that is left for later ones."""
    if (given := _field(entry, "datatype", str, owner, required=True)) != datatype:
        raise InputError(f"{owner} has the datatype {given[:20]!r}, and the model takes {datatype}")
    shape = _field(entry, "shape", list, owner, required=True)
    if len(shape) > MOST_AXES or not all(type(side) is int and side >= 0 for side in shape):
        raise InputError(f"the shape of {owner} must list at most {MOST_AXES} whole numbers, none below 0")
    if math.prod(side or 1 for side in shape) > MOST_ELEMENTS:
        raise InputError(f"the shape of {owner} is past the limit of {MOST_ELEMENTS:,} elements")
    dtype, count = DATATYPES[datatype], math.prod(shape)
    size = _field(_parameters(entry, owner), "binary_data_size", int, owner)
    data = _field(entry, "data", list, owner)
    if (size is None) == (data is None):
        raise InputError(f"{owner} needs either 'data' or the parameter 'binary_data_size', and not both")
    if size is None:
        array = _from_json(data, dtype, owner)
    elif not 0 <= size <= len(rest):
        raise InputError(f"{owner} has a binary_data_size of {size}, and {len(rest)} bytes of binary data are left")
    elif not dtype.hasobject and size != count * dtype.itemsize:
        raise InputError(f"{owner} has {size} bytes, and {datatype} of shape {shape} takes {count * dtype.itemsize}")
    else:
        array, rest = _from_binary(rest[:size], dtype, owner), rest[size:]
    if array.size != count:
        raise InputError(f"{owner} has {array.size} values, and the shape {shape} takes {count}")
    if array.ndim > 1 and list(array.shape) != shape:
        raise InputError(f"the data of {owner} is nested as {list(array.shape)}, and its shape is {shape}")
    return array.reshape(shape), rest


def _from_json(data: list[Any], dtype: np.dtype[Any], owner: str) -> Array:
    """Convert JSON data to an array, checking each value's type.

    NumPy alone would read "1" as a number, cut 1.5 to 1 and round large whole numbers.
    """
    try:
        values = np.array(data, object)
        if odd := set(map(type, values.ravel())) - _JSON_TYPES[dtype.kind]:
            if list in odd:
                raise ValueError("its lists differ in length or depth")
            raise ValueError(f"it holds {json.dumps(next(v for v in values.ravel() if type(v) in odd))[:40]}")
        if dtype.hasobject:
            "".join(values.ravel()).encode()  # JSON can spell half a surrogate pair
        with np.errstate(over="raise"):
            return (values.astype(np.float64) if dtype.kind == "f" else values).astype(dtype)
    except (ArithmeticError, RecursionError, ValueError) as error:
        raise InputError(f"the data of {owner} is not {_NAMES[dtype]}: {one_line(error)}") from error


def _from_binary(data: memoryview, dtype: np.dtype[Any], owner: str) -> Array:
    if not dtype.hasobject:
        # Converting copies, which also aligns data that follows JSON of any length.
        return np.frombuffer(data, np.uint8 if dtype.kind == "b" else dtype.newbyteorder("<")).astype(dtype)
    texts: list[str] = []
    while len(data):
        if len(data) < _LENGTH.size or (end := _LENGTH.size + _LENGTH.unpack_from(data)[0]) > len(data):
            raise InputError(f"element {len(texts)} of {owner} runs past its binary_data_size")
        if len(texts) == JSON_VALUES:
            raise TooLarge(f"{owner} has more than {JSON_VALUES:,} strings; send fewer")
        try:
            texts.append(str(data[_LENGTH.size : end], "utf-8"))
        except UnicodeDecodeError as error:
            raise InputError(f"element {len(texts)} of {owner} is not UTF-8, as ONNX's strings must be") from error
        data = data[end:]
    return np.array(texts, object)


def _to_json(array: Array) -> Iterator[str]:
    """Yield the array's values as JSON, in comma-separated runs."""
    values = array.ravel()
    for start in range(0, values.size, _VALUES_AT_ONCE):
        yield _compact(values[start : start + _VALUES_AT_ONCE].tolist())[1:-1]


def _with_list(holder: Mapping[str, Any], key: str, items: Iterable[str]) -> str:
    """Return the JSON of `holder` with one more key, whose items are JSON already."""
    return f'{_compact(holder)[:-1]},"{key}":[{",".join(items)}]}}'


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def _to_binary(array: Array) -> bytes:
    if array.dtype.hasobject:
        return b"".join(_LENGTH.pack(len(text)) + text for text in map(str.encode, array.ravel()))
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
