"""Exports one Ultralytics network with seeded weights into the current folder.

It needs PyTorch, so `benchmarks.export_models` runs it in a venv of its own, where the project is not installed.
"""

import argparse
import json
import os
import shutil
from pathlib import Path

# Ultralytics reads these at import. Offline, it sends no analytics and looks for no update.
os.environ.update(YOLO_OFFLINE="1", YOLO_AUTOINSTALL="0", YOLO_CONFIG_DIR=os.getcwd(), ORT_DISABLE_TELEMETRY="1")

import numpy as np
import torch
from PIL import Image, ImageOps
from ultralytics import YOLO, settings
from ultralytics.nn.tasks import yaml_model_load

PHOTOS = Path(__file__).parents[1] / "photos"
GREY = (114, 114, 114)  # Ultralytics pads pictures with this colour.
FORMS = {
    "onnx": {"format": "onnx"},
    "dynamic": {"format": "onnx", "dynamic": True},
    "end2end": {"format": "onnx", "nms": False},  # The head gives its 300 best detections, and needs no NMS.
    "nms": {"format": "onnx", "nms": True},
    "half": {"format": "onnx", "quantize": 16},
    "ultralytics8": {"format": "onnx", "quantize": 8, "data": "photos.yaml"},
    "ncnn": {"format": "ncnn"},
}


def calibration_batch(size: int) -> torch.Tensor:
    """Return each photo padded and cropped, and one picture of noise, as [N, 3, size, size] from 0 to 1."""
    photos = [Image.open(path).convert("RGB") for path in sorted(PHOTOS.glob("*.png"))]
    padded = [ImageOps.pad(photo, (size, size), color=GREY) for photo in photos]
    cropped = [ImageOps.fit(ImageOps.mirror(photo), (size, size)) for photo in photos]
    pictures = torch.from_numpy(np.stack(padded + cropped)).permute(0, 3, 1, 2) / 255
    return torch.cat([pictures, torch.rand(1, 3, size, size)])


@torch.no_grad()
def calibrate(network: torch.nn.Module, size: int, busy: bool) -> None:
    """Scale a fresh network so that its activations keep their size, and its scores and boxes depend on the picture.

    As Ultralytics initialises it, the signal dies within a few layers, and any wrong answer would look right.
    A `busy` one finds many objects, with masks, keypoints and angles that differ widely.
    """
    for module in network.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            # A small scale and a positive shift keep SiLU mild. Otherwise every layer would magnify rounding.
            module.weight.uniform_(0.4, 0.8)
            module.bias.normal_(0.5, 0.3)
            module.reset_running_stats()
            module.momentum = 1.0
    head = network.model[-1]
    for name, branches in head.named_children():
        if name.endswith(("cv2", "cv3", "cv4", "cv4_kpts") if busy else ("cv2", "cv3")):
            # The last layer of a branch gives box logits (cv2), class logits (cv3) or the task's further values (cv4).
            mean, spread, gain = (0.0, 1.0, 2.0)
            if name.endswith("cv3"):
                mean, spread = (-2.0 - 0.6 * np.log(head.nc), 0.2) if busy else (-5.0, 0.7)
            elif name.endswith("cv2") and head.reg_max == 1:  # YOLO26 gives the distances themselves.
                mean, spread = 3.0, 0.3
            lasts = (branch[-1] if isinstance(branch, torch.nn.Sequential) else branch for branch in branches)
            for last in (layer for layer in lasts if isinstance(layer, torch.nn.Conv2d)):
                last.weight.normal_(0, gain / last.in_channels**0.5)
                last.weight -= last.weight.mean(1, keepdim=True)
                last.bias.normal_(mean, spread)
    network.train()(calibration_batch(size))
    found = network.eval()(torch.rand(2, 3, size, size))[0]
    first, second = found[0] if isinstance(found, tuple) else found  # Masks come in a pair with the boxes.
    if torch.allclose(first, second, atol=0.01):
        raise SystemExit("the seeded network gives one answer for any picture, so it would hide errors")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", help="the name of one of Ultralytics' .yaml files, without the suffix")
    parser.add_argument("form", choices=FORMS)
    parser.add_argument("--size", type=int, default=640)
    parser.add_argument("--classes", type=int)
    parser.add_argument("--keypoints", type=int, nargs=2, metavar=("COUNT", "VALUES"))
    parser.add_argument("--busy", action="store_true", help="find many objects in any picture")
    arguments = parser.parse_args()
    settings.update(sync=False)
    torch.manual_seed(0)
    description = f"{arguments.network}.yaml"
    changes = {key: value for key, value in (("nc", arguments.classes), ("kpt_shape", arguments.keypoints)) if value}
    if changes:
        changed = yaml_model_load(description) | changes
        description = f"{arguments.network}-changed.yaml"  # The name still gives the network's scale.
        Path(description).write_text(json.dumps(changed))
    model = YOLO(description)
    calibrate(model.model, arguments.size, arguments.busy)
    shutil.copytree(PHOTOS, "images")  # An int8 export is calibrated on these.
    Path("photos.yaml").write_text(json.dumps({"path": os.getcwd(), "train": "images", "val": "images", "nc": 80}))
    model.export(imgsz=arguments.size, **FORMS[arguments.form])


if __name__ == "__main__":
    main()
