"""The HTTP server: uvicorn, with limits on connections, a graceful shutdown, and systemd's watchdog."""

import asyncio
import errno
import socket
import time
from collections.abc import Callable
from types import FrameType
from typing import Literal, TypeAlias, cast

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from edge_agent.address import format_address
from edge_agent.notify import Notifier
from edge_master.errors import OptionError
from edge_master.serving.service import Service

Phase: TypeAlias = Literal["idle", "receiving", "working", "sending"]

CONNECTIONS = 512  # half the usual limit on open files
# This is past the 60 s for which nginx keeps an idle connection, so that nginx is the one to close it.
CLIENT_TIMEOUT_SECONDS = 75.0
SHUTDOWN_SEND_SECONDS = 10.0  # at shutdown, for a client to take its answer, unless that is endless
TICK_SECONDS = 0.5
# An endless response changes this key of its scope while its client keeps up, which restarts the timeout.
STREAM_PROGRESS = "fcdcc.stream_progress"

_READ_BYTES = 1 << 20  # each read costs turns of the event loop, and asyncio's own size takes three for a small frame


def bind(host: str, port: int) -> socket.socket:
    """Return a socket that is bound but not yet listening.

    While the models are being deployed, a proxy is therefore refused at once and tries another gateway.
    """
    listener = None
    try:
        # asyncio turns Nagle's algorithm off only for sockets that name their protocol, as these do.
        found = socket.getaddrinfo("127.0.0.1" if host == "localhost" else host, port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, address = found[0]
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        if listener:
            listener.close()
        raise _cannot_listen(host, port, error) from error
    return listener


def _cannot_listen(host: str, port: int, error: OSError) -> OptionError:
    cure = "another port" if error.errno in (errno.EADDRINUSE, errno.EACCES) else "an address of this machine"
    return OptionError(f"cannot listen on {format_address(host, port)}: {error.strerror}; give --listen {cure}")


class _CoalescingTransport:
    """A transport that sends a response's headers together with the start of its body.

    Once nginx has the headers it cannot try another gateway, so dying between the two writes would lose the request.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._head = transport, b""

    def write(self, data: bytes) -> None:
        if not self._head and data.startswith(b"HTTP/1.1 200 ") and data.endswith(b"\r\n\r\n"):
            self._head = data
        else:
            head, self._head = self._head, b""
            self._transport.write(head + data)

    def __getattr__(self, name: str) -> object:
        return getattr(self._transport, name)


class _HttpConnection(H11Protocol):
    """A connection with timeouts. uvicorn's own waits for ever for a request's headers, and for a client to read."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        if hasattr(transport, "max_size"):
            transport.max_size = _READ_BYTES
        super().connection_made(cast(asyncio.Transport, _CoalescingTransport(transport)))
        self.since = time.monotonic()  # of its phase, to within a tick
        self._seen: tuple[object, Phase, object] = None, "idle", None
        if len(self.connections) > CONNECTIONS:
            # The newcomer may be the client that matters, so the one that has kept the server waiting longest goes.
            others = [each for each in cast(set[_HttpConnection], self.connections) if each.phase() != "working"]
            oldest = min(others, key=lambda each: each.since)
            self.connections.discard(oldest)
            oldest.transport.abort()

    def phase(self) -> Phase:
        """Return what the connection is doing, and restart `since` if that has changed."""
        cycle = self.cycle
        phase: Phase
        if self.transport.get_write_buffer_size():
            phase = "sending"
        elif cycle is None or cycle.response_complete:
            phase = "idle"
        elif cycle.more_body:
            phase = "receiving"
        else:
            phase = "sending" if cycle.response_started else "working"
        if (seen := (cycle, phase, cycle and cycle.scope.get(STREAM_PROGRESS))) != self._seen:
            self._seen, self.since = seen, time.monotonic()
        return phase

    def enforce_timeouts(self, stopped: float | None) -> None:
        """Abort the connection if its client is too slow. `stopped` is when shutdown began, if it has."""
        phase, now = self.phase(), time.monotonic()
        overdue = now - self.since > CLIENT_TIMEOUT_SECONDS
        if stopped is not None:
            answering = phase == "sending" and not (self.cycle and STREAM_PROGRESS in self.cycle.scope)
            overdue |= now - max(self.since, stopped) > (SHUTDOWN_SEND_SECONDS if answering else 2 * TICK_SECONDS)
        if overdue and phase != "working":
            self.transport.abort()


class HttpServer(uvicorn.Server):
    """`run([listener])` returns after SIGTERM or Ctrl-C, once every accepted frame has been answered."""

    def __init__(
        self, app: ASGIApp, service: Service, on_ready: Callable[[], None], on_stop: Callable[[], None]
    ) -> None:
        config = uvicorn.Config(
            app,
            http=_HttpConnection,
            loop="asyncio",
            ws="none",
            lifespan="off",
            interface="asgi3",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            backlog=CONNECTIONS // 2,  # asyncio accepts this many at once, before any can be dropped
            timeout_keep_alive=int(CLIENT_TIMEOUT_SECONDS),
        )
        super().__init__(config)
        self._service, self._on_ready, self._on_stop = service, on_ready, on_stop
        self._notifier = Notifier()
        self._stopped: float | None = None

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Begin a graceful shutdown. Unlike uvicorn, ignore a second signal and raise none again afterwards."""
        self._on_stop()
        self._service.stop()
        self.should_exit = True

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        assert sockets
        host, port, *_ = sockets[0].getsockname()
        try:
            await super().startup(sockets)
        except OSError as error:  # a port that is only bound can still be taken, by --frigate or another gateway
            raise _cannot_listen(host, port, error) from error
        self._ticker = asyncio.create_task(self._tick())
        self._notifier.ready()
        self._on_ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._stopped = time.monotonic()
        self._notifier.stopping()
        await super().shutdown(sockets)
        self._ticker.cancel()

    async def _tick(self) -> None:
        """Feed systemd's watchdog and enforce the timeouts, until cancelled.

        This runs on the event loop. If that or a frame hangs, the watchdog is no longer fed, and systemd restarts the
        gateway.
        """
        while True:
            if not self._service.needs_restart():
                self._notifier.alive()
            for connection in list(cast(set[_HttpConnection], self.server_state.connections)):
                connection.enforce_timeouts(self._stopped)
            await asyncio.sleep(min(TICK_SECONDS, self._notifier.interval or TICK_SECONDS))
