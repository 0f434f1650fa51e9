"""Why a node of a model can go to no agent, in words for users."""

from collections.abc import Mapping
from dataclasses import dataclass

from edge_master.coding.types import Shape
from edge_master.graph.exactness import least_rows
from edge_master.graph.linear import Linear, linear_layer
from edge_master.graph.model import Model
from edge_master.graph.row_windows import row_window

FLOAT_ISLAND = (
    "it runs in float32 among quantised layers, where a part of it would round differently from the whole "
    "(on x86, quantise every convolution, with uint8 activations)"
)
NO_ROWS = "this plan cannot split it"


@dataclass(frozen=True)
class Obstacles:
    """`shapes` is None under a plan that only codes. `threads` is as in graph/exactness.py."""

    model: Model
    shapes: Mapping[str, Shape] | None = None
    threads: int | None = None

    def of(self, index: int) -> str | None:
        """Return the reason why the node stays on the gateway whatever the cluster's speed, or None."""
        model, shapes, node = self.model, self.shapes, self.model.nodes[index]
        window = None if shapes is None else row_window(model, index, shapes)
        if shapes is not None and window and least_rows(model, index, shapes, window, self.threads):
            return None
        if model.lowered:
            return FLOAT_ISLAND if node.op_type in ("Conv", "FusedConv") else NO_ROWS
        layer = linear_layer(model, index)
        return None if isinstance(layer, Linear) else str(layer or NO_ROWS)

    def of_step(self, nodes: range, otherwise: str) -> str:
        """Return the reason for a local step. `otherwise` is that for a layer which agents could have taken."""
        layers = (index for index in nodes if linear_layer(self.model, index) is not None)
        reasons = (
            f"{self.model.nodes[index].op_type} stays here: {reason}" if (reason := self.of(index)) else otherwise
            for index in layers
        )
        return "; ".join(dict.fromkeys(reasons)) or "no convolution or dense layer"
