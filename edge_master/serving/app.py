"""The HTTP routes, behind one access check and with one format for errors."""

import asyncio
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from prometheus_client.registry import Collector
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route, Router
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from edge_agent import __version__
from edge_master.errors import InputError, TooLarge, one_line
from edge_master.serving import deepstack
from edge_master.serving.access import Access
from edge_master.serving.inference import InferenceHandlers, InferenceRoute, find_model
from edge_master.serving.metadata import model_config, model_metadata
from edge_master.serving.metrics import CONTENT_TYPE, Metrics
from edge_master.serving.service import Busy, Service

DISCARD_SECONDS = 10.0  # for the rest of a body whose request has been refused


def make_app(
    service: Service, access: Access, more_routes: Sequence[BaseRoute] = (), more_metrics: Sequence[Collector] = ()
) -> ASGIApp:
    handlers, metrics = InferenceHandlers(service), Metrics(service, more_metrics)

    async def server(_: Request) -> Response:
        extensions = ["binary_tensor_data", "model_configuration"]
        return _json({"name": "fcdcc", "version": __version__, "extensions": extensions})

    async def live(_: Request) -> Response:
        return _health("live", not service.needs_restart())

    async def ready(request: Request) -> Response:
        model = {"name": find_model(service, request).name} if request.path_params else {}
        return _health("ready", not service.stopping and not service.needs_restart(), **model)

    async def metadata(request: Request) -> Response:
        served = find_model(service, request)
        return _json(model_metadata(served.name, served.model))

    def config(request: Request) -> Response:  # in a thread, as parsing thousands of labels takes a while
        served = find_model(service, request)
        return _json(model_config(served.name, served.model))

    async def scrape(_: Request) -> Response:
        return Response(metrics.exposition(), media_type=CONTENT_TYPE)

    routes: list[BaseRoute] = []
    for model in ("/v2/models/{model}", "/v2/models/{model}/versions/{version}"):
        routes += [
            Route(f"{model}/infer", InferenceRoute(handlers, handlers.infer), methods=["POST"]),
            Route(f"{model}/picture", InferenceRoute(handlers, handlers.picture), methods=["POST"]),
            Route(f"{model}/ready", ready),
            Route(f"{model}/config", config),
            Route(model, metadata),
        ]
    routes += [Route("/v2", server), Route("/v2/health/live", live), Route("/v2/health/ready", ready)]
    routes += deepstack.routes(handlers, access)
    return _Application(
        Router([*routes, Route("/metrics", scrape), *more_routes], redirect_slashes=False), access, metrics
    )


@dataclass(frozen=True)
class _Application:
    """The ASGI application, which checks access, routes the request, and turns errors into JSON responses."""

    router: Router
    access: Access
    metrics: Metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        streams = _DrainingStreams(headers, receive, send)
        scope["app"] = self  # With this set, the router raises its 404 and 405 and sends no plain text.
        fields = {"success": False} if scope["path"].startswith(deepstack.PREFIX) else {}  # of an error
        try:
            self.access.check(scope["path"], headers)
            await self.router(scope, streams.receive, streams.send)
            return
        except ClientDisconnect:
            return
        except (Busy, HTTPException, InputError) as error:
            response = _error_response(error, fields)
        except Exception as error:
            if not streams.status:
                failure = _json(fields | {"error": f"the server failed: {one_line(error)}"}, 500)
                await failure(scope, receive, streams.send)
            raise
        finally:
            if streams.status:
                self.metrics.count_response(streams.status)
        # The response is sent outside the except block, because the traceback keeps the partly read body alive.
        self.metrics.count_response(response.status_code)
        await response(scope, streams.receive, streams.send)


class _DrainingStreams:
    """Wraps ASGI's `receive` and `send`, to read and discard the rest of a request that was answered early.

    Closing on unread bytes would reset the connection, and a client that is still sending would never see why.
    """

    def __init__(self, headers: Headers, receive: Receive, send: Send) -> None:
        self.status = 0
        self._receive, self._send = receive, send
        self._unread = "transfer-encoding" in headers or "content-length" in headers

    async def receive(self) -> Message:
        message = await self._receive()
        self._unread = message.get("more_body", False)
        return message

    async def send(self, message: Message) -> None:
        self.status = message.get("status", self.status)
        if self._unread and message["type"] == "http.response.body" and not message.get("more_body"):
            await self._send({**message, "more_body": True})
            with suppress(TimeoutError):
                async with asyncio.timeout(DISCARD_SECONDS):
                    while self._unread:
                        await self.receive()
            message = {"type": "http.response.body"}
        await self._send(message)


def _error_response(error: Busy | HTTPException | InputError, fields: dict[str, bool]) -> Response:
    if isinstance(error, HTTPException):
        return _json(fields | {"error": error.detail}, error.status_code, error.headers)
    if isinstance(error, Busy):
        return _json(fields | {"error": str(error)}, 503, {"Retry-After": "1"})
    return _json(fields | {"error": str(error)}, 413 if isinstance(error, TooLarge) else 400)


def _json(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(json.dumps(content) + "\n", status, headers, "application/json")


def _health(key: str, healthy: bool, **fields: str) -> Response:
    """Return a health response. KServe's client reads the JSON, and Triton's the status, which is 4xx for "no"."""
    return _json({**fields, key: healthy}, 200 if healthy else 400)
