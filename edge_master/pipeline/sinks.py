"""The files that a run writes: output tensors, annotated pictures and a trace."""

import io
import json
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from PIL import Image

from edge_master.disk import make_folder, whole_file, writing
from edge_master.pipeline.records import FrameRecord
from edge_master.pipeline.trace import TraceWriter
from edge_master.sources.inputs import Inputs
from edge_master.vision.annotate import Annotator

_OTHER_OUTPUTS, _OTHER_TRACE = "give --save-outputs another folder", "give --trace another path"


class FileSinks:
    """The targets of --save-outputs, --annotate and --trace, each of which is optional. It is for one thread.

    Entering the context opens them, so that an unusable path fails before any agent starts. Leaving it completes them.
    """

    def __init__(
        self, inputs: Inputs, *, outputs: Path | None = None, annotate: Path | None = None, trace: Path | None = None
    ) -> None:
        self._inputs, self._outputs_folder, self._annotate_path, self._trace_path = inputs, outputs, annotate, trace
        self._annotator: Annotator | None = None
        self._tracer: TraceWriter | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self._outputs_folder:
                make_folder(self._outputs_folder, _OTHER_OUTPUTS)
            if self._annotate_path:
                names = [file.name for file in self._inputs.files]
                single = self._inputs.is_one_still or bool(self._inputs.cameras)
                several = len(self._inputs.cameras) > 1
                annotator = Annotator(self._annotate_path, single=single, several=several, inputs=names)
                self._annotator = stack.enter_context(annotator)
            self._trace_file = stack.enter_context(closing(_TraceFile(self._trace_path))) if self._trace_path else None
            self._opened = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def start_trace(self, title: str) -> None:
        """Begin the trace, if there is one. Its title names the cluster, which starts after the file is opened."""
        if self._trace_file:
            self._tracer = TraceWriter(self._trace_file.pending, title)
            self._trace_file.commit()
            self._opened.callback(self._tracer.close)

    def save_outputs(self, number: int, outputs: Mapping[str, Any]) -> None:
        if self._outputs_folder:
            _write_npz(self._outputs_folder / f"{number:06d}.npz", outputs)

    def add(self, record: FrameRecord, picture: Image.Image | None) -> None:
        """Add a frame to the trace and to the annotated pictures, unless it failed."""
        if self._tracer and self._trace_file and record.report:
            self._tracer.add(record.number, record.report)
            self._trace_file.commit()
        if self._annotator and record.answer:
            self._annotator.add(record.number, record.stream_name, picture, record.answer, record.seconds)


class _TraceFile:
    """Takes a trace a frame at a time, so that it ends with a whole frame when the disk fills."""

    def __init__(self, path: Path) -> None:
        self.pending = io.StringIO()
        self._path, self._size = path, 0
        with writing(path, _OTHER_TRACE):
            self._file = path.open("wb", buffering=0)

    def commit(self) -> None:
        data = self.pending.getvalue().encode()
        self.pending.truncate(self.pending.seek(0))
        with writing(self._path, _OTHER_TRACE):
            try:
                left = memoryview(data)
                while left:
                    left = left[self._file.write(left) :]
            except OSError:
                with suppress(OSError), self._file:
                    self._file.seek(self._file.truncate(self._size))
                    self._file.write(b"]" if self._size else b"")
                raise
        self._size += len(data)

    def close(self) -> None:
        if not self._file.closed:
            with self._file:
                self.commit()


def _write_npz(path: Path, outputs: Mapping[str, Any]) -> None:
    """Write the outputs atomically. An output that is a sequence or a map is stored as JSON text."""
    # numpy.savez takes names as keywords, so an output's name could collide with one of its own parameters.
    with whole_file(path, _OTHER_OUTPUTS) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, value in outputs.items():
            plain = isinstance(value, np.ndarray)
            array = value if plain else np.array(json.dumps(value, default=np.ndarray.tolist))
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array.astype(str) if array.dtype.hasobject else array)
