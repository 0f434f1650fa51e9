"""Turns frames into answers on a cluster, through the form of the model that sends the least."""

import logging
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

from edge_master.errors import InputError, one_line
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.report import FrameReport
from edge_master.execution.session import Session
from edge_master.graph.model import Model
from edge_master.pipeline.concurrency import in_order
from edge_master.pipeline.watchdog import WorkTracker
from edge_master.planning.options import Options
from edge_master.profiling.gateway import sustained_seconds
from edge_master.vision.forms import PLAIN, ModelForm
from edge_master.vision.merging import merge
from edge_master.vision.processor import Frame, Processor
from edge_master.vision.slices import Slicing, Window
from edge_master.vision.tasks.base import Answer
from edge_master.vision.tasks.detection import DetectedObject, Detections

log = logging.getLogger(__name__)

SLICED_PICTURES = 2  # at once for one model: the second fills the devices that the first leaves idle as it ends


class Answered(NamedTuple):
    outputs: dict[str, Any]  # The model's own, unless the form that ran was a filtered one.
    answer: Answer
    report: FrameReport


class Runner:
    """One model's sessions. Any thread may call `answer`.

    `first` is the form that `session` runs, which is ready when the constructor returns. If `preferred` is another,
    `first` must be the plain one. It then serves until the preferred form has been deployed in the background, which
    starts at the first answer that is asked for. Either form is reduced to what the model and the options allow.
    `background` is as for `Session`. A model that will be given `sliced` frames is planned for throughput, so that each
    device takes whole slices. `work` times each slice by itself, since a picture's many may rightly take minutes.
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
        sliced: bool = False,
    ) -> None:
        self.objective = options.objective  # as the user gave it
        if sliced and options.plan == "auto" and not options.verify:
            options = replace(options, objective="throughput")
        self._model, self._processor, self._cluster, self._options = model, processor, cluster, options
        self._memory_fraction, self._background = memory_fraction, background
        self._first, self._preferred = (self._possible(form) for form in (first, preferred or first))
        self.work = WorkTracker()
        self._lock = threading.Lock()
        self._sessions: dict[ModelForm, Future[Session]] = {self._first: Future()}
        self._closed = False
        self.session = self._open(self._first)
        self._sessions[self._first].set_result(self.session)

    def adapt(self, frame: Frame) -> Frame:
        """Return the frame as `session` takes it."""
        assert self._processor is not None
        return frame if self._first.pixels else self._processor.as_tensors(frame)

    def run(self, feed: Mapping[str, Any]) -> tuple[dict[str, Any], FrameReport]:
        """Run the tensors that `session` takes, and decode nothing."""
        with self.work.busy():
            return self.session.run(feed)

    def answer(self, frame: Frame, slicing: Slicing | None = None, min_score: float = 0.0) -> Answered:
        """Raises InputError if the frame does not suit the model. Only a frame with a picture is sliced.

        `min_score` drops objects that pass the processor's own threshold.
        """
        if slicing and frame.picture and frame.placement:
            return self._answer_slices(frame, slicing.windows(frame.picture.size, frame.placement.tensor), min_score)
        with self.work.busy():
            outputs, answer, report = self._answer_whole(frame)
        if min_score and isinstance(answer, Detections):
            answer = replace(answer, objects=tuple(each for each in answer.objects if each.score >= min_score))
        return Answered(outputs, answer, report)

    def _answer_whole(self, frame: Frame) -> Answered:
        processor, (form, session, frame) = self._processor, self._route(frame)
        assert processor is not None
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

    def _route(self, frame: Frame) -> tuple[ModelForm, Session, Frame]:
        """Return the best form that is deployed and can take the frame, its session, and the frame as it takes it."""
        processor = self._processor
        assert processor is not None
        wanted = self._preferred
        if wanted != self._first and (later := self._session(wanted)).done() and not later.exception():
            fitting = processor.as_pixels(frame) if wanted.pixels else processor.as_tensors(frame)
            if fitting is not None:
                return wanted, later.result(), fitting
        return self._first, self.session, self.adapt(frame)

    def _answer_slices(self, frame: Frame, slices: list[Window], min_score: float) -> Answered:
        """Run the whole picture and its slices as frames of their own, at once, and merge their objects."""
        processor, picture = self._processor, frame.picture
        assert processor is not None and picture is not None
        windows = [(0, 0, *picture.size), *slices]
        fitted = [frame, *(processor.fit_part(picture, window) for window in slices[:1])]

        def look(index: int) -> tuple[int, Answered]:
            part = fitted[index] if index < len(fitted) else processor.fit_part(picture, windows[index])
            answered = self.answer(part, min_score=min_score)
            return index, answered._replace(outputs={}) if index else answered

        # The plan is made for a slice, whose tensor may be wide where the whole picture's is tall.
        _, session, routed = self._route(fitted[-1])
        with self.work.busy():
            session.prepare(routed.feed)
        at_once = session.concurrency if (plan := session.plan) and plan.pipelined else 2
        answers = dict(in_order(look, range(len(windows)), at_once, stream_of=lambda index: index))
        found: list[list[DetectedObject]] = []
        for index, (left, top, *_) in enumerate(windows):
            if not isinstance(answer := answers[index].answer, Detections):
                raise InputError("the model's outputs are not boxes, so its slices cannot be merged")
            found.append([each.moved(left, top, picture.size) for each in answer.objects])
        outputs, whole, _ = answers[0]
        assert isinstance(whole, Detections)
        merged = replace(whole, objects=tuple(merge(windows, found)))
        reports = [each.report for each in answers.values()]
        return Answered(outputs, merged, FrameReport.of_parts(reports, self._cluster.fleet.clock.now()))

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
