"""Refuses an ONNX Runtime that is older than pyproject.toml admits, as one installed by hand can be."""

import re

# Older releases fold a Pad into the pool after it. That changes a MaxPool's values, and can leave a model unloadable.
OLDEST_RUNTIME = (1, 32)
RUNTIME_REQUIREMENT = "onnxruntime>={}.{}".format(*OLDEST_RUNTIME)


def require_runtime(error: type[Exception]) -> None:
    """Raise `error`, with the cause and the cure in one line, if this process's ONNX Runtime is too old."""
    # Asked of the module, since its distribution has many names. Imported late, so that --help stays quick.
    import onnxruntime

    found = onnxruntime.__version__
    if tuple(map(int, re.findall(r"\d+", found)[:2])) < OLDEST_RUNTIME:
        raise error(f"ONNX Runtime {found} is too old, and can give wrong answers: pip install '{RUNTIME_REQUIREMENT}'")
