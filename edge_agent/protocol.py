"""Typed messages and their bytes, with no I/O. docs/protocol.md is the authority.

A message is one msgpack header followed by one raw little-endian ZeroMQ frame for each array. A `graph` field is the
SHA-256 of a subgraph's ONNX bytes, and a blob is a file of weights, named by its SHA-256 too.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias, get_args

import msgpack
import numpy as np
from numpy.typing import NDArray

from edge_agent import limits
from edge_agent.address import is_ip_literal
from edge_agent.curve import is_key

VERSION = 1
DEFAULT_PORT = 5580
GATEWAY_SEAT = 0xFFFF  # Stands for the gateway among the seats of a schedule or a border.
STRIPS = "strips"  # The key of `Status.health` by which an agent says that it runs bands.
QUANTISED = "quantised"  # And this one, that it has the quantised operators and runs lowered subgraphs as written.
WORK_BYTES = "work_bytes"  # The key for the bytes that a running task's tensors may take, beside the subgraphs.
DISK = "disk"  # The key for what is wrong with the disk of the state folder: a DiskFault, or None.

Array: TypeAlias = NDArray[Any]
Buffer: TypeAlias = bytes | memoryview
Health: TypeAlias = Mapping[str, float | int | str | bool | None]
_NBYTES = attrgetter("nbytes")


class DiskFault(StrEnum):
    """Why an agent cannot store subgraphs. The values are the strings on the wire."""

    FULL = "full"
    READ_ONLY = "read-only"
    FAILING = "failing"


class ProtocolError(Exception):
    """The peer sent something that is not a message of this protocol."""


class OversizeError(Exception):
    """A message is past the limits, and was not sent. ZeroMQ would have dropped the connection with no error."""


@dataclass(frozen=True)
class Envelope:
    """The header keys that identify the two sides. These four and `v` keep their meaning in every protocol version."""

    gateway: str  # random id of this run of the gateway
    seat: int  # the agent's index in this gateway's roster, echoed in replies
    port: int  # where the gateway takes replies
    agent: str = ""  # random id of this run of the agent; empty in requests


class VersionError(ProtocolError):
    """The peer speaks another protocol version. Its envelope is valid, so a refusal can still be sent to it."""

    def __init__(self, version: int, envelope: Envelope) -> None:
        super().__init__(f"the peer speaks protocol version {version} and this side version {VERSION}")
        self.version = version
        self.envelope = envelope


@dataclass(frozen=True)
class Hello:
    """A heartbeat, which the agent answers with Status at once. Serial 0 also asks for a new reply socket."""

    serial: int


@dataclass(frozen=True)
class Load:
    """Asks the agent to make a subgraph ready to run. Its one array is the ONNX bytes.

    The agent answers with Ready, Need or Refused.
    """

    graph: str
    arrays: tuple[Array, ...] = field(compare=False)


@dataclass(frozen=True)
class Chunk:
    """Carries the bytes from `offset` of a blob that has `size` bytes in all. The agent answers Stored or Refused."""

    blob: str
    offset: int
    size: int
    arrays: tuple[Array, ...] = field(compare=False)


@dataclass(frozen=True)
class Task:
    """Asks the agent to run a subgraph on `arrays`, which are in the order of its inputs.

    The agent answers once, with Result or Failed. `round` is the gateway's number for the tasks that it sends out
    together, and `share` tells this task from the others of its round. The agent echoes both.
    """

    round: int
    share: int
    graph: str
    arrays: tuple[Array, ...] = field(compare=False)


@dataclass(frozen=True)
class BandTask:
    """Asks the agent to run a band of rows through the stages of `schedule`; see schedule.py.

    The agent answers once, with Result or Failed. The Result has arrays only if the schedule asks for them.
    """

    round: int
    share: int
    schedule: bytes = field(repr=False)
    arrays: tuple[Array, ...] = field(compare=False)


@dataclass(frozen=True)
class Query:
    """Asks how far the agent's band of this round has come. The agent answers with Progress."""

    round: int


class Neighbour(NamedTuple):
    seat: int
    ip: str
    port: int
    key: str  # empty without CURVE
    epoch: int  # The gateway changes it to have the links to this agent made and tested again.


@dataclass(frozen=True)
class Introduce:
    """Names the agents that may send borders for this gateway, in place of those named before.

    The agent also opens a new connection to each seat in `connect`, and greets it. It answers with Introduced.
    """

    serial: int
    neighbours: tuple[Neighbour, ...]
    connect: tuple[int, ...]


@dataclass(frozen=True)
class Cancel:
    """Ends a round. Each of its tasks is answered by Failed, as cancelled, once the agent has stopped or dropped it."""

    round: int


@dataclass(frozen=True)
class Bye:
    """This run of the gateway is ending."""


@dataclass(frozen=True)
class Status:
    """Answers the Hello with the same `serial`.

    `holding` lists the round of every task that arrived before the Hello and is not yet answered.
    """

    serial: int
    holding: tuple[int, ...]
    version: str  # the agent's release
    identity: str  # kept in the state folder, so a cloned card repeats it
    threads: int
    memory_budget: int  # bytes that loaded subgraphs may take
    health: Health


@dataclass(frozen=True)
class Ready:
    """Answers a Load: tasks may now name this subgraph."""

    graph: str


@dataclass(frozen=True)
class Need:
    """Answers a Load: the gateway must send these blobs, and then the Load again."""

    graph: str
    blobs: tuple[str, ...]


@dataclass(frozen=True)
class Stored:
    """The agent holds the blob's first `received` bytes. The next chunk starts there."""

    blob: str
    received: int


@dataclass(frozen=True)
class Refused:
    """Rejects a request. `subject` is the subgraph's or blob's hash, or empty if the message was not understood."""

    subject: str
    reason: str


@dataclass(frozen=True)
class Result:
    """A task's outputs, in the order of the subgraph's outputs."""

    round: int
    share: int
    seconds: float  # spent running the subgraph
    arrays: tuple[Array, ...] = field(compare=False)


@dataclass(frozen=True)
class Progress:
    """Answers a Query. With no such band, `stage` is past every schedule's end."""

    round: int
    stage: int  # The next to run.
    awaited: tuple[int, ...]  # The seats whose borders that stage lacks.


@dataclass(frozen=True)
class Introduced:
    """Answers an Introduce, and is sent again after each greeting. `heard` lists the neighbours that have greeted."""

    serial: int
    heard: tuple[int, ...]


class FailureCause(StrEnum):
    """Why a task has no result. The values are the strings on the wire."""

    CANCELLED = "cancelled"  # the agent stopped or dropped the task after a Cancel
    BUSY = "busy"  # it holds too many of this gateway's tasks or unsent results
    MISSING = "missing"  # it lacks the subgraph, so the gateway must send the Load again
    ERROR = "error"  # anything else; `Failed.reason` says what


@dataclass(frozen=True)
class Failed:
    """Ends a task that has no result. `unpack` gives `cause` as a plain str only if this release does not know it."""

    round: int
    share: int
    cause: FailureCause | str
    reason: str = ""


Request: TypeAlias = Hello | Load | Chunk | Task | BandTask | Query | Introduce | Cancel | Bye
Reply: TypeAlias = Status | Ready | Need | Stored | Refused | Result | Failed | Progress | Introduced
Message: TypeAlias = Request | Reply

DTYPES: dict[str, np.dtype[Any]] = {
    code: np.dtype("<" + code) for code in ("f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "b1")
}
_KINDS: dict[str, type[Message]] = {kind.__name__.lower(): kind for kind in get_args(Message)}
_CAUSES = {cause.value: cause for cause in FailureCause}
_HASH = re.compile("[0-9a-f]{64}")
_RUN_ID = re.compile("[0-9a-f]{0,64}")


def is_hash(value: object) -> bool:
    """Return whether this is a SHA-256 in lower-case hex, and so is safe as a file name."""
    return isinstance(value, str) and _HASH.fullmatch(value) is not None


def _is_count(value: object) -> bool:
    return type(value) is int and 0 <= value < 1 << 63


def _is_text(value: object) -> bool:
    return isinstance(value, str)


def _is_run_id(value: object) -> bool:
    return isinstance(value, str) and _RUN_ID.fullmatch(value) is not None


def _is_health(value: object) -> bool:
    return isinstance(value, dict) and all(
        isinstance(key, str) and isinstance(item, float | int | str | None) for key, item in value.items()
    )


def _is_port(value: Any) -> bool:
    return _is_count(value) and 0 < value < 65536


def _is_neighbour(value: object) -> bool:
    match value:
        case (int(seat), str(ip), port, str(key), epoch) if _is_count(seat) and seat < GATEWAY_SEAT:
            return is_ip_literal(ip) and _is_port(port) and (not key or is_key(key)) and _is_count(epoch)
    return False


def _all(check: Callable[[object], bool]) -> Callable[[object], bool]:
    return lambda value: isinstance(value, tuple) and all(map(check, value))


_CHECKS: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(("v", "seat", "serial", "offset", "size", "received", "round", "share"), _is_count),
    **dict.fromkeys(("threads", "memory_budget", "stage"), _is_count),
    **dict.fromkeys(("type", "version", "identity", "subject", "reason", "cause"), _is_text),
    **dict.fromkeys(("gateway", "agent"), _is_run_id),
    **dict.fromkeys(("graph", "blob"), is_hash),
    "port": _is_port,
    "seconds": lambda value: isinstance(value, float) and 0 <= value < math.inf,
    **dict.fromkeys(("holding", "awaited", "connect", "heard"), _all(_is_count)),
    "neighbours": lambda value: _all(_is_neighbour)(value) and len(value) <= limits.NEIGHBOURS + 1,
    "schedule": lambda value: isinstance(value, bytes),
    "blobs": _all(is_hash),
    "health": _is_health,
    "arrays": lambda value: isinstance(value, tuple) and len(value) <= limits.MESSAGE_ARRAYS,
}
_FIELDS = {kind: tuple(item.name for item in fields(kind)) for kind in _KINDS.values()}


def total_bytes(arrays: Iterable[Array]) -> int:
    return sum(map(_NBYTES, arrays))


def pack(envelope: Envelope, message: Message, padding: int = 0) -> list[Buffer]:
    """Return a message's frames. They share memory with contiguous arrays, which must not change afterwards.

    `padding` adds that many ignored bytes to the header, for timing a link. Raises OversizeError past the limits.
    """
    header = {"v": VERSION, "type": type(message).__name__.lower(), **vars(envelope), **vars(message)}
    if padding:
        header["padding"] = bytes(padding)
    frames: list[Buffer] = []
    if "arrays" in header:
        layouts = []
        for array in header["arrays"]:
            code = array.dtype.str[1:]
            if code not in DTYPES or array.ndim > limits.ARRAY_AXES:
                raise OversizeError(f"an array of type {array.dtype} with {array.ndim} axes cannot be sent")
            layouts.append((code, array.shape))
            frames.append(np.ascontiguousarray(array, DTYPES[code]).reshape(-1).view(np.uint8).data)
        header["arrays"] = layouts
    frames.insert(0, msgpack.packb(header))
    if problem := _oversize(frames):
        raise OversizeError(problem)
    return frames


def unpack(frames: Sequence[Buffer]) -> tuple[Envelope, Message]:
    """Parse untrusted frames, or raise ProtocolError. Arrays are views of the frames; unknown keys are ignored."""
    if problem := _oversize(frames):
        raise ProtocolError(problem)
    header = _header(frames[0])
    envelope = Envelope(*(_field(header, name) for name in ("gateway", "seat", "port", "agent")))
    if (version := _field(header, "v")) != VERSION:
        raise VersionError(version, envelope)
    kind = _KINDS.get(_field(header, "type"))
    if kind is None:
        raise ProtocolError("unknown message type")
    values = {name: _field(header, name) for name in _FIELDS[kind]}
    layouts = values.get("arrays", ())
    if len(layouts) != len(frames) - 1:
        raise ProtocolError(f"the header names {len(layouts)} arrays and {len(frames) - 1} came")
    if "arrays" in values:
        values["arrays"] = tuple(map(_array, layouts, frames[1:]))
    if kind is Introduce:
        values["neighbours"] = tuple(Neighbour(*each) for each in values["neighbours"])
    if kind is Failed:
        values["cause"] = _CAUSES.get(values["cause"], values["cause"])
    if kind in (Load, Chunk) and [(a.dtype.char, a.ndim) for a in values["arrays"]] != [("B", 1)]:
        raise ProtocolError("a load or a chunk carries one flat array of bytes")
    return envelope, kind(**values)


def _oversize(frames: Sequence[Buffer]) -> str | None:
    """Return a sentence on the limit that the frames exceed, or None."""
    if not 0 < len(frames) <= 1 + limits.MESSAGE_ARRAYS:
        return f"a message has a header and at most {limits.MESSAGE_ARRAYS} arrays, not {len(frames)} frames"
    if len(frames[0]) > limits.HEADER_BYTES:
        return f"a header of {len(frames[0])} bytes is past the limit of {limits.HEADER_BYTES}"
    if (size := sum(map(len, frames))) > limits.MESSAGE_BYTES:
        return f"a message of {size // limits.MIB} MiB is past the limit of {limits.MESSAGE_BYTES // limits.MIB} MiB"
    return None


def read_msgpack(data: Buffer, longest_array: int, longest_map: int) -> Any:
    """Decode untrusted bytes, with arrays as tuples. Raises ValueError, TypeError or msgpack.UnpackException."""
    # msgpack allocates a container at its declared length. Skipping first proves that the items are there.
    walker = msgpack.Unpacker(read_size=max(len(data), 1), max_buffer_size=max(len(data), 1))
    walker.feed(data)
    walker.skip()
    return msgpack.unpackb(data, use_list=False, max_array_len=longest_array, max_map_len=longest_map, max_ext_len=0)


def _header(frame: Buffer) -> dict[str, Any]:
    try:
        header = read_msgpack(frame, 4096, 256)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ProtocolError("the header is not msgpack") from error
    if not isinstance(header, dict):
        raise ProtocolError("the header is not a map")
    return header


def _field(header: Mapping[str, Any], name: str) -> Any:
    value = header.get(name)
    if not _CHECKS[name](value):
        raise ProtocolError(f"the header's {name!r} is missing or malformed")
    return value


def _array(layout: object, frame: Buffer) -> Array:
    match layout:
        case (str(code), tuple(shape)) if code in DTYPES and len(shape) <= limits.ARRAY_AXES:
            dtype = DTYPES[code]
        case _:
            raise ProtocolError("an array's type or shape is malformed")
    if not all(map(_is_count, shape)) or math.prod(size or 1 for size in shape) > limits.MESSAGE_BYTES:
        raise ProtocolError("an array's shape is malformed or past the limit")
    if math.prod(shape) * dtype.itemsize != len(frame):
        raise ProtocolError(f"{len(frame)} bytes do not make an array of {dtype.name} {shape}")
    array = np.frombuffer(frame, dtype).reshape(shape)
    # ZeroMQ packs small frames into one buffer, at any offset.
    return array if array.flags.aligned else array.copy()
