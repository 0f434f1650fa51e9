"""What a model and its frames need of the gateway's memory."""

from collections.abc import Mapping
from contextlib import AbstractContextManager

from edge_master import memory
from edge_master.coding.types import Shape
from edge_master.errors import InputError, ModelError
from edge_master.graph.activations import activation_bytes
from edge_master.graph.model import Model

# Coded and tiled steps hold a layer's shares and results beside its input and output.
RELAY_FACTOR = 2


def frame_bytes(model: Model, sizes: Mapping[str, Shape]) -> int:
    """Return what a frame with these inputs takes beside them, or 0 if the model cannot take it at all."""
    try:
        return activation_bytes(model, model.shapes(sizes))
    except InputError:
        return 0


def model_bytes(model: Model) -> int:
    """Return what the weights take, with one frame if the model fixes its size."""
    return model.weight_bytes + (frame_bytes(model, model.nominal_shapes()) if model.has_fixed_size else 0)


def check_model_fits(model: Model) -> None:
    if message := memory.budget.shortage(model_bytes(model), model.name, "use a smaller model"):
        raise ModelError(message)


def frame_memory(need: int, sizes: Mapping[str, Shape], *, share: float = 1.0) -> AbstractContextManager[bool]:
    """Reserve a frame's memory, or raise TooLarge. It yields whether coded and tiled steps have room too."""
    what = f"a frame of {', '.join('×'.join(map(str, shape)) for shape in sizes.values())}"
    return memory.budget.reserve(need, what, "send a smaller frame", wish=RELAY_FACTOR * need, share=share)
