"""The paper's cost model for choosing a split. It prices values moved and values stored, and does not model time."""

import math
from collections.abc import Iterable

from edge_master.coding.geometry import output_shape, resolved_pads
from edge_master.coding.types import Shape, Split, Window

# The paper's prices for one value: λ_comm and λ_store.
TRAFFIC_PRICE = 0.09
STORAGE_PRICE = 0.023


def paper_cost(window: Window, input_shape: Shape, filters: int, split: Split) -> float:
    """Return one agent's cost U. Arithmetic is left out, as it is equal for all splits that need as many agents."""
    batch, channels, height, width = input_shape
    top, left, bottom, right = resolved_pads(window, input_shape)
    upload = 4 * batch * channels * (top + height + bottom) * (left + width + right) / split.slabs
    download = 4 * math.prod(output_shape(window, input_shape, filters)) / (split.slabs * split.groups)
    stored = 2 * filters * (channels // window.groups) * math.prod(window.kernel) / split.groups
    return TRAFFIC_PRICE * (upload + download) + STORAGE_PRICE * stored


def ideal_slabs(window: Window, input_shape: Shape, filters: int, blocks: int) -> float:
    """Return the paper's closed form: the real-valued k_A of least cost with k_A·k_B = `blocks`."""
    batch, _, height, width = input_shape
    top, left, bottom, right = resolved_pads(window, input_shape)
    traffic = 2 * TRAFFIC_PRICE * batch * (top + height + bottom) * (left + width + right)
    storage = STORAGE_PRICE * filters * math.prod(window.kernel) / window.groups
    return math.sqrt(blocks * traffic / storage)


def best_split(window: Window, input_shape: Shape, filters: int, candidates: Iterable[Split]) -> Split:
    """Return the cheapest of the candidates, and the first of them if several tie."""
    return min(candidates, key=lambda split: paper_cost(window, input_shape, filters, split))
