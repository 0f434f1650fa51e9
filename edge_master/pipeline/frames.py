"""The main loop, which takes each captured frame, prepares it, runs the model and decodes the answer."""

import logging
import math
import operator
import time
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from PIL import Image

from edge_master.errors import InputError
from edge_master.execution.report import FrameReport
from edge_master.pipeline.concurrency import in_order, prefetch
from edge_master.pipeline.runner import SLICED_PICTURES, Answered, Runner
from edge_master.sources.capture import Capture
from edge_master.sources.files import ARRAYS
from edge_master.sources.multiplexer import SourceMultiplexer
from edge_master.vision.pictures import upright_rgb
from edge_master.vision.processor import Frame, Processor
from edge_master.vision.slices import Slicing
from edge_master.vision.tasks.base import Answer

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FrameResult:
    """A frame and what the stages so far have made of it.

    `frame` is set once the frame is prepared. A finished result has either `outputs`, `answer` and `report`, or an
    `error`.
    """

    capture: Capture
    frame: Frame | None = None
    stale_at: float = 0.0  # the monotonic time at which it will have waited as long as it took to prepare
    outputs: dict[str, Any] = field(default_factory=dict)
    answer: Answer | None = None
    report: FrameReport | None = None
    error: str = ""

    @property
    def size(self) -> tuple[int, int] | None:
        """The width and height of the upright picture, if there is one."""
        return self.frame.placement.picture if self.frame and self.frame.placement else None

    def picture(self) -> Image.Image:
        """Return the upright picture of a result that has a size. It is decoded again if it was not kept."""
        return self.frame.picture if self.frame and self.frame.picture else upright_rgb(self.capture.picture())


@dataclass(frozen=True)
class Pipeline:
    """Runs the multiplexer's frames through one model. A frame that cannot be read or run gives an error result."""

    multiplexer: SourceMultiplexer
    processor: Processor
    runner: Runner
    slicing: Slicing | None = None
    in_turn: Callable[[Callable[[], Answered]], Answered] = operator.call  # runs a frame once others have had theirs
    rivals: int = 1  # pipelines that share the runner, this one included
    min_score: float = 0.0  # of objects, where that is above the processor's own threshold
    keeps_live_pictures: bool = True  # A camera has three frames on their way, and a 4K picture takes 33 MB.

    def __iter__(self) -> Iterator[FrameResult]:
        """Yield each source's results in their order. The first picture also logs how pictures are prepared."""
        assumptions = self.processor.assumptions
        for result in self._results():
            if assumptions and result.size:
                log.warning("%s", assumptions)
                assumptions = None
            yield result

    def _results(self) -> Iterator[FrameResult]:
        """Run many frames at once for throughput. For latency, run one while the next is prepared."""
        captures, live = iter(self.multiplexer), bool(self.multiplexer.cameras)
        session = self.runner.session
        if self.runner.objective == "throughput":
            # A live frame would grow old in an agent's queue, or waiting for another camera's result.
            room = SLICED_PICTURES if self.slicing else session.devices if live else session.concurrency
            concurrency = math.ceil(room / self.rivals)
            yield from in_order(lambda capture: self._run(self._prepare(capture)), captures, concurrency, _stream_of)
        else:
            for prepared in prefetch(map(self._prepare, captures), just_in_time=live):
                yield self._run(self._newest(prepared))

    def _prepare(self, capture: Capture) -> FrameResult:
        """Decode the capture, and turn it into the model's input tensors."""
        started = time.monotonic()
        try:
            with self.runner.work.busy():
                if isinstance(capture.content, Path) and capture.source.lower().endswith(ARRAYS):
                    frame = self.processor.read_arrays(capture.source)
                else:
                    frame = self.runner.adapt(self.processor.fit(capture.picture()))
        except InputError as error:
            return FrameResult(capture, error=str(error))
        if capture.arrived is not None and not self.keeps_live_pictures:
            frame = replace(frame, picture=None)
        return FrameResult(capture, frame, stale_at=2 * time.monotonic() - started)

    def _newest(self, prepared: FrameResult) -> FrameResult:
        """Return the prepared frame, or its camera's newest if it has waited longer than preparing one takes."""
        if (
            prepared.frame
            and time.monotonic() > prepared.stale_at
            and (newer := self.multiplexer.take_newer(prepared.capture))
        ):
            return self._prepare(newer)
        return prepared

    def _run(self, prepared: FrameResult) -> FrameResult:
        """Run a prepared frame, and decode its outputs."""
        if prepared.frame is None:
            return prepared
        try:
            outputs, answer, report = self.in_turn(partial(self._answer, prepared))
        except InputError as error:
            return replace(prepared, error=str(error))
        return replace(prepared, outputs=outputs, report=report, answer=answer)

    def _answer(self, prepared: FrameResult) -> Answered:
        assert prepared.frame is not None
        frame = (
            replace(prepared.frame, picture=prepared.picture()) if self.slicing and prepared.size else prepared.frame
        )
        return self.runner.answer(frame, self.slicing, self.min_score)


def _stream_of(capture: Capture) -> Hashable:
    """All files are one stream, and each camera or sender is another."""
    return capture.arrived is not None and (capture.source, capture.sender_id)
