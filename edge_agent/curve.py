"""Keys for ZeroMQ's CURVE encryption, their files, and sockets that admit only listed keys."""

import os
import re
import stat
import struct
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from edge_agent.tomlfile import FORMAT, TomlError, read_toml

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"
_STOP = [b"stop"]
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
_ACL_OWNER, _ACL_USER, _ACL_MASK = 0x01, 0x02, 0x10


@dataclass(frozen=True)
class KeyPair:
    """Two keys of 40 Z85 characters each."""

    public: str
    secret: str = field(repr=False)


def new_keys() -> KeyPair:
    public, secret = zmq.curve_keypair()
    return KeyPair(public.decode(), secret.decode())


def is_key(text: object) -> bool:
    """Return whether this is the Z85 form of 32 bytes."""
    if not (isinstance(text, str) and _Z85_KEY.fullmatch(text)):
        return False
    try:
        z85.decode(text)
    except struct.error:  # five characters can spell more than four bytes hold
        return False
    return True


def write_key_file(path: Path, keys: KeyPair) -> None:
    """Create a key file that only its owner can read, from its first moment. Raises FileExistsError if one exists."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(
                "# An FCDCC key pair. Whoever reads this file can pass for its owner.\n"
                f'format = {FORMAT}\npublic_key = "{keys.public}"\nsecret_key = "{keys.secret}"\n'
            )
            file.flush()
            os.fsync(descriptor)
    except BaseException:
        path.unlink()
        raise


def read_key_file(path: Path) -> KeyPair:
    """Return the pair in a key file. Raises TomlError if the file is damaged, or open to other users."""
    table = read_toml(path, ("public_key", "secret_key"))
    if not _is_private(path):
        raise TomlError(f"the key file {path} is open to other users: run chmod 600 on it")
    keys = KeyPair(table.required_text("public_key"), table.required_text("secret_key"))
    if not is_key(keys.secret) or zmq.curve_public(keys.secret.encode()).decode() != keys.public:
        raise table.error("secret_key", "does not belong to 'public_key': the file is damaged, so copy it again")
    return keys


def _is_private(path: Path) -> bool:
    if os.name != "posix" or not path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        return True
    # systemd hands over a credential by an ACL entry for the service's user, which shows in the mode as 0440.
    try:
        acl = os.getxattr(path, "system.posix_acl_access")
    except (OSError, AttributeError):  # no ACL, or not Linux
        return False
    return all(
        not rights or tag in (_ACL_OWNER, _ACL_MASK) or (tag == _ACL_USER and user == os.geteuid())
        for tag, rights, user in struct.iter_unpack("<HHI", acl[4:])
    )


class Authenticator:
    """Runs the thread that checks clients' public keys for all the secure servers of a ZeroMQ context.

    A context can have only one. Close it before the context.
    """

    def __init__(self, context: zmq.Context[Any], allowed_public_keys: Iterable[str]) -> None:
        self._context = context
        self.allow(allowed_public_keys)
        socket = context.socket(zmq.REP)
        socket.linger = 0
        socket.bind(_ZAP_ENDPOINT)
        self._thread = threading.Thread(target=self._serve, args=(socket,), name="authenticator", daemon=True)
        self._thread.start()

    def allow(self, public_keys: Iterable[str]) -> None:
        """Admit just these keys from now on. Clients that are connected already stay connected."""
        self._allowed = frozenset(key.encode() for key in public_keys)

    def close(self) -> None:
        """Stop the thread. From then on the secure servers admit no new client."""
        if not self._thread.is_alive():
            return
        with suppress(zmq.ContextTerminated), self._context.socket(zmq.REQ) as socket:
            socket.linger = 0
            socket.connect(_ZAP_ENDPOINT)
            socket.send_multipart(_STOP)
            self._thread.join()

    def _serve(self, socket: zmq.Socket[bytes]) -> None:
        """Answer ZAP requests (ZeroMQ RFC 27). An admitted client's key becomes its user id, for `sender_key`."""
        with suppress(zmq.ContextTerminated), socket:
            while (request := socket.recv_multipart()) != _STOP:
                version, serial, _domain, _address, _identity, mechanism, *credentials = request
                key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
                verdict = [b"200", b"OK", key] if key in self._allowed else [b"400", b"unknown key", b""]
                socket.send_multipart([version, serial, *verdict, b""])


def secure_server(socket: zmq.Socket[Any], keys: KeyPair) -> None:
    """Make a socket admit only the clients that its context's Authenticator allows. Call it before binding.

    If the context has no Authenticator, the socket admits nobody.
    """
    socket.curve_server = True
    socket.curve_secretkey = keys.secret.encode()
    # Without these two, ZeroMQ admits every key whenever no handler is running.
    socket.zap_domain = b"fcdcc"
    socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)


def secure_client(socket: zmq.Socket[Any], keys: KeyPair, server_public: str) -> None:
    """Make a socket talk only to the holder of `server_public`. Call it before connecting."""
    socket.curve_serverkey = server_public.encode()
    socket.curve_publickey = keys.public.encode()
    socket.curve_secretkey = keys.secret.encode()


def sender_key(frame: zmq.Frame) -> str:
    """Return the public key that a frame's sender proved to a secure server, or "" on a socket without CURVE."""
    try:
        return str(frame.get("User-Id"))
    except zmq.ZMQError:
        return ""
