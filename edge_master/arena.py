"""The one arena from which all the gateway's ONNX Runtime sessions take their tensors.

An arena for each session would keep the peak of every one. The C heap alone loses as much again to gaps.
"""

from contextlib import suppress
from functools import cache

import numpy as np
import onnxruntime as ort
from onnx import TensorProto, helper

from edge_agent.engine import OrtSession, open_session, session_options, use_shared_arena


def arena_options(threads: int, *, lowered: bool = False) -> ort.SessionOptions:
    _smallest_session()
    return _options(threads, lowered=lowered)


def shrink_arena() -> None:
    """Give the system every region that holds no tensor. ONNX Runtime does that only at the end of a run."""
    options = ort.RunOptions()
    options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
    _smallest_session().run(None, {"x": np.zeros(1, np.float32)}, options)


def _options(threads: int, *, lowered: bool = False) -> ort.SessionOptions:
    options = session_options(threads, lowered=lowered)
    use_shared_arena(options)
    return options


@cache
def _smallest_session() -> OrtSession:
    """Register the arena, and run in it once. Its first region is never given back, so that must be a small one."""
    kind = ort.OrtMemoryInfo("Cpu", ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, ort.OrtMemType.DEFAULT)
    with suppress(RuntimeError):  # The user's program has registered one, which serves as well.
        ort.create_and_register_allocator(kind, ort.OrtArenaCfg({}))
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [1]) for name in "xy")
    graph = helper.make_graph([helper.make_node("Neg", ["x"], ["y"])], "shrink", [x], [y])
    model = helper.make_model(graph, ir_version=10, opset_imports=[helper.make_opsetid("", 17)])
    session = open_session(model.SerializeToString(), {}, _options(1))
    session.run(None, {"x": np.zeros(1, np.float32)})
    return session
