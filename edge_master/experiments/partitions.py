"""The paper's fifth experiment, the cheapest split of each layer, and its comparison with uncoded partitioning."""

import logging
import math
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edge_master.coding.codes import make_code
from edge_master.coding.geometry import partition_layer
from edge_master.coding.types import Split
from edge_master.experiments.findings import Findings, Row, column
from edge_master.experiments.networks import MODELS, Layer, convolutions
from edge_master.planning.paper import best_split, ideal_slabs, paper_cost

log = logging.getLogger(__name__)

BLOCKS = (16, 32, 64)  # the paper's Q
MOST_SLABS = 32  # the paper states no such limit, but its table keeps to it
# Table IV's k_A: for each of its columns, one for each of BLOCKS.
PAPER = {
    "lenet5": ((16, 32, 32), (8, 16, 16)),
    "alexnet": ((16, 32, 32), (4, 8, 8), (2, 2, 4), (2, 2, 4), (2, 4, 4)),
    "vgg16": ((16, 32, 32), (16, 32, 32), (16, 16, 32), (4, 8, 8), (2, 4, 4)),
}
COMPARED_AGENTS = 16  # whose results make up the output, under every method of the comparison
LANDSCAPE_BLOCKS = 32


def run(quick: bool) -> Findings:
    """Calculate the whole table. That takes only a moment, so `quick` changes nothing."""
    rows: list[Row] = []
    compared: list[Row] = []
    for model in MODELS:
        for number, (layer, paper) in enumerate(zip(table_layers(model), PAPER[model], strict=True), 1):
            place = {"model": model, "layer": number}
            rows += [{**place, **_cell(layer, *pair)} for pair in zip(BLOCKS, paper, strict=True)]
            compared += [{**place, **method} for method in methods(layer, COMPARED_AGENTS)]
    log.info("%d of %d cells agree with the paper's table", sum(column(rows, "agrees")), len(rows))
    return Findings("calculated", rows, _plot(rows), {"uncoded": compared})


def table_layers(model: str) -> list[Layer]:
    """Return the layers that Table IV lists, which for VGG-16 are the first of each block."""
    return [layer for layer in convolutions(model) if "_" not in layer.name or layer.name.endswith("_1")]


def methods(layer: Layer, needed: int) -> Iterator[Row]:
    """Yield a row for each method: the values that one agent is sent, returns and stores, with overlap and padding."""
    depth = math.prod(layer.weight_shape[1:])

    def counted(method: str, parts: object, sent: int, returned: int, stored: int) -> Row:
        counts = {"values_sent": sent, "values_returned": returned, "values_stored": stored}
        return {"method": method, "split": str(parts), **counts}

    def cut(method: str, split: Split, slabs_each: int = 1, groups_each: int = 1) -> Row:
        shapes = partition_layer(layer.window, layer.input_shape, layer.filters, split, 2)
        sent, returned = slabs_each * math.prod(shapes.slab_shape), math.prod(shapes.block_shape)
        stored = groups_each * shapes.block_shape[1] * depth
        return counted(method, split, sent, slabs_each * groups_each * returned, stored)

    yield cut("one-node", Split(1, 1))
    yield cut("spatial", Split(needed, 1))
    yield cut("output-channel", Split(1, needed))
    _, channels, height, width = layer.input_shape
    each = -(-channels // needed)
    stored = layer.filters * each * math.prod(layer.window.kernel)
    yield counted("input-channel", needed, each * height * width, math.prod(layer.output_shape), stored)
    code = make_code("crme", needed, _cheapest(layer, 4 * needed))
    yield cut("fcdcc", code.split, code.slabs_each, code.groups_each)


def _feasible(blocks: int) -> list[Split]:
    """Return the splits into this many blocks that CRME allows, in which each side is 1 or even."""
    splits = (Split(slabs, blocks // slabs) for slabs in range(1, MOST_SLABS + 1) if blocks % slabs == 0)
    return [split for split in splits if all(side == 1 or side % 2 == 0 for side in split)]


def _cheapest(layer: Layer, blocks: int) -> Split:
    return best_split(layer.window, layer.input_shape, layer.filters, _feasible(blocks))


def _cost(layer: Layer, split: Split) -> float:
    return paper_cost(layer.window, layer.input_shape, layer.filters, split)


def _cell(layer: Layer, blocks: int, paper_slabs: int) -> Row:
    found, paper = _cheapest(layer, blocks), Split(paper_slabs, blocks // paper_slabs)
    ideal = ideal_slabs(layer.window, layer.input_shape, layer.filters, blocks)
    return {
        "q": blocks,
        "k_a": found.slabs,
        "k_b": found.groups,
        "paper_k_a": paper.slabs,
        "paper_k_b": paper.groups,
        "agrees": found == paper,
        "closed_form_k_a": ideal,
        "nearest_k_a": min((split.slabs for split in _feasible(blocks)), key=lambda slabs: abs(slabs - ideal)),
        "cost": _cost(layer, found),
        "paper_cost": _cost(layer, paper),
    }


def _plot(rows: Sequence[Row]) -> Figure:
    figure = Figure((13, 4.4), layout="constrained")
    *landscapes, cells = figure.subplots(1, 3)
    for number, (axes, layer) in enumerate(zip(landscapes, table_layers("alexnet"), strict=False), 1):
        (row,) = (
            row for row in rows if (row["model"], row["layer"], row["q"]) == ("alexnet", number, LANDSCAPE_BLOCKS)
        )
        _landscape(figure, axes, layer, row)
    ideal = column(rows, "closed_form_k_a")
    cells.plot([1, MOST_SLABS], [1, MOST_SLABS], ":", color="grey", label="closed form")
    cells.plot(ideal, column(rows, "k_a"), "o", color="C3", markersize=4, label="search")
    cells.plot(ideal, column(rows, "paper_k_a"), "s", color="black", fillstyle="none", markersize=8, label="the paper")
    _doubling_axes(cells, [2**power for power in range(9)])
    cells.set(title=f"All {len(rows)} cells of Table IV", xlabel="$k_A$ by the closed form", ylabel="$k_A$ chosen")
    cells.set_ylim(0.8, 1.4 * MOST_SLABS)
    cells.legend(loc="lower right")
    figure.suptitle("The paper's cost for one agent, in traffic and storage: calculated")
    return figure


def _landscape(figure: Figure, axes: Axes, layer: Layer, row: Row) -> None:
    sides = range(1, MOST_SLABS + 1)
    costs = np.log10([[_cost(layer, Split(slabs, groups)) for slabs in sides] for groups in sides])
    filled = axes.contourf(sides, sides, costs, levels=12, cmap="Blues", alpha=0.7)
    figure.colorbar(filled, ax=axes, label="log₁₀ of the cost")
    slabs, groups = zip(*_feasible(row["q"]), strict=True)
    axes.plot(slabs, groups, "o--", color="grey", clip_on=False, label=f"$k_A k_B$ = {row['q']}")
    axes.plot(row["k_a"], row["k_b"], "o", color="C3", clip_on=False, label="cheapest")
    paper = row["paper_k_a"], row["paper_k_b"]
    axes.plot(*paper, "s", color="black", fillstyle="none", markersize=11, clip_on=False, label="the paper")
    _doubling_axes(axes, slabs)
    axes.set(title=f"AlexNet {layer.name}", xlabel="$k_A$", ylabel="$k_B$")
    axes.legend(loc="upper right")


def _doubling_axes(axes: Axes, ticks: Sequence[int]) -> None:
    axes.loglog(base=2)
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_yticks(ticks, map(str, ticks))
