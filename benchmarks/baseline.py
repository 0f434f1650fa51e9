"""Times a model on one thread of plain ONNX Runtime or of ncnn, in float32, and prints the median in milliseconds.

It imports nothing of the project, so it also runs by its path in the venv that has ncnn.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

TIMED_FRAMES = 5

Engine = Callable[[Any], dict[str, Any]]


def open_onnxruntime(path: Path) -> Engine:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime as ort

    options = ort.SessionOptions()
    options.intra_op_num_threads = 1
    session = ort.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    source, names = session.get_inputs()[0].name, [output.name for output in session.get_outputs()]
    return lambda x: dict(zip(names, session.run(None, {source: x}), strict=True))


def open_ncnn(folder: Path) -> Engine:
    import ncnn

    net = ncnn.Net()
    net.opt.num_threads = 1
    for option in ("vulkan_compute", "fp16_packed", "fp16_storage", "fp16_arithmetic", "bf16_storage"):
        setattr(net.opt, f"use_{option}", False)
    if net.load_param(str(folder / "model.ncnn.param")) or net.load_model(str(folder / "model.ncnn.bin")):
        raise SystemExit(f"ncnn cannot load {folder}")

    def run(x: Any) -> dict[str, Any]:
        outputs = {}
        with net.create_extractor() as extractor:
            # ncnn's tensors have no batch axis. The copy keeps layers that work in place away from `x`.
            extractor.input(net.input_names()[0], ncnn.Mat(x[0]).clone())
            for name in sorted(net.output_names()):
                status, output = extractor.extract(name)
                if status:
                    raise SystemExit(f"ncnn cannot compute {name} of {folder}")
                outputs[name] = np.array(output)[None]
        return outputs

    return run


def peak_mib(process: int | str) -> float:
    """Return the most resident memory that a running process has had, with the pages of mapped files."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{process}/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="an .onnx file, or a folder with model.ncnn.param and model.ncnn.bin")
    parser.add_argument("inputs", type=Path, nargs="+", help=".npy files, which are run in rotation")
    parser.add_argument("--save", type=Path, metavar="DIR", help="write the outputs of each input as 0.npz, ...")
    parser.add_argument("--peak", action="store_true", help="print the peak resident memory in MiB, not the time")
    arguments = parser.parse_args()
    engine = (open_ncnn if arguments.model.is_dir() else open_onnxruntime)(arguments.model)
    inputs, outputs, times = [np.load(path) for path in arguments.inputs], {}, []
    for frame in range(max(1 + TIMED_FRAMES, len(inputs))):
        index, start = frame % len(inputs), time.perf_counter()
        outputs[index] = engine(inputs[index])
        times.append(time.perf_counter() - start)
    if arguments.save:
        arguments.save.mkdir(exist_ok=True)
        for index, arrays in outputs.items():
            np.savez(arguments.save / f"{index}.npz", **arrays)
    print(f"{peak_mib('self') if arguments.peak else statistics.median(times[1:]) * 1e3:.4f}")


if __name__ == "__main__":
    main()
