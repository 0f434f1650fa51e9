"""Turn pieces of results into blocks of a layer's output."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_master.coding.arithmetic import ScaledTensor, chunks, mixtures
from edge_master.coding.types import Array


@dataclass(frozen=True, eq=False)
class OutputBlock:
    """The view of the output that one block fills, cropped to the output's edges, and the bias of its channels."""

    view: Array
    bias: Array | None
    rectify: bool = False  # apply ReLU, while the values are still in the cache


def place(block: ScaledTensor, target: OutputBlock) -> None:
    """Write a true block into the output."""
    batch, channels, height, width = target.view.shape
    for chunk in chunks(channels, batch * height * width):
        values = block.values[:, chunk, :height, :width]
        if block.scales is not None:
            values = values.astype(np.float32)
            values *= block.scales[chunk, None, None]
        _store(values, target, chunk)


def unmix(weights: Array, pieces: Sequence[ScaledTensor], targets: Sequence[OutputBlock]) -> None:
    """Fill each target with a sum of the pieces. `weights` is (target, piece) or (channel, target, piece)."""
    for chunk, blocks in mixtures(weights, pieces):
        for block, target in zip(blocks, targets, strict=True):
            _store(block, target, chunk)


def _store(values: Array, target: OutputBlock, chunk: slice) -> None:
    """Crop and bias the channels `chunk` of a block, which `values` holds."""
    out = target.view[:, chunk]
    _, count, height, width = out.shape
    values = values[:, :count, :height, :width]
    if target.bias is None:
        out[...] = values
    else:
        np.add(values, target.bias[chunk, None, None], out=out)
    if target.rectify:
        np.clip(out, 0, np.inf, out=out)  # three times as quick as np.maximum
