"""Bounds the memory that unfinished messages take in a listening ZeroMQ socket, on an agent and on the gateway.

ZeroMQ gathers all the frames of a message before its owner sees any, and limits only the size of each. So the kernel is
asked how much each TCP connection has carried, and one that has sent too much without ending a message is shut down.
So is one whose frames are so small that they take far more memory than they took of the wire. ZeroMQ then frees what it
had gathered. This needs Linux, and does nothing elsewhere.
"""

import fcntl
import os
import resource
import socket
import struct
import termios
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import zmq

from edge_agent import limits
from edge_agent.memory import resident_memory, return_free_memory

_BYTES_RECEIVED = struct.Struct("=128xQ")  # tcpi_bytes_received, in Linux's struct tcp_info
_SOURCE, _NOW = int(zmq.SRCFD), int(zmq.DONTWAIT)
_IP_FAMILIES = (socket.AF_INET, socket.AF_INET6)
_INFLATION = 64  # the most bytes of memory for a byte on the wire: an empty frame has two, and ZeroMQ keeps 64 and more
_COPIES = 2  # the most for a byte of a legal message, which may be decrypted into a second buffer
_SLACK_BYTES = limits.MIB  # for the header, the framing and the encryption of a message


@dataclass
class _Sender:
    """One TCP connection. All but `received` count from the last look before which it ended a message."""

    received: int = 0  # bytes in all, at the last look
    unfinished: int = 0  # bytes on the wire
    suspected: float = 0.0  # its part of the process's growth
    gathered: float = 0.0  # its part of the growth that ZeroMQ's threads caused, which leaves out loading and computing

    @property
    def excess(self) -> float:
        """The memory that its bytes on the wire do not explain. A legal message has few frames, and so has none."""
        return self.gathered - _COPIES * self.unfinished


class IntakeGuard:
    """Watches the connections to `port`, whose messages may have up to `message_bytes`.

    The socket's owner calls `note` for each message. One thread, which may be another, calls `check` often.
    """

    def __init__(self, port: int, message_bytes: int) -> None:
        self._port, self._message_bytes = port, message_bytes
        self._heard: set[object] = set()  # the descriptors that have ended a message since the last look
        self._senders: dict[tuple[int, object], _Sender] = {}  # by descriptor and peer
        self._level = resident_memory()  # the lowest since the last look
        self._touched = _touched_by_zeromq()  # at the last look
        self._trims_due = 0

    def note(self, frame: zmq.Frame) -> None:
        """Record that the connection which brought this frame has ended a message."""
        try:
            self._heard.add(frame.get(_SOURCE))
        except zmq.ZMQError:  # the sender made no handshake
            return

    def check(self, *, short_of_memory: bool = False) -> list[str]:
        """Shut down the connections that are past the bound, and return their IP addresses.

        It costs one read of /proc unless the process has grown, or is `short_of_memory`.
        """
        if self._trims_due:  # ZeroMQ frees a closed connection's frames in its own time
            self._trims_due -= 1
            return_free_memory()
        resident = resident_memory()
        self._level = min(self._level, resident)
        if (growth := resident - self._level) < self._message_bytes // 8 and not short_of_memory:
            return []
        self._level = resident
        self._look(growth)
        # Many connections may each keep to the bound.
        room = _SLACK_BYTES if short_of_memory else 2 * limits.MESSAGE_BYTES
        suspected, guilty = sum(sender.suspected for sender in self._senders.values()), set()
        for key, sender in sorted(self._senders.items(), key=lambda item: -item[1].suspected):
            if suspected > room or max(sender.unfinished, sender.excess) > self._message_bytes + _SLACK_BYTES:
                suspected -= sender.suspected
                guilty.add(key)
        return self._shut_down(guilty) if guilty else []

    def _look(self, growth: int) -> None:
        """Share out the growth among the connections that have sent bytes and ended no message."""
        senders, fresh = {}, {}
        for key, connection in self._connections():
            with suppress(OSError, AttributeError, struct.error):
                info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
                (received,) = _BYTES_RECEIVED.unpack(info)
                sender = senders[key] = self._senders.get(key) or _Sender()
                fresh[key], sender.received = max(0, received - sender.received), received
        heard, self._heard, self._senders = self._heard, set(), senders
        touched, self._touched = self._touched, _touched_by_zeromq()
        carried = max(1, sum(fresh.values()))
        per_byte = min(_INFLATION, growth / carried)
        gathered_per_byte = min(per_byte, max(0, self._touched - touched) / carried)
        for key, sender in senders.items():
            if key[0] in heard:
                sender.unfinished, sender.suspected, sender.gathered = 0, 0.0, 0.0
            else:
                sender.unfinished += fresh[key]
                sender.suspected += fresh[key] * per_byte
                sender.gathered += fresh[key] * gathered_per_byte

    def _shut_down(self, guilty: set[tuple[int, object]]) -> list[str]:
        addresses = []
        for key, connection in self._connections():
            if key in guilty:
                del self._senders[key]
                with suppress(OSError, MemoryError):
                    addresses.append(connection.getpeername()[0])
                    # Without a reset, a sender that is blocked on a full window would not notice for a minute.
                    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                    connection.shutdown(socket.SHUT_RDWR)
                    _discard_unread(connection)
        self._trims_due = 10
        return addresses

    def _connections(self) -> Iterator[tuple[tuple[int, object], socket.socket]]:
        """Yield a copy of each accepted connection. ZeroMQ may close the original at any time."""
        try:
            descriptors = [int(name) for name in os.listdir("/proc/self/fd")]
        except OSError:
            return
        for descriptor in descriptors:
            with suppress(OSError):
                # Closing the copy of a file would release the process's locks on it.
                if not os.readlink(f"/proc/self/fd/{descriptor}").startswith("socket:"):
                    continue
                with _copy_of(descriptor) as connection:
                    if connection.family in _IP_FAMILIES and connection.getsockname()[1] == self._port:
                        yield (descriptor, connection.getpeername()), connection


def receive_frames(pull: zmq.Socket[bytes]) -> list[zmq.Frame]:
    """Return the next message, or raise zmq.Again. One with too many frames is cut to one more than the limit."""
    frames = [frame := pull.recv(_NOW, copy=False)]
    while frame.more:
        frame = pull.recv(_NOW, copy=False)
        if len(frames) <= 1 + limits.MESSAGE_ARRAYS:
            frames.append(frame)
    return frames


def _touched_by_zeromq() -> int:
    """Return the bytes of new memory that ZeroMQ's I/O threads have ever touched. Huge pages make it too low."""
    faults = 0
    with suppress(OSError):
        for thread in os.listdir("/proc/self/task"):
            with suppress(OSError):  # it has ended
                name, _, fields = Path(f"/proc/self/task/{thread}/stat").read_bytes().rpartition(b")")
                if b"(ZMQbg/IO" in name:
                    faults += int(fields.split()[7])  # minflt, in proc_pid_stat(5)
    return faults * resource.getpagesize()


def _discard_unread(connection: socket.socket) -> None:
    """Empty the kernel's buffer of a connection that is shut down. ZeroMQ would still make frames of its megabytes."""
    (unread,) = struct.unpack("i", fcntl.ioctl(connection, termios.FIONREAD, bytes(4)))
    connection.recv(unread, socket.MSG_TRUNC | socket.MSG_DONTWAIT)  # in one call, so ZeroMQ reads nothing after a gap


def _copy_of(descriptor: int) -> socket.socket:
    copy = os.dup(descriptor)
    try:
        # Without the flag, a default timeout would change the blocking mode, which the copy shares with the original.
        return socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK, fileno=copy)
    except OSError:
        os.close(copy)
        raise
