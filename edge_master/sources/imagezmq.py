"""Receives frames from imageZMQ senders. They have no authentication, so nothing in a message is trusted."""

import json
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zmq
from PIL import Image

from edge_agent.address import endpoint
from edge_master.errors import InputError
from edge_master.sources.capture import (
    MAX_BYTES,
    POLL_SECONDS,
    Capture,
    CaptureContent,
    Captures,
    SourceSetupError,
    size_problem,
)

MAX_HEADER = 1 << 16
MAX_NAME = 200

_DTYPES: dict[str, np.dtype[Any]] = {"uint8": np.dtype("u1"), "uint16": np.dtype("<u2")}
_OPTIONS = {
    zmq.LINGER: 100,  # a sender waits for its last OK
    zmq.MAXMSGSIZE: MAX_BYTES,
    zmq.RCVHWM: 2,
    # A sender may rightly be silent for hours, and a power cut sends no FIN.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 2,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


@dataclass(frozen=True)
class ImageZmqAddress:
    """A parsed imagezmq:// or imagezmq+sub:// input: the address to listen on, or the publisher's."""

    name: str
    host: str
    port: int
    rgb: bool  # raw frames are RGB, where OpenCV's are BGR


def hub_captures(address: ImageZmqAddress, stop: threading.Event) -> Captures:
    """Listen for senders, and acknowledge and yield each frame.

    A ROUTER socket behaves as the REP socket that senders expect, and also tells them apart.
    """
    with zmq.Context() as context, _socket(context, zmq.ROUTER, address) as socket:
        try:
            socket.bind(endpoint(address.host, address.port))
        except zmq.ZMQError as error:
            raise SourceSetupError(f"cannot listen there: {zmq.strerror(error.errno or 0)}") from error
        while not stop.is_set():
            if socket.poll(int(POLL_SECONDS * 1000)):
                parts = socket.recv_multipart()
                body = parts.index(b"") + 1 if b"" in parts else 1
                socket.send_multipart([*parts[:body], b"OK"])
                yield _capture(address, parts[body:], parts[0])


def subscribed_captures(address: ImageZmqAddress, stop: threading.Event) -> Captures:
    """Connect to one publisher and yield its frames. Raises InputError when it disconnects."""
    with (
        zmq.Context() as context,
        _socket(context, zmq.SUB, address) as socket,
        # ZeroMQ would not say that the sender is gone, and would not reconnect after an oversize message.
        socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as disconnections,
    ):
        socket.subscribe(b"")
        socket.connect(endpoint(address.host, address.port))
        while not stop.is_set():
            if socket.poll(int(POLL_SECONDS * 1000)):
                yield _capture(address, socket.recv_multipart(), b"")
            elif disconnections.poll(0):
                raise InputError(f"the sender left, is no publisher, or sent more than {MAX_BYTES >> 20} MiB at once")


def _socket(context: "zmq.Context[zmq.Socket[bytes]]", kind: int, address: ImageZmqAddress) -> "zmq.Socket[bytes]":
    socket = context.socket(kind)
    for option, value in (_OPTIONS | {zmq.IPV6: int(":" in address.host)}).items():
        socket.setsockopt(option, value)
    return socket


def _capture(address: ImageZmqAddress, parts: Sequence[bytes], sender_id: bytes) -> Capture:
    content: CaptureContent
    try:
        header = json.loads(parts[0]) if len(parts) == 2 and len(parts[0]) <= MAX_HEADER else None
    except (ValueError, RecursionError):
        header = None
    if isinstance(header, dict):
        content = partial(_raw_picture, header, parts[1], address.rgb) if "shape" in header else parts[1]
        sender = str(header.get("msg", ""))[:MAX_NAME]
    else:
        content, sender = InputError("the message is not imageZMQ's: a JSON header and then a picture"), None
    return Capture(address.name, content, arrived=time.monotonic(), sender=sender, sender_id=sender_id)


def _raw_picture(header: dict[str, Any], data: bytes, rgb: bool) -> Image.Image:
    """Return the picture in a message that holds an uncompressed array. Raises InputError."""
    shape, dtype = header["shape"], _DTYPES.get(str(header.get("dtype")))
    sides = isinstance(shape, list) and all(type(side) is int and 0 < side < 1 << 31 for side in shape)
    if dtype is None or not sides or len(shape) < 2 or shape[2:] not in ([], [1], [3], [4]):
        raise InputError(
            f"the frame is {header.get('dtype')!r:.40} of shape {shape!r:.80}; "
            "send uint8 or uint16 with 1, 3 or 4 channels"
        )
    if problem := size_problem(shape[1], shape[0]):
        raise InputError(problem)
    if (size := math.prod(shape) * dtype.itemsize) != len(data):
        raise InputError(f"the frame has {len(data):,} bytes, and its header describes {size:,}")
    pixels = np.frombuffer(data, dtype).reshape(*shape[:2], -1)
    if dtype.itemsize == 2:
        pixels = (pixels >> 8).astype(np.uint8)
    if pixels.shape[2] == 1:
        return Image.fromarray(pixels[..., 0])
    order = ("RGB" if rgb else "BGR") + "X" * (pixels.shape[2] - 3)
    return Image.frombytes("RGB", (shape[1], shape[0]), pixels.tobytes(), "raw", order)
