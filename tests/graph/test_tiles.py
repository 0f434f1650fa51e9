import itertools
import random

import numpy as np
import onnx
import pytest

from edge_agent.engine import open_session, session_options
from edge_master.graph.load import load_model
from edge_master.graph.regions import Region, tileable, walk_back
from edge_master.graph.subgraph import cut
from edge_master.graph.tiles import tile_graph
from tests.support.models import AWKWARD, Net, reference, relative_error
from tests.support.random_graphs import OPSETS, random_graph, yolo_like

BOUNDS = {"f32": 1e-5, "i16": 3e-3}


class Case:
    """A model, its feed, and plain ONNX Runtime's word on any of its values."""

    def __init__(self, proto, feed):
        self.proto, self.feed = proto, feed
        self.model = load_model(proto.SerializeToString())
        self.shapes = self.model.shapes({name: array.shape for name, array in feed.items()})

    def values(self, names):
        proto = onnx.ModelProto.FromString(self.proto.SerializeToString())
        inner = [name for name in names if name not in self.feed]
        proto.graph.ClearField("output")
        proto.graph.output.extend(onnx.ValueInfoProto(name=name) for name in inner)
        return self.feed | dict(zip(inner, reference(proto, self.feed), strict=True))

    def firsts(self, last):
        return [reach.first for reach in walk_back(self.model, self.shapes, last, np.array([[0, 1, 0, 1]]))]

    def sides(self, last):
        return self.model.map_shape(self.model.nodes[last].output[0], self.shapes)[2:]

    def tile(self, region, **options):
        """Of the whole model."""
        return tile_graph(self.model, self.shapes, 0, len(self.model.nodes) - 1, region, **options)

    def error(self, first, last, regions, wire="f32"):
        """Of the stitched tiles, which must cover the output. Tiles with equal bytes share a session."""
        tiles = [tile_graph(self.model, self.shapes, first, last, region, wire=wire) for region in regions]
        output = self.model.nodes[last].output[0]
        values = self.values([*(name for name, _ in tiles[0].inputs), output])
        stitched, sessions = np.full_like(values[output], np.nan), {}
        for tile in tiles:
            graph = tile.subgraph
            if graph.digest not in sessions:
                sessions[graph.digest] = open_session(graph.onnx, graph.blobs, session_options(1))
            arrays = [
                np.ascontiguousarray(region.of(values[name], self.model.row_axis(name))) for name, region in tile.inputs
            ]
            if wire == "i16":
                arrays = [part for array in arrays for part in narrow(array)]
            results = sessions[graph.digest].run(None, dict(zip(graph.inputs, arrays, strict=True)))
            result = results[0] * results[1][:, None, None] if wire == "i16" else results[0]
            place = tile.region.of(stitched, self.model.row_axis(output))
            assert result.shape == place.shape
            place[...] = result
        return relative_error(stitched, values[output])


def narrow(array):
    scales = np.abs(array).max(axis=(0, 2, 3)) / np.float32(32767)
    return np.rint(array / np.where(scales, scales, 1)[:, None, None]).astype(np.int16), scales


def grid(rows, columns):
    return [Region(*a, *b) for a in itertools.pairwise(rows) for b in itertools.pairwise(columns)]


def uneven_grid(choose, sides):
    """Cuts fall next to the borders and to each other far more often than by chance."""
    edges = []
    for size in sides:
        anywhere = choose.randrange(size)
        cuts = choose.sample([1, size - 1, anywhere, anywhere + 1, choose.randrange(size)], choose.randint(0, 3))
        edges.append(sorted({0, size, *cuts}))
    return grid(*edges)


def pixels(sides):
    return grid(*(range(size + 1) for size in sides))


def check_random_stretches(case, seed, wire, count):
    choose = random.Random(seed)
    ends = [last for last in range(len(case.model.nodes)) if case.firsts(last)]
    for last in [ends[-1], *choose.choices(ends, k=count - 1)]:
        firsts = case.firsts(last)
        first = choose.choice([firsts[-1], choose.choice(firsts)])
        regions = uneven_grid(choose, case.sides(last))
        assert case.error(first, last, regions, wire) <= BOUNDS[wire], (first, last, regions)


@pytest.mark.parametrize(("seed", "wire"), [(seed, "f32" if seed < 63 else "i16") for seed in range(81)])
def test_stitched_tiles_of_random_graphs_equal_the_whole(seed, wire):
    case = Case(*random_graph(seed))
    refused = {node.op_type for i, node in enumerate(case.model.nodes) if not tileable(case.model, i, case.shapes)}
    assert refused <= {"GlobalAveragePool"}
    check_random_stretches(case, seed, wire, 3)


@pytest.mark.parametrize("wire", BOUNDS)
def test_stitched_tiles_of_a_detector_equal_the_whole(wire):
    check_random_stretches(Case(*yolo_like()), 0, wire, 8)


# The values inside a function have no names by which to ask for the reference. float16 is tiled in its lowered form.
@pytest.mark.parametrize("name", [name for name in AWKWARD if name not in ("local_function", "float16")])
def test_whatever_is_tileable_in_an_awkward_model_is_exact(name):
    case = Case(*AWKWARD[name]())
    for last in range(len(case.model.nodes)):
        firsts = case.firsts(last)
        assert tileable(case.model, last, case.shapes) or not firsts
        if firsts:
            quarters = grid(*(sorted({0, size // 2, size}) for size in case.sides(last)))
            assert case.error(firsts[-1], last, quarters) <= BOUNDS["f32"]


@pytest.mark.parametrize("opset", [11, 19, 22])
@pytest.mark.parametrize("channels", [3, 16])
@pytest.mark.parametrize("pads", [[0, 0, 0, 0], [1, 1, 1, 1], [0, 2, 1, 0], [2, 2, 2, 2]])
@pytest.mark.parametrize("counted", [None, 0, 1])
def test_windows_that_overhang_the_padding(opset, channels, pads, counted):
    net = Net(opset=opset)
    x = net.input((1, channels, 8, 10))
    op_type = "MaxPool" if counted is None else "AveragePool"
    window = {"kernel_shape": [3, 3], "strides": [2, 2], "pads": pads, "ceil_mode": 1, "count_include_pad": counted}
    case = Case(*net.done(net.op(op_type, x, **window)))
    assert case.error(0, 0, pixels(case.sides(0))) <= BOUNDS["f32"]


@pytest.mark.parametrize("opset", [7, 17])
@pytest.mark.parametrize("reader", ["Identity", "Conv", "MaxPool", "AveragePool"])
@pytest.mark.parametrize("pads", [[0, 0, 4, 1, 0, 0, 1, 5], [0, 0, 1, 1, 0, 0, 1, 1]])
def test_tiles_inside_explicit_padding(opset, reader, pads):
    net = Net(opset=opset)
    x = net.input((1, 2, 4, 3))
    x = net.op("Pad", x, pads=pads) if opset < 11 else net.op("Pad", x, pads)
    x = net.conv(x, 2, 2) if reader == "Conv" else net.op(reader, x, kernel_shape=[3, 3] if "Pool" in reader else None)
    case = Case(*net.done(x))
    for first in (0, 1):
        assert case.error(first, 1, pixels(case.sides(1))) <= BOUNDS["f32"]


@pytest.mark.parametrize("shape", [(2, 4, 1, 1), (1, 4, 1, 1), (2, 1, 5, 6), (2, 4, 5, 1), (1, 1, 1, 6)])
@pytest.mark.parametrize("wire", BOUNDS)
def test_inputs_are_broadcast_as_in_the_whole(shape, wire):
    net = Net()
    gated = net.op("Mul", net.op("Sigmoid", net.input(shape, "gate")), net.input((2, 4, 5, 6)))
    case = Case(*net.done(net.conv(gated, 4, 4, pads=[1] * 4)))
    assert case.error(0, 2, grid([0, 1, 4, 5], [0, 3, 6]), wire) <= BOUNDS[wire]


@pytest.mark.parametrize("opset", OPSETS)
def test_a_value_is_cropped_differently_for_each_reader(opset):
    net = Net(opset=opset)
    x = net.input((2, 16, 8, 7))
    branches = [net.conv(x, 16, 16, (side, side), pads=[side // 2] * 4) for side in (3, 5)]
    case = Case(*net.done(net.op("Sum", x, *branches)))
    assert case.error(0, 2, grid([0, 3, 5, 8], [0, 3, 7])) <= BOUNDS["f32"]


def residual_blocks(side=40):
    net = Net()
    x = net.input((1, 16, side, side))
    net.random = np.random.default_rng(1)  # the same weights at any size
    branch = net.conv(net.op("Relu", net.conv(x, 16, 32, strides=[2, 2], pads=[1] * 4)), 32, 32, pads=[1] * 4)
    x = net.op("Relu", net.op("Add", branch, net.conv(x, 16, 32, (1, 1), strides=[2, 2])))
    return Case(*net.done(net.op("Add", net.conv(x, 32, 32, pads=[1] * 4), x)))


@pytest.mark.parametrize("wire", BOUNDS)
def test_tiles_that_meet_the_same_borders_have_the_same_bytes(wire):
    def digests(case, *regions):
        return {case.tile(region, wire=wire).subgraph.digest for region in regions}

    small, large = residual_blocks(), residual_blocks(64)
    inner = digests(small, (4, 5, 4, 5), (5, 12, 8, 11), (9, 16, 4, 16)) | digests(large, (20, 27, 4, 9))
    top = digests(small, (0, 3, 4, 5), (0, 9, 8, 16))
    assert (len(inner), len(top)) == (1, 1)
    assert inner != top


def test_tiles_name_the_weights_as_the_whole_does():
    case = residual_blocks()
    hashes = cut(case.model, range(len(case.model.nodes))).blobs.keys()
    assert len(hashes) == 4
    for region, wire in itertools.product([(0, 3, 0, 20), (7, 9, 7, 9)], BOUNDS):
        assert case.tile(region, wire=wire).subgraph.blobs.keys() == hashes


def test_a_tile_is_plain_onnx_and_each_layer_makes_only_what_is_needed():
    case = residual_blocks()
    tile = case.tile((0, 3, 8, 10))
    assert tile.inputs == (("x", Region(0, 10, 11, 24)),)
    proto = onnx.ModelProto.FromString(tile.subgraph.onnx)
    assert {node.domain for node in proto.graph.node} == {""}
    proto.graph.ClearField("output")
    proto.graph.output.extend(onnx.ValueInfoProto(name=n.output[0]) for n in proto.graph.node if n.op_type == "Conv")
    session = open_session(proto.SerializeToString(), tile.subgraph.blobs, session_options(1))
    made = session.run(None, {"x": np.zeros((1, 16, 10, 13), np.float32)})
    assert [array.shape[2:] for array in made] == [(5, 6), (4, 4), (4, 4), (3, 2)]


@pytest.mark.parametrize("region", [(0, 0, 0, 5), (-1, 3, 0, 5), (0, 21, 0, 5), (0, 3, 5, 4)])
def test_a_region_outside_the_output_is_refused(region):
    with pytest.raises(ValueError, match="not a tile of 20×20"):
        residual_blocks().tile(region)


@pytest.mark.parametrize(("first", "last"), [(0, 6), (3, 2), (-1, 1)])
def test_nodes_that_are_no_stretch_are_refused(first, last):
    case = residual_blocks()
    with pytest.raises(ValueError, match="not a stretch"):
        tile_graph(case.model, case.shapes, first, last, (0, 1, 0, 1))
