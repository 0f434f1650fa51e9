"""Reads a model's preprocessing, labels and task from its metadata, or from a timm or Hugging Face config beside it."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from PIL import Image

from edge_master.errors import ModelError, one_line
from edge_master.vision.labels import Labels, labels_from
from edge_master.vision.preprocessing import YOLO_DEFAULTS, PartialPreprocessing
from edge_master.vision.texts import parse_literal, read_text

PREPROCESSING_KEY = "fcdcc.preprocessing"
LABELS_KEY = "fcdcc.labels"
FORMAT = 1

_TIMM_RESIZES = {"center": "crop", "squash": "stretch", "border": "letterbox"}
_USUAL_CROP = 0.875  # of timm and of ConvNeXt's processor alike
_CONVNEXT_STRETCHES_FROM = 384


@dataclass(frozen=True)
class ModelDescription:
    """What a model's metadata and config files state about it."""

    preprocessing: PartialPreprocessing
    origin: str  # of the preprocessing, as messages name it
    config: Path | None  # the file that it came from, if not from the model itself
    labels: Labels
    family: str | None  # "ultralytics" or "yolov5": whose exporter wrote the metadata
    task: str | None  # Ultralytics' word for it, or "rt-detr"
    end_to_end: bool | None
    multi_label: bool = False  # Its config says that each class's logit stands by itself.
    model_type: str | None = None  # as Hugging Face's config names the architecture


def read_description(metadata: Mapping[str, str], path: Path) -> ModelDescription:
    """Return the description of the model at `path`, which has this metadata.

    Raises ModelError if its preprocessing is stated but unreadable. Unreadable labels count as none.
    """
    task = metadata.get("task") if "names" in metadata or "imgsz" in metadata else None
    family = "ultralytics" if task else "yolov5" if "names" in metadata and "stride" in metadata else None
    # RT-DETR calls its task "detect", and its boxes are fractions of a stretched picture.
    architecture = metadata.get("description", "").partition(" trained on ")[0]  # The rest is any path.
    if task and "rtdetr" in f"{metadata.get('head')} {architecture}".lower().replace("-", ""):
        task = "rt-detr"
    described = ModelDescription(
        preprocessing=_ultralytics(metadata, task),
        origin="the model's metadata imgsz",
        config=None,
        labels=_labels(metadata.get(LABELS_KEY) or metadata.get("names")),
        family=family,
        task=task,
        end_to_end=_end_to_end(metadata),
    )
    if PREPROCESSING_KEY in metadata:
        origin = f"the model's metadata {PREPROCESSING_KEY}"
        with _reading(origin):
            return replace(
                described, preprocessing=_own_metadata(json.loads(metadata[PREPROCESSING_KEY])), origin=origin
            )
    return described if family else _with_configs(described, path)


def _own_metadata(stated: Any) -> PartialPreprocessing:
    if stated["format"] != FORMAT:
        raise ValueError(f"it has format {stated['format']}, and this version reads format {FORMAT}")
    if len(stated["mean"]) != len(stated["deviation"]):
        raise ValueError("it needs as many means as deviations")
    return {
        "size": _sides(stated["size"]),
        "resize": stated.get("resize", "crop"),
        "crop_fraction": float(stated["crop_fraction"]),
        "resample": stated["resample"],
        "mean": _values(stated["mean"]),
        "deviation": _values(stated["deviation"]),
        "channel_order": stated.get("channel_order", "rgb"),
        "follow_orientation": stated.get("follow_orientation") is True,
    }


def _ultralytics(metadata: Mapping[str, str], task: str | None) -> PartialPreprocessing:
    stated: PartialPreprocessing = {}
    if task:
        stated = YOLO_DEFAULTS | {"channel_order": "rgb"}
        del stated["size"]
    if task == "classify":
        stated["resize"], stated["resample"] = "crop", "bilinear"
    elif task == "rt-detr":
        stated["resize"] = "stretch"
    with suppress(KeyError, OverflowError, TypeError, ValueError):
        stated["size"] = _sides(parse_literal(metadata["imgsz"]))
    return stated


def _end_to_end(metadata: Mapping[str, str]) -> bool | None:
    """Whether the model removes duplicate boxes itself, or None if its metadata does not say."""
    with suppress(KeyError, TypeError, ValueError):
        if parse_literal(metadata["args"])["nms"] is True:
            return True
    return {"true": True, "false": False}.get(metadata.get("end2end", "").lower())


def _labels(text: str | None) -> Labels:
    with suppress(ValueError):
        return labels_from(parse_literal(text or "[]"))
    return ()


def _with_configs(described: ModelDescription, model: Path) -> ModelDescription:
    """Return the description, completed from the config files beside the model."""
    # Repositories on the hub keep their exports in onnx/, below their configs.
    folders = [model.parent, *([model.absolute().parents[1]] if model.absolute().parent.name == "onnx" else [])]
    general, special = (
        next((folder / name for folder in folders if (folder / name).is_file()), None)
        for name in ("config.json", "preprocessor_config.json")
    )
    config: dict[str, Any] = {}
    if general:
        with suppress(OSError, RecursionError, TypeError, ValueError):  # It may be an unrelated file.
            config = dict(json.loads(read_text(general)))
    described = replace(
        described,
        multi_label=config.get("problem_type") == "multi_label_classification",
        model_type=str(config["model_type"]) if "model_type" in config else None,
    )
    with suppress(ValueError):
        stated_labels = config.get("id2label") or config.get("label_names") or []
        described = replace(described, labels=described.labels or labels_from(stated_labels))
    if special:
        with _reading(str(special)):
            stated = _hugging_face(json.loads(read_text(special)))
    elif general and ("pretrained_cfg" in config or {"architecture", "input_size", "mean"} <= config.keys()):
        with _reading(str(general)):
            stated = _timm(config.get("pretrained_cfg", config))
    else:
        return described
    return replace(described, preprocessing=stated, origin=str(special or general), config=special or general)


def _timm(config: Any) -> PartialPreprocessing:
    resize = config.get("crop_mode") or "center"
    return {
        "size": _sides(config["input_size"][1:]),
        "resize": _TIMM_RESIZES.get(resize, resize),
        "crop_fraction": float(config.get("crop_pct") or _USUAL_CROP),
        "resample": config.get("interpolation") or "bicubic",
        "mean": _values(config["mean"]),
        "deviation": _values(config["std"]),
        "channel_order": "rgb",
    }


def _hugging_face(config: Any) -> PartialPreprocessing:
    """Read a preprocessor_config.json. Each processor class has its own defaults, so missing keys stay unstated."""
    kind = (config.get("image_processor_type") or config.get("feature_extractor_type") or "").lower()
    mobile_vit = kind.startswith("mobilevit")
    flipped = config.get("do_flip_channel_order", config.get("do_flip_channels", mobile_vit))
    stated = _hugging_face_geometry(config, kind)
    stated["channel_order"] = "bgr" if flipped else "rgb"
    if config.get("resample") is not None:
        stated["resample"] = Image.Resampling(config["resample"]).name.lower()
    if mobile_vit or not config.get("do_normalize", True):
        mean, deviation = _values(0), _values(1)
    elif config.get("image_mean") is not None and config.get("image_std") is not None:
        mean, deviation = _values(config["image_mean"]), _values(config["image_std"])
    else:
        return stated
    if config.get("include_top"):  # EfficientNet's processor then divides twice
        deviation = tuple(value**2 for value in deviation)
    offset = 1 if config.get("rescale_offset") else 0
    white = 255 * float(config.get("rescale_factor", 1 / 255)) if config.get("do_rescale", True) else 255
    stated["mean"] = tuple((value + offset) / white for value in mean)
    stated["deviation"] = tuple(value / white for value in deviation)
    return stated


def _hugging_face_geometry(config: Any, kind: str) -> PartialPreprocessing:
    size = config.get("size")
    if not size or not config.get("do_resize", True):
        return {}
    crop = _sides(config["crop_size"]) if config.get("crop_size") and config.get("do_center_crop", True) else None
    if isinstance(size, dict) and "height" not in size and "shortest_edge" not in size:
        return {}
    # In older files a bare number is the short side if the picture is then cropped, and otherwise both sides.
    by_short_side = (
        "shortest_edge" in size if isinstance(size, dict) else crop and not kind.startswith(("deit", "beit"))
    )
    scaled = _sides(size.get("shortest_edge", size) if isinstance(size, dict) else size)
    if kind.startswith("convnext") and scaled[0] >= _CONVNEXT_STRETCHES_FROM:
        return {"size": scaled, "resize": "stretch"}
    if kind.startswith(("convnext", "levit")) or config.get("crop_pct"):
        return {"size": crop or scaled, "resize": "crop", "crop_fraction": float(config.get("crop_pct") or _USUAL_CROP)}
    if crop:
        return {"size": crop, "resize": "crop" if by_short_side else "stretch", "crop_fraction": crop[0] / scaled[0]}
    # With no crop, a short side means a size of its own for each picture, and one plan serves one size.
    return {} if by_short_side else {"size": scaled, "resize": "stretch"}


def _sides(size: Any) -> tuple[int, int]:
    """Return (height, width) from one number, a pair, or a table of the two."""
    if isinstance(size, dict):
        size = size["height"], size["width"]
    height, width = size if isinstance(size, list | tuple) else (size, size)
    return int(height), int(width)


def _values(values: Any) -> tuple[float, ...]:
    return tuple(map(float, values if isinstance(values, list) else [values]))


@contextmanager
def _reading(origin: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ModelError(f"{origin} lacks {error}; correct or remove it") from error
    except (ArithmeticError, AttributeError, OSError, RecursionError, TypeError, ValueError) as error:
        raise ModelError(f"{origin} is unusable ({one_line(error)}); correct or remove it") from error
