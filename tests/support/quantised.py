"""Models as onnxruntime.quantization writes them, in the forms that people use."""

import tempfile
from pathlib import Path

import onnx

import edge_agent  # noqa: F401  (turns ONNX Runtime's telemetry off, so it must come first)

# isort: split
from onnxruntime.quantization import CalibrationDataReader, QuantFormat, QuantType, quantize_static

UNSIGNED = {"activation_type": QuantType.QUInt8}
FORMS = {
    "qdq": UNSIGNED | {"per_channel": True},
    "qdq_signed": {},
    "qoperator": UNSIGNED | {"quant_format": QuantFormat.QOperator, "per_channel": True},
    "ultralytics": {},  # Only the layers that have weights, with float islands between them.
    "islands": UNSIGNED,
}


class _OneFeed(CalibrationDataReader):
    def __init__(self, feed):
        self._feeds = iter([feed])

    def get_next(self):
        return next(self._feeds, None)


def quantised(proto, feed, form="qdq", keep_float=()):
    """(model, feed). `keep_float` names more nodes to leave as they are."""
    left = [n.name for n in proto.graph.node if n.op_type not in ("Conv", "Gemm", "MatMul")]
    left = [*keep_float, *(left if form in ("ultralytics", "islands") else ())]
    with tempfile.TemporaryDirectory() as folder:
        onnx.save(proto, source := Path(folder, "float.onnx"))
        quantize_static(
            source, target := Path(folder, "int8.onnx"), _OneFeed(feed), nodes_to_exclude=left, **FORMS[form]
        )
        return onnx.load(target), feed
