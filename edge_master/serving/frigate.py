"""Serves the protocol of Frigate's ZMQ detector to any number of its detectors at once.

Frigate takes a timeout for an empty picture, and logs it only when debugging. So a request that cannot be answered with
boxes is refused in a way that Frigate logs, and is logged here too.
"""

import logging
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Literal, Self

from edge_master.errors import FcdccError, ModelError, one_line, printable
from edge_master.pipeline.runner import Answered
from edge_master.serving import frigate_wire as wire
from edge_master.serving.frigate_models import MODEL_BYTES, Detector, DetectorRegistry, load_error
from edge_master.serving.frigate_socket import ClientId, ClientMessage, FrigateSocket
from edge_master.serving.service import Service
from edge_master.throttle import ThrottledLog

log = logging.getLogger(__name__)

NOTICE_SECONDS = 30.0
# A detector whose first handshake times out never tries again, and Frigate restarts one that is stuck for 10 s.
# So a model that is still loading by then is called ready, and its frames are refused until it is.
LOADING_SECONDS = 8.0
TICK_SECONDS = 0.25


@dataclass(frozen=True)
class _PendingFrame:
    since: float
    future: Future[Answered]
    detector: Detector
    height: int
    width: int
    first_class: int


@dataclass(frozen=True)
class _PendingHandshake:
    since: float
    future: Future[Detector]
    request: type[wire.ModelQuery | wire.ModelUpload]


@dataclass
class _Client:
    """The state of one connection: its model, and the request that awaits a reply."""

    model: Future[Detector] | None = None
    early_name: str | None = None  # of the model that it asked for while the gateway was starting
    # What should follow the handshake. A message that is cut off is never delivered, so only this reveals it.
    expected: Literal["model", "frame"] | None = None
    waiting: _PendingFrame | _PendingHandshake | None = None


class FrigateServer:
    """Answers detectors on one thread. Raises OptionError or ModelError if it cannot start.

    It is a context manager, whose exit finishes the requests that it has accepted. It may start with no service,
    so as not to miss a detector's one handshake. Until `attach`, it calls every model ready and refuses every frame.
    """

    def __init__(self, service: Service | None, address: str, accept_models: bool) -> None:
        self._address, self._accept_models = address, accept_models
        self._attached = False
        if service:
            self.attach(service)
        # ZeroMQ drops a connection without a word at this size, so there is room to refuse a near miss by name.
        self._largest_frame = (MODEL_BYTES if accept_models else wire.TENSOR_BYTES) + (1 << 20)
        self._clients: dict[ClientId, _Client] = {}
        self._throttled = ThrottledLog(log, NOTICE_SECONDS)
        self._stopping = False
        self._thread = threading.Thread(target=self._serve, name="fcdcc-frigate", daemon=True)

    def attach(self, service: Service) -> None:
        """Answer with this service's detectors from now on. Raises ModelError if there can be none."""
        self._service, self._detectors = service, DetectorRegistry(service, self._accept_models)
        self._attached = True

    def __enter__(self) -> Self:
        self._socket = FrigateSocket(self._address, self._largest_frame)
        self.endpoint = self._socket.endpoint
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._socket.wake()
        self._thread.join()
        self._socket.close()
        if self._attached:
            self._detectors.close()

    def _serve(self) -> None:
        while not self._stopping or any(client.waiting for client in self._clients.values()):
            self._poll()

    def _poll(self) -> None:
        """Handle the disconnections and at most one request, and send the replies that are ready."""
        gone, message = self._socket.wait(TICK_SECONDS)
        for client_id in [client_id for client_id in self._clients if client_id.descriptor in gone]:
            self._disconnected(self._clients.pop(client_id))
        if message:
            try:
                self._handle(message, self._clients.setdefault(message.client_id, _Client()))
            except Exception as error:  # no request may end the thread that serves the others
                self._refuse(message.client_id, error)
        for client_id, client in self._clients.items():
            try:
                self._reply_if_ready(client_id, client)
            except Exception as error:
                self._refuse(client_id, error)

    def _handle(self, message: ClientMessage, client: _Client) -> None:
        self._abandon(client)
        client.expected = None
        request = wire.parse(message.frames)
        if self._stopping and not isinstance(request, wire.ModelQuery):
            raise FcdccError("the gateway is stopping")
        if not self._attached:
            if not isinstance(request, wire.ModelQuery):
                raise FcdccError("the gateway is still starting")
            client.early_name = request.name
            self._socket.send(message.client_id, wire.query_reply(available=True, loaded=True))
            return
        early_name, client.early_name = client.early_name, None
        if isinstance(request, wire.DetectRequest):
            if early_name is not None:  # If the model must be sent, this frame times out and a handshake follows.
                self._choose_model(client, wire.ModelQuery(early_name))
            self._detect(client, request)
        else:
            self._handshake(message.client_id, client, request)

    def _choose_model(self, client: _Client, request: wire.ModelQuery | wire.ModelUpload) -> None:
        try:
            if isinstance(request, wire.ModelQuery):
                client.model = self._detectors.find(request.name)
            else:
                in_use = [other.model for other in self._clients.values() if other is not client]
                client.model = self._detectors.receive(request.name, request.data, in_use)
        except ModelError as error:
            # A detector that was ready once sends frames whatever it is told now, and each gets this reason.
            client.model = Future()
            client.model.set_exception(ModelError(str(error)))

    def _handshake(self, client_id: ClientId, client: _Client, request: wire.ModelQuery | wire.ModelUpload) -> None:
        self._choose_model(client, request)
        if client.model is None:
            client.expected = "model"
            self._socket.send(client_id, wire.query_reply(available=False, loaded=False))
        else:
            client.waiting = _PendingHandshake(time.monotonic(), client.model, type(request))
            if not client.model.done():
                client.model.add_done_callback(self._socket.wake)

    def _detect(self, client: _Client, request: wire.DetectRequest) -> None:
        model = client.model or self._detectors.unnamed(predates_handshake=request.predates_handshake)
        if model is None:
            # Frigate reconnects to a restarted gateway without a handshake. Only a timeout makes it name its model.
            self._warn(
                "unnamed",
                "a frame came with no handshake, and is left unanswered so that its detector makes one. If this goes "
                "on, that Frigate is too old to: serve one detector, without --frigate-accept-models",
            )
            return
        if not model.done():
            raise ModelError("the model is still being loaded")
        if error := load_error(model):
            raise ModelError(_reason(error))
        detector = model.result()
        future = self._service.submit_frame(detector.name, detector.frame(request.pixels))
        height, width, _ = request.pixels.shape
        client.waiting = _PendingFrame(time.monotonic(), future, detector, height, width, request.first_class)
        future.add_done_callback(self._socket.wake)

    def _reply_if_ready(self, client_id: ClientId, client: _Client) -> None:
        waiting = client.waiting
        if isinstance(waiting, _PendingFrame) and waiting.future.done():
            client.waiting = None
            found = waiting.detector.detections(waiting.future.result().answer)
            self._socket.send(
                client_id, wire.detections_reply(found, waiting.height, waiting.width, waiting.first_class)
            )
        elif isinstance(waiting, _PendingHandshake):
            if not waiting.future.done() and time.monotonic() - waiting.since < LOADING_SECONDS:
                return
            client.waiting = None
            if error := load_error(waiting.future):
                self._warn("handshake", f"a detector finds nothing until Frigate is restarted, as {_reason(error)}")
            else:
                client.expected = "frame"
            if waiting.request is wire.ModelUpload:
                self._socket.send(client_id, wire.upload_reply(loaded=not error))
            else:
                self._socket.send(client_id, wire.query_reply(available=True, loaded=not error))

    def _disconnected(self, client: _Client) -> None:
        self._abandon(client)
        if client.expected == "model":
            self._warn("no model", f"a detector left without sending its model; the limit is {MODEL_BYTES >> 20} MiB")
        elif client.expected == "frame":
            self._warn(
                "no frame",
                "a detector left before any frame had arrived. If this goes on, its frames take longer than "
                f"request_timeout_ms to send, or are past {wire.TENSOR_BYTES >> 20} MiB",
            )

    def _abandon(self, client: _Client) -> None:
        """Drop the request that a client no longer waits for."""
        waiting, client.waiting = client.waiting, None
        if isinstance(waiting, _PendingFrame):
            waiting.future.cancel()
            self._warn(
                "timeout",
                f"a detector gave up on a frame after {(time.monotonic() - waiting.since) * 1e3:.0f} ms, and took it "
                "for empty; raise request_timeout_ms in Frigate's config",
            )

    def _refuse(self, client_id: ClientId, error: Exception) -> None:
        reason = _reason(error)
        self._warn(type(error).__name__, f"a request was refused: {reason}")
        self._socket.send(client_id, wire.error_reply(reason))

    def _warn(self, kind: str, text: str) -> None:
        self._throttled.warn(kind, f"Frigate: {printable(text, 600)}")


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, FcdccError) else f"{type(error).__name__}: {one_line(error)}"
