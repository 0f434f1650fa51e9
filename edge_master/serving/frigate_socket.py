"""The ZeroMQ socket that Frigate's detectors connect to, which also reports their disconnections."""

import os
import socket
import stat
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from edge_agent.address import endpoint, is_loopback, parse_address
from edge_master.errors import OptionError, printable

DEFAULT_PORT = 5555
LINGER_MS = 1000


class ClientId(NamedTuple):
    """Identifies one connection. Frigate makes a new one after each timeout."""

    identity: bytes
    descriptor: int | None  # the only name by which ZeroMQ reports a disconnection


class ClientMessage(NamedTuple):
    client_id: ClientId
    frames: list[memoryview]


def frigate_endpoint(address: str) -> str:
    """Return the ZeroMQ endpoint for HOST:PORT, tcp://HOST:PORT or ipc://PATH. Raises OptionError."""
    if address.startswith("ipc://") and address not in ("ipc://", "ipc://*"):
        return address
    place = address.removeprefix("tcp://")
    try:
        host, port = parse_address("0.0.0.0" + place[1:] if place.startswith("*:") else place, DEFAULT_PORT)
        if not is_loopback(host):  # ZeroMQ binds no names but those of interfaces
            host = str(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][4][0])
        return endpoint(host, port)
    except ValueError:
        raise OptionError(f"--frigate takes HOST:PORT, tcp://HOST:PORT or ipc://PATH, not {address[:80]!r}") from None
    except OSError as error:
        raise OptionError(f"--frigate cannot find {address[:80]!r}: {error.strerror}; give an IP address") from None


class FrigateSocket:
    """A bound ROUTER socket. It is for one thread, but any thread may call `wake`."""

    def __init__(self, address: str, largest_frame: int) -> None:
        wanted = frigate_endpoint(address)
        if wanted.startswith("ipc://"):
            _check_vacant(wanted.removeprefix("ipc://"))
        self._context = zmq.Context()
        self._router = router = self._context.socket(zmq.ROUTER)
        router.maxmsgsize, router.rcvhwm, router.sndhwm, router.ipv6 = largest_frame, 2, 2, wanted.startswith("tcp://[")
        # A power cut sends no FIN.
        router.tcp_keepalive, router.tcp_keepalive_idle = 1, 60
        self._events = router.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._open: set[int] = set()
        try:
            router.bind(wanted)
        except zmq.ZMQError as error:
            self._context.destroy(0)
            cause = zmq.strerror(error.errno) if error.errno else error.strerror
            raise OptionError(
                f"--frigate cannot listen on {printable(wanted)}: {cause}; give another address"
            ) from None
        self.endpoint = router.getsockopt_string(zmq.LAST_ENDPOINT)
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)

    def wake(self, _: object = None) -> None:
        """Make `wait` return. The unused argument lets this be a future's callback."""
        with suppress(OSError):  # A wake-up is pending already, or the socket is closed.
            self._wake_writer.send(b"!")

    def wait(self, seconds: float) -> tuple[list[int], ClientMessage | None]:
        """Wait up to `seconds`. Return the descriptors that have closed, and any request from a connected client."""
        wake_reader = self._wake_reader.fileno()
        ready = zmq.select([self._router, self._events, wake_reader], [], [], seconds)[0]
        if wake_reader in ready:
            self._wake_reader.recv(4096)
        message = self._receive() if self._router in ready else None
        # Descriptors are reused, so the old connection's end must be known before the new one's request is handled.
        gone = self._disconnections()
        return gone, message if message and message.client_id.descriptor in (None, *self._open) else None

    def send(self, client_id: ClientId, frames: Sequence[bytes]) -> None:
        """Send a reply without blocking. A reply to a client that has gone is dropped."""
        self._router.send_multipart([client_id.identity, b"", *frames])

    def close(self) -> None:
        self._router.disable_monitor()
        self._context.destroy(LINGER_MS)
        self._wake_reader.close()
        self._wake_writer.close()

    def _receive(self) -> ClientMessage:
        identity, *frames = self._router.recv_multipart(copy=False)
        descriptor = None
        with suppress(zmq.ZMQError):  # not every system names the peer of an ipc:// socket
            descriptor = int(frames[-1].get("__fd"))
        # A REQ socket puts an empty frame first.
        body = frames if len(frames[0]) else frames[1:]
        return ClientMessage(ClientId(identity.bytes, descriptor), [frame.buffer for frame in body])

    def _disconnections(self) -> list[int]:
        gone = []
        while self._events.poll(0):
            event = recv_monitor_message(self._events)
            descriptor = int(event["value"])
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._open.add(descriptor)
            else:
                self._open.discard(descriptor)
                gone.append(descriptor)
        return gone


def _check_vacant(path: str) -> None:
    """Raise OptionError if the path is in use. ZeroMQ would delete a file there, or a running program's socket."""
    try:
        mode = os.lstat(path).st_mode
    except OSError:
        return
    if not stat.S_ISSOCK(mode):
        raise OptionError(f"--frigate would replace {path!r}, which is not a socket; give another path")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(path) == 0:
            raise OptionError(f"--frigate cannot listen on {path!r}: another program does; give another path")
