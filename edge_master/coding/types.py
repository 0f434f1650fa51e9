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


class Remainder(NamedTuple):
    """The end of a layer's output that is left out of the code, for the gateway to compute while the agents work.

    It is at most this many of the last `rows` along the axis that is cut, or else this many of the last `filters`. It
    is less where the rest does not divide evenly. Filters can be left out only where the input is not cut.
    """

    rows: int = 0
    filters: int = 0


NO_REMAINDER = Remainder()


@dataclass(frozen=True)
class Window:
    """How a 2-D convolution slides, in the terms of ONNX's Conv."""

    kernel: tuple[int, int] = (1, 1)
    strides: tuple[int, int] = (1, 1)
    dilations: tuple[int, int] = (1, 1)
    pads: tuple[int, int, int, int] = (0, 0, 0, 0)  # top, left, bottom, right
    auto_pad: Literal["NOTSET", "SAME_UPPER", "SAME_LOWER"] = "NOTSET"  # VALID is NOTSET with no pads
    groups: int = 1
