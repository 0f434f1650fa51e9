"""Checks the detections that `benchmarks.agreement` wrote against Ultralytics' predictors, and prints a table.

It needs PyTorch, so it runs in the venv of `benchmarks.export_models`, where the project is not installed.
"""

import json
import os
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

# Ultralytics reads these at import. Offline, it sends no analytics and looks for no update.
os.environ.update(YOLO_OFFLINE="1", YOLO_AUTOINSTALL="0", YOLO_CONFIG_DIR=os.getcwd(), ORT_DISABLE_TELEMETRY="1")
os.environ.update(YOLO_VERBOSE="false")

import numpy as np
import torch
from pycocotools import mask as coco
from ultralytics import YOLO, settings

OPTIONS = {"conf": 0.25, "iou": 0.45, "retina_masks": True, "rect": False, "device": "cpu"}  # Our own thresholds.
GREY_LEVELS = 1.5  # by which the two ways of resizing a picture may differ
PIXELS, SCORE = 0.02, 1e-6  # Records round to a hundredth of a pixel.
MASK_IOU = 0.97  # We cut a mask to its rounded box, which may differ by a row or a column.


def predicted(model: YOLO, case: dict[str, Any]) -> Any:
    """Return Ultralytics' result for our tensor. A seeded network would magnify a difference of one grey level."""
    ours = torch.from_numpy(np.load(case["tensor"]))

    class Predictor(model.task_map[model.task]["predictor"]):
        def preprocess(self, pictures: Any) -> torch.Tensor:
            theirs = super().preprocess(pictures)
            if theirs.shape != ours.shape or (theirs - ours).abs().max() * 255 > GREY_LEVELS:
                sys.exit(f"Ultralytics prepares {case['picture']} in another way")
            return ours.to(theirs.dtype)

    model.predictor = None
    return model.predict(case["picture"], predictor=Predictor, imgsz=list(ours.shape[2:]), **OPTIONS)[0]


def their_objects(result: Any) -> list[dict[str, Any]]:
    """Return Ultralytics' objects with our keys, but for those that lie wholly outside the picture."""
    found, limits = result.boxes if result.obb is None else result.obb, result.orig_shape[::-1] * 2
    objects = []
    for row, (index, score, box) in enumerate(zip(found.cls, found.conf, found.xyxy.numpy(), strict=True)):
        each = {"index": int(index), "score": float(score), "box": box.clip(0, limits)}
        if result.masks is not None:
            each["mask"] = result.masks.data[row].numpy().astype(bool)
        if result.keypoints is not None:
            points = result.keypoints.data[row].numpy()
            each["keypoints"] = np.column_stack([points, np.ones(len(points))])[:, :3]
        if result.obb is not None:
            each["corners"] = found.xyxyxyxy[row].numpy()
        if (each["box"][2:].round(2) > each["box"][:2].round(2)).all():
            objects.append(each)
    return objects


def slant(result: Any, side: int) -> float:
    """Return by what fraction rounding made the letterbox's two scales differ.

    We map an oriented box's corners, and Ultralytics maps its sides as if it were upright.
    """
    sides = np.array(result.orig_shape)
    scales = (sides * side / sides.max()).round() / sides
    return float(scales.max() / scales.min() - 1)


def compare(case: dict[str, Any], result: Any, seen: dict[str, list[float]]) -> list[str]:
    """Add one picture's figures to `seen`, and return what disagrees."""
    ours, theirs = list(case["detections"]), their_objects(result)
    faults = [] if theirs else ["nothing was found"]
    for want in theirs:
        alike = [got for got in ours if got["index"] == want["index"] and abs(got["score"] - want["score"]) <= SCORE]
        if not alike:
            faults.append(f"we lack the object at {want['box']}")
            continue
        ours.remove(got := min(alike, key=lambda got: np.abs(got["box"] - want["box"]).max()))
        offs, allowed = [np.abs(got["box"] - want["box"]).max()], PIXELS
        if "keypoints" in want:
            differences = np.abs(got["keypoints"] - want["keypoints"])
            offs.append(differences[:, :2].max())
            if differences[:, 2].max() > SCORE:
                faults.append(f"the keypoints at {want['box']} have other scores")
        if "corners" in want:
            offs.append(np.abs(got["corners"] - want["corners"]).max())
            radius = np.linalg.norm(want["corners"][0] - want["corners"][2]) / 2
            allowed += radius * slant(result, np.load(case["tensor"]).shape[2])
        if "mask" in want:
            mask = coco.decode(got["mask"]).astype(bool)
            seen["both"].append((mask & want["mask"]).sum())
            seen["either"].append((mask | want["mask"]).sum())
            if (iou := seen["both"][-1] / seen["either"][-1]) < MASK_IOU:
                faults.append(f"the masks at {want['box']} have an IoU of {iou:.3f} over {seen['either'][-1]} pixels")
        seen["pixels"].append(max(offs))
        if max(offs) > allowed:
            faults.append(f"the object at {want['box']} is {max(offs):.2f} pixels off")
    return faults + [f"Ultralytics lacks the object at {got['box']}" for got in ours]


def main() -> None:
    settings.update(sync=False)
    faults = []
    print(f"{'export':28}{'objects':>8}{'most pixels off':>17}{'IoU of all masks':>18}{'lowest':>8}")
    for export, cases in json.loads(Path(sys.argv[1]).read_text()).items():
        model, seen, name = YOLO(export), defaultdict(list), Path(export).name
        for case in cases:
            found = compare(case, predicted(model, case), seen)
            faults += [f"{name}, {Path(case['picture']).name}: {fault}" for fault in found]
        line = f"{name:28}{len(seen['pixels']):8}{max(seen['pixels'], default=np.nan):17.3f}"
        if both := seen["both"]:
            line += f"{sum(both) / sum(seen['either']):18.5f}{min(np.divide(both, seen['either'])):8.3f}"
        print(line, flush=True)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
