"""The two routes that run a frame: /infer, which takes and returns tensors, and /picture, which returns a record."""

import asyncio
import io
import json
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.types import Receive, Scope, Send

from edge_agent.engine import usable_cores
from edge_master.errors import InputError
from edge_master.execution.report import FrameReport
from edge_master.pipeline.records import FrameRecord
from edge_master.serving.bodies import BodyBudget, Reservation, compress, read_body, response_coding, uploaded_file
from edge_master.serving.service import Served, Service
from edge_master.serving.tensors import VERSION, InferenceRequest, datatypes, read_request, write_response
from edge_master.vision.pictures import decode_picture
from edge_master.vision.processor import Frame
from edge_master.vision.tasks.base import Answer

log = logging.getLogger(__name__)

Result = TypeVar("Result")
HttpReply: TypeAlias = tuple[bytes, dict[str, str]]  # a body and its headers

# Threads that decode pictures and JSON. Each may take hundreds of megabytes for a moment.
DECODING_THREADS = 4 if usable_cores() >= 4 else 2
_JSON_SIZE = "inference-header-content-length"
# Below these sizes, handing the work to a thread takes longer than doing it.
_QUICK_JSON, _QUICK_BINARY = 16 << 10, 8 << 20
_CHUNK_BYTES = 256 << 10


class AnsweredPicture(NamedTuple):
    answer: Answer
    report: FrameReport
    size: tuple[int, int]  # width and height of the upright picture


def find_model(service: Service, request: Request) -> Served:
    name, version, models = request.path_params["model"], request.path_params.get("version", VERSION), service.models
    if name not in models:
        raise HTTPException(404, f"no model is named {name[:100]!r}; the models are {list(models)}")
    if version != VERSION:
        raise HTTPException(404, f"{name} has no version {version[:100]!r}; its only version is {VERSION}")
    return models[name]


class InferenceHandlers:
    """Handles both routes. A request is queued once its whole body is read, and withdrawn if its client leaves."""

    def __init__(self, service: Service) -> None:
        self.service, self.budget = service, BodyBudget()
        self._pool = ThreadPoolExecutor(DECODING_THREADS, "fcdcc-http")
        self._in_pool: Counter[str] = Counter()  # by model; these requests count against its queue too
        self._warned: set[str] = set()

    async def infer(self, request: Request, served: Served, reservation: Reservation) -> HttpReply:
        inference = await self._read_tensors(request, served, reservation)
        outputs, _ = await self._run(request, served, partial(self.service.submit, served.name, inference.feed))
        write = partial(_tensor_reply, served.name, inference, outputs)
        size = sum(outputs[name].nbytes for name in inference.outputs)
        raw = all(binary and not outputs[name].dtype.hasobject for name, binary in inference.outputs.items())
        quick = size <= (_QUICK_BINARY if raw else _QUICK_JSON)
        body, headers = write() if quick else await self._in_thread(served, write)
        if coding := response_coding(request.headers.get("accept-encoding", ""), body):
            body = await self._in_thread(served, partial(compress, body, coding))
            headers["content-encoding"] = coding
        return body, headers

    async def picture(self, request: Request, served: Served, reservation: Reservation) -> HttpReply:
        name, content = await self.read(request, served, reservation, uploaded_file)
        answer, report, size = await self.answer_picture(request, served, content)
        cluster = self.service.cluster
        record = FrameRecord(
            number=0,
            source=name or "-",
            time=datetime.now(UTC),
            size=size,
            answer=answer,
            report=report,
            emulated=cluster.label if cluster.emulated else None,
        )
        return f"{json.dumps(record.json_fields())}\n".encode(), {"content-type": "application/json"}

    async def read(
        self, request: Request, served: Served, reservation: Reservation, parse: Callable[[bytearray, str], Result]
    ) -> Result:
        """Read a body within the limits, and return what `parse` makes of it and its Content-Type."""
        body = await read_body(request, reservation, partial(self._check_room, served))
        return await self._in_thread(served, partial(parse, body, request.headers.get("content-type", "")))

    async def answer_picture(self, request: Request, served: Served, content: memoryview) -> AnsweredPicture:
        """Decode a picture's file, and run it when its turn comes."""
        if (processor := served.processor) is None:
            raise InputError(f"it is not known how to prepare pictures for {served.name}; send it tensors")
        size = 0, 0

        def prepare() -> Frame:
            nonlocal size
            frame = processor.fit(decode_picture(io.BytesIO(content)))
            assert frame.placement
            size = frame.placement.picture
            if processor.assumptions and served.name not in self._warned:
                self._warned.add(served.name)
                log.warning("%s: %s", served.name, processor.assumptions)
            return frame

        if served.slicing:
            submit = partial(self.service.submit_sliced, served.name, prepare)
        else:
            # Only the tensor waits in the queue: a photo's pixels can be a hundred times as large.
            frame = await self._in_thread(served, lambda: replace(prepare(), picture=None))
            submit = partial(self.service.submit_frame, served.name, frame)
        answered = await self._run(request, served, submit)
        return AnsweredPicture(answered.answer, answered.report, size)

    async def _read_tensors(self, request: Request, served: Served, reservation: Reservation) -> InferenceRequest:
        stated = request.headers.get(_JSON_SIZE)
        if stated is not None and not (stated.isascii() and stated.isdigit() and len(stated) < 20):
            raise InputError(f"Inference-Header-Content-Length must be a number of bytes, not {stated[:40]!r}")
        body = await read_body(request, reservation, partial(self._check_room, served))
        json_size = len(body) if stated is None else int(stated)
        read = partial(read_request, served.model, body, json_size)
        strings = "BYTES" in datatypes(served.model.inputs).values()
        if json_size <= _QUICK_JSON and len(body) <= (_QUICK_JSON if strings else _QUICK_BINARY):
            return read()
        return await self._in_thread(served, read)

    def _check_room(self, served: Served) -> None:
        try:
            self.service.check_room(served.name, self._in_pool[served.name])
        except KeyError:
            raise _removed(served) from None

    async def _in_thread(self, served: Served, work: Callable[[], Result]) -> Result:
        """Run slow decoding or encoding off the event loop."""
        self._in_pool[served.name] += 1
        try:
            return await asyncio.wrap_future(self._pool.submit(work))
        finally:
            self._in_pool -= Counter([served.name])

    async def _run(self, request: Request, served: Served, submit: Callable[[], Future[Result]]) -> Result:
        """Queue a frame and wait for its result. Raises ClientDisconnect if the client leaves first."""
        try:
            future = asyncio.wrap_future(submit())
        except KeyError:
            raise _removed(served) from None

        async def cancel_when_gone() -> None:
            while (await request.receive())["type"] != "http.disconnect":
                pass
            future.cancel()

        watch = asyncio.create_task(cancel_when_gone())
        try:
            return await future
        except asyncio.CancelledError:
            if watch.done():
                raise ClientDisconnect from None
            raise
        finally:
            watch.cancel()


@dataclass(frozen=True)
class InferenceRoute:
    """Serves a handler as an ASGI application, so that its bytes stay reserved until the response has been sent."""

    handlers: InferenceHandlers
    handle: Callable[[Request, Served, Reservation], Awaitable[HttpReply]]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        with self.handlers.budget.reserve() as reservation:
            body, headers = await self.handle(request, find_model(self.handlers.service, request), reservation)
            reservation.resize(len(body))
            lines = [(key.encode(), value.encode()) for key, value in headers.items()]
            lines.append((b"content-length", b"%d" % len(body)))
            await send({"type": "http.response.start", "status": 200, "headers": lines})
            for start in range(0, len(body), _CHUNK_BYTES):
                end = start + _CHUNK_BYTES
                await send({"type": "http.response.body", "body": body[start:end], "more_body": end < len(body)})


def _tensor_reply(name: str, inference: InferenceRequest, outputs: Mapping[str, Any]) -> HttpReply:
    body, json_size = write_response(name, inference, outputs)
    headers = {"content-type": "application/json"}
    if json_size is not None:
        headers = {"content-type": "application/octet-stream", _JSON_SIZE: str(json_size)}
    return body, headers


def _removed(served: Served) -> HTTPException:
    return HTTPException(404, f"{served.name} is no longer served")
