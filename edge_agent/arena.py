"""The one arena from which all of a process's ONNX Runtime sessions take their tensors, on an agent or the gateway."""

import numpy as np
import onnxruntime as ort

# The least model that can be run: one Identity node, from the float tensor `x` to `y`.
IDENTITY = (
    b'\x08\x08:+\n\x10\n\x01x\x12\x01y"\x08Identity\x12\x01g'
    b"Z\t\n\x01x\x12\x04\n\x02\x08\x01b\t\n\x01y\x12\x04\n\x02\x08\x01B\x02\x10\x11"
)


def register_arena(most_bytes: int | None = None) -> None:
    """Raises RuntimeError if the process has one already."""
    kind = ort.OrtMemoryInfo("Cpu", ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, ort.OrtMemType.DEFAULT)
    ort.create_and_register_allocator(kind, ort.OrtArenaCfg({"max_mem": most_bytes} if most_bytes else {}))


def use_shared_arena(options: ort.SessionOptions) -> None:
    """Have a session take its tensors from the arena that the process has registered."""
    options.enable_mem_pattern = False  # It keeps a plan for every input shape ever seen.
    options.add_session_config_entry("session.use_env_allocators", "1")
    # Outside the arena's regions, the weights of a closed session go back to the system.
    options.add_session_config_entry("session.use_device_allocator_for_initializers", "1")


def shrink_after(options: ort.RunOptions) -> None:
    """Have a run end by giving the system every region that holds no tensor. It can be done at no other time."""
    options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")


def shrink_with(identity: ort.InferenceSession) -> None:
    """Shrink the arena now, by running a session of IDENTITY that uses it."""
    shrink_after(options := ort.RunOptions())
    identity.run(None, {"x": np.zeros(1, np.float32)}, options)
