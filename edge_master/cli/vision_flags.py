"""The flags that say how pictures are prepared and how outputs are read. Like flags.py, it imports nothing heavy."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from edge_master.errors import OptionError

if TYPE_CHECKING:
    from edge_master.vision.overrides import Overrides
    from edge_master.vision.preprocessing import PartialPreprocessing


@dataclass(frozen=True)
class VisionFlags:
    input_size: Annotated[
        str | None, Option(metavar="WxH", help="The size that pictures are given, where the model takes any.")
    ] = None
    resize: Annotated[
        str | None,
        Option(
            metavar="crop[=FRACTION]|letterbox|stretch|corner", help="How a picture is fitted to the model's input."
        ),
    ] = None
    mean: Annotated[
        str | None,
        Option(metavar="R,G,B", help="The model gets (pixel / 255 - mean) / deviation. One value, or three."),
    ] = None
    deviation: Annotated[
        str | None, Option(metavar="R,G,B", help="Fractions will do: --mean 0 --deviation 1/255 gives 0 to 255.")
    ] = None
    channel_order: Annotated[str | None, Option(metavar="rgb|bgr", help="The order that the model expects.")] = None
    layout: Annotated[
        str | None, Option(metavar="nchw|nhwc", help="The input's axes, where its shape does not tell.")
    ] = None
    labels: Annotated[Path | None, Option(metavar="FILE", help="Class names: one on each line, or JSON.")] = None
    head: Annotated[
        str | None,
        Option(
            metavar="KIND",
            help="The kind of output, where the model does not show it: segment, pose, obb, "
            "detr, rtdetr, rfdetr, yolov5, yolov8, end2end, yolox, xyxy, xywh, softmax, sigmoid, probabilities or raw.",
        ),
    ] = None
    min_score: Annotated[
        float | None,
        Option(metavar="SCORE", help="Drop boxes that score less. By default 0.25, and more for DETR models."),
    ] = None
    max_overlap: Annotated[
        float | None,
        Option(metavar="IOU", help="Drop a box that overlaps a better one of its class by more. By default 0.45."),
    ] = None

    def overrides(self) -> "Overrides":
        """Parse the flags, and read the file of labels. Raises OptionError."""
        from edge_master.vision.labels import read_labels
        from edge_master.vision.overrides import Overrides
        from edge_master.vision.tasks import HEADS

        return Overrides(
            preprocessing=self._preprocessing(),
            layout=_choice("--layout", self.layout, ("nchw", "nhwc")),
            labels=None if self.labels is None else read_labels(self.labels),
            head=_choice("--head", self.head, HEADS),
            min_score=_fraction("--min-score", self.min_score),
            max_overlap=_fraction("--max-overlap", self.max_overlap),
        )

    def _preprocessing(self) -> "PartialPreprocessing":
        from edge_master.vision.preprocessing import CHANNEL_ORDERS, RESIZES

        stated: PartialPreprocessing = {}
        if self.input_size is not None:
            if not (match := re.fullmatch(r"([1-9][0-9]{0,4})(?:[xX×]([1-9][0-9]{0,4}))?", self.input_size)):
                raise OptionError(f"--input-size takes a size such as 640 or 640x384, not {self.input_size!r}")
            stated["size"] = (int(match[2] or match[1]), int(match[1]))
        if self.resize is not None:
            kind, equals, fraction = self.resize.partition("=")
            stated["resize"] = _choice("--resize", kind, RESIZES) or kind
            stated["crop_fraction"] = _numbers("--resize", fraction, (1,))[0] if equals else 1.0
        if self.mean is not None:
            stated["mean"] = _numbers("--mean", self.mean, (1, 3))
            if max(stated["mean"]) > 1:
                raise OptionError(f"--mean is on a scale of 0 to 1; write {max(stated['mean']):g}/255, and so on")
        if self.deviation is not None:
            stated["deviation"] = _numbers("--deviation", self.deviation, (1, 3))
        if order := _choice("--channel-order", self.channel_order, CHANNEL_ORDERS):
            stated["channel_order"] = order
        return stated


def _choice(flag: str, given: str | None, allowed: tuple[str, ...]) -> str | None:
    if given is not None and given.lower() not in allowed:
        raise OptionError(f"{flag} takes one of {', '.join(allowed)}, not {given!r}")
    return given and given.lower()


def _fraction(flag: str, given: float | None) -> float | None:
    if given is not None and not 0 <= given <= 1:
        raise OptionError(f"{flag} takes a number from 0 to 1, not {given:g}")
    return given


def _numbers(flag: str, text: str, counts: tuple[int, ...]) -> tuple[float, ...]:
    parts = [part.partition("/") for part in text.split(",")]
    if len(parts) in counts:
        with suppress(ValueError, ZeroDivisionError):
            return tuple(float(above) / float(below if slash else 1) for above, slash, below in parts)
    several = ", or three with commas between" if 3 in counts else ""
    raise OptionError(f"{flag} takes a number such as 0.875 or 224/256{several}, not {text!r}")
