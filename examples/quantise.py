"""Quantises a float model to int8 with ONNX Runtime's own tool, calibrated on pictures like those it will see.

    python examples/quantise.py yolov8s.onnx yolov8s-int8.onnx frames/*.jpg

The pictures are prepared as `edge-master run` prepares them. A few hundred from the camera itself are best.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import edge_agent  # noqa: F401  (It turns ONNX Runtime's telemetry off, so it must come first.)

# isort: split
import onnx
from onnxruntime.quantization import CalibrationDataReader, QuantType, quant_pre_process, quantize_static

from edge_master.errors import FcdccError
from edge_master.graph.index import GraphIndex
from edge_master.graph.load import load_model
from edge_master.graph.nodes import attribute
from edge_master.sources.capture import Capture
from edge_master.vision.processor import Processor
from edge_master.zoo.named import find_model


class Pictures(CalibrationDataReader):  # type: ignore[misc]
    def __init__(self, processor: Processor, paths: Sequence[Path]) -> None:
        self._feeds: Iterator[dict[str, Any]] = (processor.prepare(Capture(str(p), p).picture()).feed for p in paths)

    def get_next(self) -> dict[str, Any] | None:
        return next(self._feeds, None)


def decoding_nodes(graph: onnx.GraphProto) -> list[str]:
    """Return a detector's nodes after its last wide convolution that are not convolutions themselves.

    They put boxes, in pixels, and scores, up to 1, in one tensor. One scale for both would round every score to zero.
    """
    wide = (n for n in graph.node if n.op_type == "Conv" and max(attribute(n, "kernel_shape", [3])) > 1)
    index = GraphIndex(graph.node, ())
    network = index.upstream(node.output[0] for node in wide)
    late: set[int] = set()
    for position, node in enumerate(graph.node):
        if (node.op_type == "Reshape" and position not in network) or late.intersection(index.predecessors(position)):
            late.add(position)
    return [graph.node[position].name for position in late if graph.node[position].op_type != "Conv"]


def quantise(source: Path, target: Path, pictures: Sequence[Path]) -> None:
    processor = Processor(load_model(source), source)
    with tempfile.TemporaryDirectory() as folder:
        # This folds batch normalisation into the convolutions, where it would otherwise stay in float32.
        quant_pre_process(source, named := Path(folder, "folded.onnx"), skip_symbolic_shape=True)
        proto = onnx.load(named)
        for position, node in enumerate(proto.graph.node):
            node.name = node.name or f"{node.op_type}/{position}"
        onnx.save(proto, named)
        quantize_static(
            named,
            target,
            Pictures(processor, pictures),
            # On x86, ONNX Runtime runs most convolutions in float32 if their activations are signed.
            activation_type=QuantType.QUInt8,
            per_channel=True,
            reduce_range=True,  # Without it, sums saturate on x86 processors that lack VNNI.
            nodes_to_exclude=decoding_nodes(proto.graph) if processor.decoder.finds_objects else [],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="a float32 .onnx file of opset 13 or later, or a named model")
    parser.add_argument("target", type=Path, help="the .onnx file to write")
    parser.add_argument("pictures", type=Path, nargs="+")
    arguments = parser.parse_args()
    try:
        quantise(find_model(arguments.model, print), arguments.target, arguments.pictures)
    except FcdccError as error:
        sys.exit(str(error))
    print(f"wrote {arguments.target}")


if __name__ == "__main__":
    main()
