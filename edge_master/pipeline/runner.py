"""Turns frames into answers on a cluster, through the form of the model that sends the least."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any, NamedTuple

from edge_master.errors import InputError, one_line
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.report import FrameReport
from edge_master.execution.session import Session
from edge_master.graph.model import Model
from edge_master.planning.options import Options
from edge_master.profiling.gateway import sustained_seconds
from edge_master.vision.forms import PLAIN, ModelForm
from edge_master.vision.processor import Frame, Processor
from edge_master.vision.tasks.base import Answer

log = logging.getLogger(__name__)


class Answered(NamedTuple):
    outputs: dict[str, Any]  # The model's own, unless the form that ran was a filtered one.
    answer: Answer
    report: FrameReport


class Runner:
    """One model's sessions. Any thread may call `answer`.

    `first` is the form that `session` runs, which is ready when the constructor returns. If `preferred` is another,
    `first` must be the plain one. It then serves until the preferred form has been deployed in the background, which
    starts at the first answer that is asked for. Either form is reduced to what the model and the options allow.
    `background` is as for `Session`.
    """

    def __init__(
        self,
        model: Model,
        processor: Processor | None,
        cluster: ClusterHandle,
        options: Options,
        first: ModelForm = PLAIN,
        preferred: ModelForm | None = None,
        memory_fraction: Callable[[], float] = lambda: 1.0,
        *,
        background: bool = False,
    ) -> None:
        self._model, self._processor, self._cluster, self._options = model, processor, cluster, options
        self._memory_fraction, self._background = memory_fraction, background
        self._first, self._preferred = (self._possible(form) for form in (first, preferred or first))
        self._lock = threading.Lock()
        self._sessions: dict[ModelForm, Future[Session]] = {self._first: Future()}
        self._closed = False
        self.session = self._open(self._first)
        self._sessions[self._first].set_result(self.session)

    def adapt(self, frame: Frame) -> Frame:
        """Return the frame as `session` takes it."""
        assert self._processor is not None
        return frame if self._first.pixels else self._processor.as_tensors(frame)

    def answer(self, frame: Frame) -> Answered:
        """Raises InputError if the frame does not suit the model."""
        processor, form, session = self._processor, self._first, self.session
        assert processor is not None
        if (wanted := self._preferred) != form and (later := self._session(wanted)).done() and not later.exception():
            pixels = processor.as_pixels(frame) if wanted.pixels else processor.as_tensors(frame)
            if pixels is not None:
                form, session, frame = wanted, later.result(), pixels
        frame = frame if form.pixels else processor.as_tensors(frame)
        outputs, report = session.run(frame.feed)
        if form.filtered:
            try:
                return Answered(outputs, processor.decode(frame, outputs), report)
            except InputError:  # The head was misread, so the answer is the raw outputs, and those must be whole.
                self._preferred = form = self._first._replace(filtered=False)
                frame = frame if form.pixels else processor.as_tensors(frame)
                outputs, report = self._session(form).result().run(frame.feed)
        return Answered(outputs, processor.answer(frame, outputs), report)

    def close(self) -> None:
        """Withdraw the model. A session that is still being made is closed as soon as it is ready."""
        with self._lock:
            self._closed = True
        for future in list(self._sessions.values()):
            future.add_done_callback(lambda done: None if done.exception() else done.result().close())

    def _possible(self, form: ModelForm) -> ModelForm:
        """Coded steps send no picture and return no candidates, so only plans with other steps gain by a form."""
        return self._processor.possible(form) if self._processor and self._options.cuts_rows else PLAIN

    def _session(self, form: ModelForm) -> Future[Session]:
        """Return the form's session, and start making it if nobody has."""
        with self._lock:
            if form not in self._sessions:
                self._sessions[form] = future = Future[Session]()
                if self._closed:
                    future.set_exception(InputError("the model is no longer served"))
                else:
                    # It is not a daemon, because ONNX Runtime aborts if the interpreter shuts down around a call.
                    threading.Thread(target=self._make, args=(form, future), name="fcdcc-planner", daemon=False).start()
            return self._sessions[form]

    def _make(self, form: ModelForm, future: Future[Session]) -> None:
        try:
            if self._background:  # One plan is made at a time, and after the frame that asked for it.
                self._cluster.turns.wait_for_lull()
                self.session.wait_for_plan()
            with ExitStack() as undo:
                session = undo.enter_context(self._open(form))
                if self._processor and (sample := self._processor.sample(form)):
                    session.prepare(sample.feed)
                session.wait_for_plan()
                undo.pop_all()
            future.set_result(session)
        except Exception as error:  # Whatever went wrong, the first session can still run frames.
            if not (self._closed or self._cluster.fleet.closed):
                log.warning("%s: a second form of it could not be deployed: %s", self._model.name, one_line(error))
            future.set_exception(InputError(f"the model could not be deployed again: {one_line(error)}"))

    def _open(self, form: ModelForm) -> Session:
        processor, clock, handling = self._processor, self._cluster.fleet.clock, 0.0
        if processor and form.pixels and self._options.objective == "throughput":
            handling = sustained_seconds(processor.rehearsal(), clock) / clock.threads
        return Session(
            processor.in_form(form) if processor else self._model,
            self._cluster,
            self._options,
            memory_fraction=lambda: self._memory_fraction() / len(self._sessions),
            handling=handling,
            background=self._background,
        )
