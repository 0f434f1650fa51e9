"""The value types that coding, graph and planning have in common."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Wire: TypeAlias = Literal["f32", "i16"]
Axis: TypeAlias = Literal[2, 3]  # height or width of a (batch, channels, height, width) tensor


class Split(NamedTuple):
    """The paper's (k_A, k_B): the number of slabs of the input, and of groups of the filters."""

    slabs: int
    groups: int

    def __str__(self) -> str:
        return f"{self.slabs}x{self.groups}"


@dataclass(frozen=True)
class Window:
    """How a 2-D convolution slides, in the terms of ONNX's Conv."""

    kernel: tuple[int, int] = (1, 1)
    strides: tuple[int, int] = (1, 1)
    dilations: tuple[int, int] = (1, 1)
    pads: tuple[int, int, int, int] = (0, 0, 0, 0)  # top, left, bottom, right
    auto_pad: Literal["NOTSET", "SAME_UPPER", "SAME_LOWER"] = "NOTSET"  # VALID is NOTSET with no pads
    groups: int = 1
