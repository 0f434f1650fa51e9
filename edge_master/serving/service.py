"""Keeps models deployed on one cluster, each behind a bounded queue. HTTP and Frigate are both built on it."""

import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

from edge_master.errors import FcdccError, OptionError
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.report import FrameReport
from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.graph.model import Model
from edge_master.pipeline.runner import SLICED_PICTURES, Answered, Runner
from edge_master.planning.options import Options
from edge_master.serving.fair_queue import CLIENTS, FairQueue
from edge_master.vision.forms import LEAN, PLAIN
from edge_master.vision.processor import Frame, Processor
from edge_master.vision.slices import Slicing

log = logging.getLogger(__name__)

FrameOutputs: TypeAlias = tuple[dict[str, Any], FrameReport]

HISTORY = 240
LEAN_WEIGHT_BYTES = 128 << 20  # A detector up to this size is deployed a second time, for pictures and Frigate.
STUCK_SECONDS = 120.0  # far past every deadline of a round, and past the planning that a first frame may wait for


class Busy(FcdccError):
    """The frame was not accepted. It may be sent again later, or to another gateway."""


@dataclass(frozen=True)
class Loaded:
    """A model that is ready to be deployed."""

    name: str
    path: Path
    model: Model
    processor: Processor | None
    _: KW_ONLY
    slicing: Slicing | None = None  # of clients' pictures
    min_score: float = 0.0  # of clients' objects, where cameras have lowered the processor's threshold
    cameras_slice: bool = False

    @property
    def is_detector(self) -> bool:
        return self.processor is not None and self.processor.decoder.finds_objects


@dataclass(frozen=True)
class Served(Loaded):
    runner: Runner

    @property
    def session(self) -> Session:
        """The session of the model as it is, which takes and returns its own tensors."""
        return self.runner.session

    def answer_sliced(self, prepare: Callable[[], Frame]) -> Answered:
        """Decode a picture and detect in its slices."""
        return self.runner.answer(prepare(), self.slicing, self.min_score)


class _Deployment(NamedTuple):
    served: Served
    frames: FairQueue

    def close(self) -> None:
        self.frames.close()
        self.served.runner.close()


class Finished(NamedTuple):
    model: str
    time: float  # time.monotonic() when it ended
    report: FrameReport


def _plain_processor(model: Model, path: Path) -> Processor:
    return Processor(model, path, pictures=False)


class Service:
    """Any thread may call any method.

    `queue` frames may wait for each model, beside those that run. `make_processor` is for models that are added later.
    With `background`, a model is answered on the gateway alone until its plan is deployed.
    """

    def __init__(
        self,
        cluster: ClusterHandle,
        options: Options,
        models: Sequence[Loaded] = (),
        *,
        queue: int = 8,
        make_processor: Callable[[Model, Path], Processor] = _plain_processor,
        background: bool = False,
    ) -> None:
        self.cluster, self.options, self._background = cluster, options, background
        self.stopping = False
        self.refused: Counter[str] = Counter()  # by model
        self.watchers: list[Callable[[Finished], None]] = []  # each is called with every frame, before its answer
        self._room, self._make_processor = queue, make_processor
        self._lock = threading.Lock()
        self._changing = threading.Lock()  # one model is added or removed at a time
        self._queues: dict[str, _Deployment] = {}
        self._history: deque[Finished] = deque(maxlen=HISTORY)
        self._weights = {each.name: _weight_bytes(each.model) for each in models}  # replaced whole, never changed
        try:
            for each in models:
                self._deploy(each)
        except BaseException:
            self.close()
            raise

    @property
    def models(self) -> Mapping[str, Served]:
        """A snapshot, in the order of arrival."""
        with self._lock:
            return {name: queue.served for name, queue in self._queues.items()}

    def submit(self, name: str, feed: Mapping[str, Any]) -> Future[FrameOutputs]:
        """Never waits. Raises Busy, or KeyError for a model that is not served.

        The future fails with InputError if the feed does not suit the model. Cancelling it before it has started
        frees its place at once.
        """
        with self._lock:
            queue = self._with_room(name)
            return queue.frames.put(partial(queue.served.runner.run, feed))

    def submit_frame(self, name: str, frame: Frame) -> Future[Answered]:
        """Do as `submit` does, for a frame of the model's processor whose answer is all that is wanted."""
        with self._lock:
            queue = self._with_room(name)
            return queue.frames.put(partial(queue.served.runner.answer, frame, min_score=queue.served.min_score))

    def submit_sliced(self, name: str, prepare: Callable[[], Frame]) -> Future[Answered]:
        """Do as `submit_frame` does, for a picture that is to be sliced.

        Few run at once, as each holds all its pixels, and it is decoded only when its turn comes.
        """
        with self._lock:
            queue = self._with_room(name)
            return queue.frames.put(partial(queue.served.answer_sliced, prepare), heavy=True)

    def run_for_camera(self, name: str, camera: str, work: Callable[[], Answered], *, sliced: bool) -> Answered:
        """Run a camera's frame in its turn, and wait for it. It takes no client's place.

        Raises CancelledError if the service is stopping when its turn comes, as nobody waits for its answer.
        """

        def unless_stopping() -> Answered:
            if self.stopping:
                raise CancelledError
            return work()

        with self._lock:
            future = self._queues[name].frames.put(unless_stopping, camera, heavy=sliced)
        return future.result()

    def check_room(self, name: str, coming: int = 0) -> None:
        """Raises what `submit` would after `coming` more frames, so that a frame can be refused before it is read."""
        with self._lock:
            self._with_room(name, coming)

    def pending(self) -> dict[str, int]:
        """Frames that wait or run, by model."""
        with self._lock:
            return {name: queue.frames.pending() for name, queue in self._queues.items()}

    def history(self) -> list[Finished]:
        """The latest frames of all models, oldest first."""
        with self._lock:
            return list(self._history)

    def needs_restart(self) -> bool:
        """Return whether the fleet is broken, or some frame or slice has run for so long that it will never end."""
        fleet = self.cluster.fleet
        longest = max((served.runner.work.longest_seconds() for served in self.models.values()), default=0.0)
        return fleet.broken or longest > STUCK_SECONDS * fleet.clock.slowdown

    def add(self, name: str, path: Path) -> Served:
        """Load a model and deploy it, which takes seconds. Raises ModelError, or Busy when shutting down.

        A model of the same name goes on answering until then, and finishes the frames that it accepted.
        """
        model = load_model(path)
        try:
            processor = self._make_processor(model, path)
        except OptionError as error:
            log.warning("%s takes tensors only: %s", name, error)
            processor = None
        with self._changing:
            if self.stopping:
                raise Busy("the server is shutting down")
            before, self._weights = self._weights, self._weights | {name: _weight_bytes(model)}
            try:
                return self._deploy(Loaded(name, path, model, processor))
            except BaseException:
                self._weights = before
                raise

    def remove(self, name: str) -> None:
        """Returns when the frames that the model accepted are finished. An unknown name is no error."""
        with self._changing:
            with self._lock:
                queue = self._queues.pop(name, None)
                self.refused.pop(name, None)
            if queue:
                queue.close()
            self._weights = {other: size for other, size in self._weights.items() if other != name}

    def stop(self) -> None:
        """Accept no more frames. It takes no lock, so a signal handler may call it."""
        self.stopping = True

    def close(self) -> None:
        """Finish what was accepted, and withdraw the models. The cluster stays open."""
        self.stop()
        with self._changing:  # a model that is being added must be among those removed
            names = list(self.models)
        for name in names:
            self.remove(name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _with_room(self, name: str, coming: int = 0) -> _Deployment:
        if self.stopping:
            raise Busy("the server is shutting down")
        queue = self._queues[name]
        if queue.frames.pending(CLIENTS) + coming >= queue.served.session.concurrency + self._room:
            self.refused[name] += 1
            raise Busy(f"the queue of {name} is full; try again shortly")
        return queue

    def _deploy(self, loaded: Loaded) -> Served:
        size = _weight_bytes(loaded.model)

        def memory_fraction() -> float:
            """Models divide the memory by their weights, so that those that fit together are planned as if alone."""
            return size / max(size, sum(self._weights.values()))

        forms = PLAIN, LEAN if loaded.is_detector and size <= LEAN_WEIGHT_BYTES else PLAIN
        runner = Runner(
            loaded.model,
            loaded.processor,
            self.cluster,
            self.options,
            *forms,
            memory_fraction,
            background=self._background,
            sliced=loaded.slicing is not None or loaded.cameras_slice,
        )
        served = Served(**vars(loaded), runner=runner)
        frames = FairQueue(runner.session.concurrency, partial(self._record, served.name), SLICED_PICTURES)
        with self._lock:
            former, self._queues[served.name] = self._queues.get(served.name), _Deployment(served, frames)
        if former:
            former.close()
        return served

    def _record(self, name: str, result: FrameOutputs | Answered) -> None:
        finished = Finished(name, time.monotonic(), result[-1])
        with self._lock:
            self._history.append(finished)
        for watcher in self.watchers:
            watcher(finished)


def _weight_bytes(model: Model) -> int:
    return max(1, model.weight_bytes)
