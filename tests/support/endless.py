"""A ZeroMQ peer whose message has no last frame."""

import socket
import time

LARGE, EMPTY = b"\x03" + (1 << 20).to_bytes(8) + bytes(1 << 20), b"\x01\x00" * (1 << 14)
_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
_READY = b"\x05READY\x0bSocket-Type\0\0\0\x04PUSH"


def is_cut_off(port, frames, most_bytes):
    """Send the frames over and over to a loopback port, at a fast network's pace. Return whether the peer hung up."""
    with socket.create_connection(("127.0.0.1", port), 60) as peer:
        peer.sendall(_GREETING + bytes([4, len(_READY)]) + _READY)
        with peer.makefile("rb") as answer:
            answer.read(len(_GREETING) + 2 + len(_READY))  # ZeroMQ takes no message before it has sent its own READY
        try:
            for _ in range(most_bytes // len(frames)):
                peer.sendall(frames)
                time.sleep(0.002)
            return not peer.recv(1)  # on a busy machine, the peer has yet to read what the kernel holds for it
        except ConnectionError:
            return True
        except TimeoutError:
            return False
