"""ONNX Runtime sessions, set up alike on the agent and on the gateway."""

import os
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import onnxruntime as ort

from edge_agent.protocol import Array

OrtSession: TypeAlias = ort.InferenceSession

# A graph of this name holds the kernels that ONNX Runtime chose for a whole model. Optimising a part of it again could
# choose others, which round differently.
LOWERED = "fcdcc.lowered"


def usable_cores() -> int:
    """Return the number of cores in the process's affinity mask, which ONNX Runtime's own default ignores."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def session_options(threads: int, *, lowered: bool = False) -> ort.SessionOptions:
    options = ort.SessionOptions()
    if lowered:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = threads
    options.log_severity_level = 4  # failures arrive as exceptions
    # Bytes could otherwise pass for ONNX Runtime's own format, which the agent does not inspect.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    # Many sessions share a process, and pools that spin between runs starve the one that is running.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return options


def open_session(graph: bytes, blobs: Mapping[str, Array], options: ort.SessionOptions) -> OrtSession:
    """Open a session for ONNX bytes, reading no file. `blobs` holds their external data, by location."""
    if blobs:
        buffers = [np.ascontiguousarray(blob).reshape(-1).view(np.uint8) for blob in blobs.values()]
        options.add_external_initializers_from_files_in_memory(list(blobs), buffers, [b.size for b in buffers])
    return ort.InferenceSession(graph, options, providers=["CPUExecutionProvider"], enable_fallback=False)
