"""The paper's cost model against its Table IV."""

import pytest

from edge_master.coding.types import Split, Window
from edge_master.planning.paper import best_split, paper_cost

# Channels, input size, filters, kernel, stride and padding; then the table's k_A at Q = 16, 32 and 64.
TABLE = {
    "lenet5/1": ((1, 32, 6, 5, 1, 0), (16, 32, 32)),
    "lenet5/2": ((6, 14, 16, 5, 1, 0), (8, 16, 16)),
    "alexnet/1": ((3, 227, 96, 11, 4, 0), (16, 32, 32)),
    "alexnet/2": ((96, 27, 256, 5, 1, 2), (4, 8, 8)),
    "alexnet/3": ((256, 13, 384, 3, 1, 1), (2, 2, 4)),
    "alexnet/4": ((384, 13, 384, 3, 1, 1), (2, 2, 4)),
    "alexnet/5": ((384, 13, 256, 3, 1, 1), (2, 4, 4)),
    "vgg/1": ((3, 224, 64, 3, 1, 1), (16, 32, 32)),
    "vgg/2": ((64, 112, 128, 3, 1, 1), (16, 32, 32)),
    "vgg/3": ((128, 56, 256, 3, 1, 1), (16, 16, 32)),
    "vgg/4": ((256, 28, 512, 3, 1, 1), (4, 8, 8)),
    "vgg/5": ((512, 14, 512, 3, 1, 1), (2, 4, 4)),
}


def agreeing_cells(most_slabs):
    for name, ((channels, size, filters, kernel, stride, pad), row) in TABLE.items():
        window = Window((kernel, kernel), (stride, stride), pads=(pad,) * 4)
        for blocks, slabs in zip((16, 32, 64), row, strict=True):
            candidates = [Split(k, blocks // k) for k in (1, 2, 4, 8, 16, 32, 64) if k <= min(blocks, most_slabs)]
            if best_split(window, (1, channels, size, size), filters, candidates) == (slabs, blocks // slabs):
                yield name


def test_the_formula_gives_23_of_the_tables_36_cells():
    assert len(list(agreeing_cells(64))) == 23


def test_with_at_most_32_slabs_it_gives_27_and_all_of_vgg():
    cells = list(agreeing_cells(32))
    assert len(cells) == 27
    assert sum(name.startswith("vgg") for name in cells) == 15


def test_the_cost_of_one_layer():
    cost = paper_cost(Window((3, 3), pads=(1, 1, 1, 1)), (1, 8, 10, 10), 16, Split(4, 2))
    assert cost == pytest.approx(0.09 * (4 * 8 * 12 * 12 / 4 + 4 * 16 * 10 * 10 / 8) + 0.023 * 2 * 16 * 8 * 9 / 2)
