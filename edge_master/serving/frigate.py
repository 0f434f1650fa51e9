"""Frigate's ZMQ detector, served to any number of its detectors at once.

Frigate takes a timeout for an empty picture, and logs it only when debugging. So whatever is not answered with boxes
is refused in a way that Frigate logs, and is told to the operator here.
"""

import logging
import math
import threading
import time
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Literal, Self

from edge_master.errors import FcdccError, ModelError, one_line, printable
from edge_master.execution.report import FrameReport
from edge_master.serving import frigate_wire as wire
from edge_master.serving.frigate_models import MODEL_BYTES, Catalogue, Detector, failure
from edge_master.serving.frigate_port import Caller, Letter, Port
from edge_master.serving.service import Service
from edge_master.vision.processor import Frame

log = logging.getLogger(__name__)

NOTICE_SECONDS = 30.0
# A detector whose first handshake times out never tries again, and Frigate restarts one that is stuck for 10 s.
# So a model that is still loading by then is called ready, and its frames are refused until it is.
LOADING_SECONDS = 8.0
TICK_SECONDS = 0.25


@dataclass(frozen=True)
class _Running:
    since: float
    future: Future[tuple[dict[str, Any], FrameReport]]
    detector: Detector
    frame: Frame
    height: int
    width: int


@dataclass(frozen=True)
class _Handshake:
    since: float
    future: Future[Detector]
    request: type[wire.Greeting | wire.Upload]


@dataclass
class _Client:
    model: Future[Detector] | None = None
    owes: Literal["model", "frame"] | None = None  # after a handshake; a message that is cut off never shows
    waiting: _Running | _Handshake | None = None


class FrigateServer:
    """A context manager, whose exit finishes the requests that it has accepted. Raises OptionError or ModelError."""

    def __init__(self, service: Service, address: str, accept_models: bool) -> None:
        self._service, self._address = service, address
        self._catalogue = Catalogue(service, accept_models)
        # ZeroMQ drops a connection without a word at this size, so there is room to refuse a near miss by name.
        self._largest_frame = (MODEL_BYTES if accept_models else wire.TENSOR_BYTES) + (1 << 20)
        self._clients: dict[Caller, _Client] = {}
        self._told: dict[str, float] = {}
        self._untold: Counter[str] = Counter()
        self._stopping = False
        self._thread = threading.Thread(target=self._serve, name="fcdcc-frigate", daemon=True)

    def __enter__(self) -> Self:
        self._port = Port(self._address, self._largest_frame)
        self.endpoint = self._port.endpoint
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._port.wake()
        self._thread.join()
        self._port.close()
        self._catalogue.close()

    def _serve(self) -> None:
        while not self._stopping or any(client.waiting for client in self._clients.values()):
            self._turn()

    def _turn(self) -> None:
        gone, letter = self._port.wait(TICK_SECONDS)
        for caller in [caller for caller in self._clients if caller.descriptor in gone]:
            self._part(self._clients.pop(caller))
        if letter:
            try:
                self._take(letter, self._clients.setdefault(letter.caller, _Client()))
            except Exception as error:  # no request may end the thread that serves the others
                self._refuse(letter.caller, error)
        for caller, client in self._clients.items():
            try:
                self._answer(caller, client)
            except Exception as error:
                self._refuse(caller, error)

    def _take(self, letter: Letter, client: _Client) -> None:
        self._abandon(client)
        client.owes = None
        request = wire.parse(letter.frames)
        if self._stopping and not isinstance(request, wire.Greeting):
            raise FcdccError("the gateway is stopping")
        if isinstance(request, wire.Detect):
            self._detect(client, request)
        else:
            self._greet(letter.caller, client, request)

    def _greet(self, caller: Caller, client: _Client, request: wire.Greeting | wire.Upload) -> None:
        try:
            if isinstance(request, wire.Greeting):
                client.model = self._catalogue.find(request.name)
            else:
                in_use = [other.model for other in self._clients.values() if other is not client]
                client.model = self._catalogue.receive(request.name, request.data, in_use)
        except ModelError as error:
            # A detector that was ready once sends frames whatever it is told now, and each gets this reason.
            client.model = Future()
            client.model.set_exception(ModelError(str(error)))
        if client.model is None:
            client.owes = "model"
            self._port.send(caller, wire.greeted(available=False, loaded=False))
        else:
            client.waiting = _Handshake(time.monotonic(), client.model, type(request))
            if not client.model.done():
                client.model.add_done_callback(self._port.wake)

    def _detect(self, client: _Client, request: wire.Detect) -> None:
        model = client.model or self._catalogue.unnamed()
        if model is None:
            # Frigate reconnects to a restarted gateway without a handshake. Only a timeout makes it name its model.
            self._tell(
                "unnamed",
                "a frame came with no handshake, and is left unanswered so that its detector makes one. If this goes "
                "on, that Frigate is too old to: serve one detector, without --frigate-accept-models",
            )
            return
        if not model.done():
            raise ModelError("the model is still being loaded")
        if error := failure(model):
            raise ModelError(_reason(error))
        detector = model.result()
        frame = detector.frame(request.pixels)
        future = self._service.submit(detector.name, frame.feed)
        client.waiting = _Running(time.monotonic(), future, detector, frame, *request.pixels.shape[:2])
        future.add_done_callback(self._port.wake)

    def _answer(self, caller: Caller, client: _Client) -> None:
        waiting = client.waiting
        if isinstance(waiting, _Running) and waiting.future.done():
            client.waiting = None
            found = waiting.detector.detections(waiting.frame, waiting.future.result()[0])
            self._port.send(caller, wire.detected(found, waiting.height, waiting.width))
        elif isinstance(waiting, _Handshake):
            if not waiting.future.done() and time.monotonic() - waiting.since < LOADING_SECONDS:
                return
            client.waiting = None
            if error := failure(waiting.future):
                self._tell("handshake", f"a detector finds nothing until Frigate is restarted, as {_reason(error)}")
            else:
                client.owes = "frame"
            if waiting.request is wire.Upload:
                self._port.send(caller, wire.uploaded(loaded=not error))
            else:
                self._port.send(caller, wire.greeted(available=True, loaded=not error))

    def _part(self, client: _Client) -> None:
        self._abandon(client)
        if client.owes == "model":
            self._tell("no model", f"a detector left without sending its model; the limit is {MODEL_BYTES >> 20} MiB")
        elif client.owes == "frame":
            self._tell(
                "no frame",
                "a detector left before any frame had arrived. If this goes on, its frames take longer than "
                f"request_timeout_ms to send, or are past {wire.TENSOR_BYTES >> 20} MiB",
            )

    def _abandon(self, client: _Client) -> None:
        waiting, client.waiting = client.waiting, None
        if isinstance(waiting, _Running):
            waiting.future.cancel()
            self._tell(
                "timeout",
                f"a detector gave up on a frame after {(time.monotonic() - waiting.since) * 1e3:.0f} ms, and took it "
                "for empty; raise request_timeout_ms in Frigate's config",
            )

    def _refuse(self, caller: Caller, error: Exception) -> None:
        reason = _reason(error)
        self._tell(type(error).__name__, f"a request was refused: {reason}")
        self._port.send(caller, wire.refused(reason))

    def _tell(self, kind: str, text: str) -> None:
        """At once, and then every so often for as long as it goes on."""
        now = time.monotonic()
        if now - self._told.get(kind, -math.inf) < NOTICE_SECONDS:
            self._untold[kind] += 1
            return
        self._told[kind] = now
        more = self._untold.pop(kind, 0)
        log.warning("Frigate: %s%s", printable(text, 600), f" ({more} more since the last such line)" if more else "")


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, FcdccError) else f"{type(error).__name__}: {one_line(error)}"
