"""The codec as the paper has it: with no conditioning guard, and in float64 if the filters are."""

import math
from collections.abc import Sequence

import numpy as np

from edge_master.coding.codec import LayerCodec
from edge_master.coding.codes import Code
from edge_master.coding.decoding import unit_rows
from edge_master.coding.types import Array, Shape, Window
from edge_master.coding.wire import check_result


class PaperCodec(LayerCodec):
    """Decodes any `needed` results, however much that magnifies their rounding.

    The layer has no bias and is cut along its height. Inputs, shares and results all have the dtype of `weight`,
    float32 or float64, and travel unquantised.
    """

    def __init__(self, weight: Array, window: Window, code: Code) -> None:
        super().__init__(weight, None, window, code, axis=2, wire="f32")
        self.dtype = weight.dtype

    def missing_blocks(self, held: frozenset[int], blocks: frozenset[int]) -> tuple[int, ...]:
        """Apply the paper's rule: any `needed` shares will do, whatever their noise gain, and fewer are of no use."""
        if len(held) >= self.code.needed:
            return ()
        return tuple(block for block in range(math.prod(self.code.split)) if block not in blocks)

    def decoder(self, held: frozenset[int], blocks: frozenset[int]) -> Array:
        """Return the plain inverse in float64, or the least-squares one if there are pieces to spare."""
        rows, norms = unit_rows(self.code, held, blocks)
        # LAPACK makes A·inverse accurate, and decoding needs inverse·A, which can be worse by the condition number.
        inverse = np.linalg.inv(rows.T).T if len(rows) == rows.shape[1] else np.linalg.pinv(rows, rcond=0)
        weights: Array = inverse / norms
        return weights

    def check_arrays(self, arrays: Sequence[Array], shape: Shape) -> None:
        check_result(arrays, [(self.dtype, shape)])
