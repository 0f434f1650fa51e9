"""The graph index on a small graph whose nodes are out of order."""

import pytest
from onnx import helper

from edge_master.errors import ModelError
from edge_master.graph.index import GraphIndex

NODES = [
    helper.make_node("Add", ["left", "right"], ["sum"]),
    helper.make_node("Conv", ["x", "w", ""], ["features"]),
    helper.make_node("Split", ["features"], ["left", "right"]),
    helper.make_node("Mul", ["sum", "sum"], ["y"]),
    helper.make_node("Dropout", ["left"], ["unused", ""]),
]
INDEX = GraphIndex(NODES, ["y", "features"])


def test_readers_and_producers():
    assert [list(INDEX.readers(name)) for name in ("left", "sum", "y", "")] == [[0, 4], [3], [], []]
    assert [INDEX.only_reader(name) for name in ("right", "left", "features", "y")] == [0, None, None, None]
    assert [INDEX.last_use(name) for name in ("left", "features", "unused")] == [4, 5, -1]
    assert [INDEX.is_used(name) for name in ("w", "y", "unused")] == [True, True, False]
    assert [INDEX.predecessors(position) for position in (0, 1)] == [[2], []]


def test_the_boundary_of_some_nodes():
    assert INDEX.boundary([1, 2]) == (["x", "w"], ["features", "left", "right"])
    assert INDEX.boundary([2, 0, 4]) == (["features"], ["sum"])


def test_the_topological_order_drops_what_no_output_needs():
    assert INDEX.topological_order() == [1, 2, 0, 3]


def test_a_cycle_is_refused():
    with pytest.raises(ModelError, match="cycle"):
        GraphIndex([*NODES, helper.make_node("Relu", ["y"], ["x"])], ["y"]).topological_order()
