"""Compares our masks, keypoints and oriented boxes with Ultralytics' own post-processing, on its own exports.

The exports have seeded weights, and are made on first use by `benchmarks.export_models`. Each is also read with its
metadata removed and --head given. The status is 1 if any record disagrees, or if a picture gives no object.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from PIL import Image

from benchmarks.export_models import TASK_FILES, install_tools, made_once, tools_dir
from edge_master.cluster.clock import Clock
from edge_master.cluster.local import whole_model
from edge_master.graph.load import load_model
from edge_master.vision.conventions import read_description
from edge_master.vision.overrides import Overrides
from edge_master.vision.processor import Processor

PHOTOS = Path(__file__).absolute().parents[1] / "photos"
# Wide and tall. The odd sizes get bars that end within a cell of the masks' prototypes.
PICTURES = (("coffee", (1280, 720)), ("chelsea", (480, 640)), ("chelsea", (1001, 587)), ("coffee", (333, 701)))


def cases_of(export: Path, pictures: list[Path]) -> list[dict[str, Any]]:
    """Return our detections in each picture, with the file of the tensor from which they came."""
    proto = onnx.load(export)
    model = load_model(proto.SerializeToString())
    del proto.metadata_props[:]
    described = read_description(model.meta.custom_metadata_map, export)
    flags = Overrides(head=described.task, preprocessing={"size": described.preprocessing["size"]})
    processor, bare = Processor(model, export), Processor(load_model(proto.SerializeToString()), export, flags)
    graph, cases = whole_model(model, Clock()), []
    for picture in pictures:
        frame = processor.prepare(Image.open(picture))
        (tensor,) = frame.feed.values()
        np.save(saved := picture.with_suffix(f".{export.stem}.npy"), tensor)
        arrays = graph.run([tensor])
        outputs = dict(zip(graph.outputs, arrays, strict=True))
        found, unnamed = (each.decode(frame, outputs).json_fields()["detections"] for each in (processor, bare))
        if [each | {"label": ""} for each in found] != [each | {"label": ""} for each in unnamed]:
            sys.exit(f"{export.name} gives other objects in {picture.name} without its metadata")
        cases.append({"picture": str(picture), "tensor": str(saved), "detections": found})
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.agreement", description=__doc__)
    parser.add_argument(
        "files", nargs="*", type=Path, metavar="FILE", help="square exports of your own, to use instead"
    )
    files = parser.parse_args().files
    if absent := [file for file in files if not file.is_file()]:
        parser.error(f"cannot read {absent[0]}")
    exports = [file.absolute() for file in files] or [made_once(file) for file in TASK_FILES]
    install_tools()
    with tempfile.TemporaryDirectory() as scratch:
        pictures = [Path(scratch, f"{name}-{width}x{height}.bmp") for name, (width, height) in PICTURES]
        for picture, (name, size) in zip(pictures, PICTURES, strict=True):
            Image.open(PHOTOS / f"{name}.png").convert("RGB").resize(size).save(picture)
        cases = Path(scratch, "cases.json")
        cases.write_text(json.dumps({str(export): cases_of(export, pictures) for export in exports}))
        script = Path(__file__).absolute().with_name("ultralytics_check.py")
        sys.exit(subprocess.run([tools_dir() / "bin/python", "-P", script, cases], cwd=scratch).returncode)


if __name__ == "__main__":
    main()
