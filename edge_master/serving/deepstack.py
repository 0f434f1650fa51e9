"""DeepStack's detection API, which Frigate and Viseron speak: a form with a picture in, and boxes out."""

import json
import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import Message

from edge_master.errors import InputError
from edge_master.serving.access import DEEPSTACK_CUSTOM, DEEPSTACK_DETECTION, Access
from edge_master.serving.bodies import body_deadline, form_parts
from edge_master.serving.inference import InferenceHandlers, find_model
from edge_master.serving.service import Served
from edge_master.vision.tasks.detection import DetectedObject, Detections

PREFIX = "/v1/vision/"
MIN_CONFIDENCE = 0.4  # DeepStack's own default
FRIGATE_ROWS = 20  # Frigate, which sends no min_confidence, raises IndexError at one prediction more.
KEY_BYTES = 4096  # of the start of a form. No more is read from a client that has not shown the token.


def routes(handlers: InferenceHandlers, access: Access) -> list[Route]:
    detect = _Detection(handlers, access).detect
    return [Route(path, detect, methods=["POST"]) for path in (DEEPSTACK_DETECTION, DEEPSTACK_CUSTOM + "{model}")]


@dataclass(frozen=True)
class _Detection:
    handlers: InferenceHandlers
    access: Access

    async def detect(self, request: Request) -> Response:
        if self.access.lacks_token(request.headers):
            request = await self._check_key(request)
        served = self._detector(request)
        with self.handlers.budget.reserve() as reservation:
            image, least = await self.handlers.read(request, served, reservation, _read_form)
            answer = (await self.handlers.answer_picture(request, served, image)).answer
        if not isinstance(answer, Detections):
            raise InputError(f"the output of {served.name} cannot be read as boxes; check --head")
        best = sorted(answer.objects, key=lambda found: -found.score)
        if least is None:
            best, least = best[:FRIGATE_ROWS], MIN_CONFIDENCE
        predictions = [_prediction(found) for found in best if found.score >= least]
        return Response(json.dumps({"success": True, "predictions": predictions}) + "\n", media_type="application/json")

    async def _check_key(self, request: Request) -> Request:
        """Raise HTTPException unless the form starts with the token. Return a request whose body is still unread."""
        messages: deque[Message] = deque()
        start, more = bytearray(), True
        async with body_deadline():
            while more and len(start) < KEY_BYTES:
                messages.append(message := await request.receive())
                if message["type"] == "http.disconnect":
                    raise ClientDisconnect
                start += message.get("body", b"")[: KEY_BYTES - len(start)]
                more = message.get("more_body", False)
        key = b""
        with suppress(InputError):  # The form is cut short, by design.
            parts = form_parts(start, request.headers.get("content-type", ""))
            key = next((bytes(part.content) for part in parts if part.name == "api_key"), key)
        if not self.access.is_token(key):
            raise HTTPException(
                401,
                "the token is missing or wrong; send it as the field api_key, before the image, "
                "or as Authorization: Bearer TOKEN",
                {"WWW-Authenticate": "Bearer"},
            )

        async def receive() -> Message:
            return messages.popleft() if messages else await request.receive()

        return Request(request.scope, receive)

    def _detector(self, request: Request) -> Served:
        service = self.handlers.service
        if request.path_params:
            served = find_model(service, request)
            if not served.is_detector:
                raise InputError(f"{served.name} is not read as a detector; serve one, with --head if it needs that")
            return served
        for served in service.models.values():
            if served.is_detector:
                return served
        raise HTTPException(404, "no detector is served; give one with --model, and --head if it needs that")


def _read_form(body: bytearray, content_type: str) -> tuple[memoryview, float | None]:
    """Return the picture's file, and min_confidence if the form gives it."""
    parts = list(form_parts(body, content_type))
    images = [part.content for part in parts if part.name == "image"]
    if len(images) != 1:
        raise InputError(f"the form has {len(images)} fields named image; send one, as curl -F image=@photo.jpg does")
    given = next((part.content for part in parts if part.name == "min_confidence"), None)
    if not given:
        return images[0], None
    text = bytes(given[:41]).decode(errors="replace")
    with suppress(ValueError):
        if len(given) <= 40 and 0 <= float(text) <= 1:
            return images[0], float(text)
    raise InputError(f"min_confidence must be a number from 0 to 1, not {text!r}")


def _prediction(found: DetectedObject) -> dict[str, Any]:
    (x_min, x_max), (y_min, y_max) = _whole_pixels(*found.box[::2]), _whole_pixels(*found.box[1::2])
    corners = {"x_min": x_min, "y_min": y_min, "x_max": x_max, "y_max": y_max}
    return {"label": found.label, "confidence": found.score} | corners


def _whole_pixels(low: float, high: float) -> tuple[int, int]:
    """Round both ends of a side, which stays at least one pixel long."""
    return (round(low), round(high)) if round(low) < round(high) else (math.floor(low), math.floor(low) + 1)
