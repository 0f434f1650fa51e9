"""The routes under /cameras: each camera's state, its latest record, and its picture, once or live."""

import asyncio
import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route
from starlette.types import Receive, Scope, Send

from edge_master.cameras.group import CameraGroup
from edge_master.cameras.latest import AnnotatedPicture
from edge_master.cameras.watcher import CameraWatcher
from edge_master.errors import InputError
from edge_master.serving.server import STREAM_PROGRESS
from edge_master.serving.service import Busy

MOST_VIEWERS = 32  # of streams, over all cameras
POLL_SECONDS = 0.03  # between a stream's looks for a new picture
RATE_SECONDS = 30.0  # over which a camera's rate is given

_HEADERS = {"cache-control": "no-store", "x-content-type-options": "nosniff"}
_BOUNDARY = b"--fcdcc-frame\r\n"


def routes(group: CameraGroup, stopping: Callable[[], bool]) -> list[BaseRoute]:
    handlers = _CameraHandlers(group, stopping)
    return [
        Route("/cameras", handlers.overview),
        Route("/cameras/{name:path}/latest.json", handlers.record),
        Route("/cameras/{name:path}/latest.jpg", handlers.picture),
        Route("/cameras/{name:path}/stream.mjpg", handlers, methods=["GET"]),
    ]


class _CameraHandlers:
    """Its methods answer the plain routes, and the object itself is the ASGI application of the stream."""

    def __init__(self, group: CameraGroup, stopping: Callable[[], bool]) -> None:
        self._group, self._stopping, self._viewers = group, stopping, 0
        self._pool = ThreadPoolExecutor(1, "fcdcc-drawing")  # so that all viewers together take one core at most

    async def overview(self, _: Request) -> Response:
        group, broker = self._group, self._group.publisher
        return _json(
            {
                "cameras": list(map(_describe, group.cameras.values())),
                "events": [{"camera": event.camera} | event.json_fields() for event in group.recent_events()],
                "mqtt": broker
                and {key: getattr(broker, key) for key in ("connected", "problem", "waiting", "dropped")},
            }
        )

    def record(self, request: Request) -> Response:  # in a thread, as the run lengths of masks take a while
        if (record := (camera := self._camera(request)).record) is None:
            raise _no_frame(camera)
        return _json(record.json_fields())

    async def picture(self, request: Request) -> Response:
        if (picture := (camera := self._camera(request)).picture) is None:
            raise _no_frame(camera)
        return Response(await self._jpeg(picture), headers=_HEADERS, media_type="image/jpeg")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        camera = self._camera(Request(scope))
        if self._viewers >= MOST_VIEWERS:
            raise Busy(f"{MOST_VIEWERS} viewers are watching already; try again shortly")

        async def until_gone() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        async def write(data: bytes) -> None:
            await send({"type": "http.response.body", "body": data, "more_body": True})

        headers = _HEADERS | {
            "content-type": "multipart/x-mixed-replace; boundary=fcdcc-frame",
            "x-accel-buffering": "no",
        }
        self._viewers += 1
        gone, shown = asyncio.create_task(until_gone()), None
        try:
            lines = [(key.encode(), value.encode()) for key, value in headers.items()]
            await send({"type": "http.response.start", "status": 200, "headers": lines})
            await write(_BOUNDARY)
            # A write waits for the one before it to drain, so a slow viewer skips pictures and holds up nobody.
            while scope["method"] == "GET" and not (gone.done() or self._stopping()):
                scope[STREAM_PROGRESS] = time.monotonic()
                if (picture := camera.picture) and picture.number != shown:
                    shown = picture.number
                    with suppress(InputError):  # There may be room for the next picture.
                        jpeg = await self._jpeg(picture)
                        # A browser shows a part only once the next boundary has come, so that goes with it.
                        await write(b"Content-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % len(jpeg))
                        await write(jpeg + b"\r\n" + _BOUNDARY)
                await asyncio.sleep(POLL_SECONDS)
            await send({"type": "http.response.body"})
        finally:
            self._viewers -= 1
            gone.cancel()

    def _camera(self, request: Request) -> CameraWatcher:
        name, cameras = request.path_params["name"], self._group.cameras
        if name not in cameras:
            raise HTTPException(404, f"no camera is named {name[:100]!r}; the cameras are {list(cameras)}")
        return cameras[name]

    async def _jpeg(self, picture: AnnotatedPicture) -> bytes:
        return await asyncio.wrap_future(self._pool.submit(picture.jpeg))


def _describe(camera: CameraWatcher) -> dict[str, Any]:
    now, picture = time.monotonic(), camera.picture
    times = [frame.at for frame in camera.stats.recent.copy() if now - frame.at < RATE_SECONDS]
    return {
        "name": camera.name,
        "model": camera.settings.model,
        "state": camera.state.value,
        "problem": camera.problem,
        "frame": picture and picture.number,
        "fps": round((len(times) - 1) / (times[-1] - times[0]), 2) if len(set(times)) > 1 else 0.0,
        "counts": camera.counts,
    }


def _no_frame(camera: CameraWatcher) -> Busy:
    return Busy(f"{camera.name} has given no picture yet: {camera.problem or f'it is {camera.state}'}")


def _json(content: Any) -> Response:
    return Response(json.dumps(content) + "\n", headers=_HEADERS, media_type="application/json")
