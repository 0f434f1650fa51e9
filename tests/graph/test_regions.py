import numpy as np
import pytest

from edge_master.graph.load import load_model
from edge_master.graph.regions import Region, tileable, walk_back
from tests.support.models import AWKWARD, Net, plain_session
from tests.support.random_graphs import random_graph, yolo_like


def loaded(proto, feed):
    model = load_model(proto.SerializeToString())
    return model, model.shapes({name: array.shape for name, array in feed.items()})


def tileable_operators(proto, feed):
    model, shapes = loaded(proto, feed)
    return [node.op_type for index, node in enumerate(model.nodes) if tileable(model, index, shapes)]


def firsts(model, shapes, last):
    return [reach.first for reach in walk_back(model, shapes, last, np.array([[0, 1, 0, 1]]))]


def test_regions_grow_through_a_residual_block_and_stop_at_the_borders():
    net = Net()
    x = net.input((1, 2, 10, 10))
    a = net.conv(x, 2, 2, pads=[1] * 4)
    b = net.conv(a, 2, 2, pads=[1] * 4)
    tiles = [[4, 6, 4, 6], [0, 2, 9, 10]]
    once, twice = [[3, 7, 3, 7], [0, 3, 8, 10]], [[2, 8, 2, 8], [0, 4, 7, 10]]
    reaches = list(walk_back(*loaded(*net.done(net.op("Add", b, x))), 2, np.array(tiles)))
    assert [(r.first, r.made.tolist(), {k: v.tolist() for k, v in r.inputs.items()}) for r in reaches] == [
        (2, tiles, {b: tiles, x: tiles}),
        (1, tiles, {a: once, x: tiles}),
        (0, once, {x: twice}),
    ]


@pytest.mark.parametrize(
    "build",
    [
        lambda net, x: net.conv(x, 1, 1, (3, 5), strides=[2, 3], pads=[2, 0, 1, 3]),
        lambda net, x: net.conv(x, 1, 1, (4, 2), strides=[2, 1], auto_pad="SAME_LOWER"),
        lambda net, x: net.conv(x, 1, 1, dilations=[2, 3]),
        lambda net, x: net.conv(x, 1, 1, (1, 1), strides=[2, 2], auto_pad="SAME_UPPER"),
        lambda net, x: net.op("AveragePool", x, kernel_shape=[3, 2], strides=[2, 2], ceil_mode=1),
        lambda net, x: net.op("Resize", x, "", np.float32([1, 1, 2, 3])),
    ],
)
def test_a_region_is_the_bounding_box_of_the_pixels_that_matter(build):
    net = Net()
    proto, feed = net.done(net.conv(build(net, net.input((1, 1, 12, 11))), 1, 1, pads=[1] * 4))
    model, shapes = loaded(proto, feed)
    session, poisoned = plain_session(proto), []
    for pixel in np.eye(12 * 11, dtype=bool):
        poisoned.append(
            np.isnan(session.run(None, {"x": np.where(pixel, np.float32(np.nan), 1).reshape(1, 1, 12, 11)}))
        )
    matters = np.reshape(poisoned, (12, 11, *shapes[model.outputs[0].name][2:]))
    places = list(np.ndindex(matters.shape[2:]))
    *_, reach = walk_back(model, shapes, 1, np.array([[row, row + 1, column, column + 1] for row, column in places]))
    for (row, column), region in zip(places, reach.inputs["x"], strict=True):
        rows, columns = np.nonzero(matters[:, :, row, column])
        assert Region(*region) == (rows.min(), rows.max() + 1, columns.min(), columns.max() + 1)


@pytest.mark.parametrize("seed", range(6))
def test_tiles_walk_together_as_they_do_alone(seed):
    model, shapes = loaded(*random_graph(seed))
    last = len(model.nodes) - 1
    height, width = shapes[model.outputs[0].name][2:]
    tiles = np.array([[0, 1, 0, width], [height // 2, height, width // 2, width], [0, height, width - 1, width]])
    for i, tile in enumerate(tiles):
        walks = (walk_back(model, shapes, last, given) for given in (tiles, tile[None]))
        for together, alone in zip(*walks, strict=True):
            assert together.made[i].tolist() == alone.made[0].tolist()
            assert {name: tuple(regions[i]) for name, regions in together.inputs.items()} == {
                name: tuple(regions[0]) for name, regions in alone.inputs.items()
            }


def test_a_walk_stops_at_a_value_that_is_needed_elsewhere():
    net = Net()
    returned = net.op("Relu", net.op("Neg", net.input((1, 2, 4, 4))))
    skipping = net.op("Abs", returned)
    total = net.op("Add", net.op("Tanh", net.op("Sigmoid", skipping)), skipping)
    model, shapes = loaded(*net.done(returned, total))
    assert [firsts(model, shapes, last) for last in (1, 4, 5)] == [[1, 0], [4, 3], [5, 4, 3, 2]]


def test_a_stretch_cannot_end_with_two_outputs():
    net = Net()
    halves = net.op("Split", net.input((1, 4, 4, 4)), outputs=2, axis=1)
    model, shapes = loaded(*net.done(net.op("Add", *halves)))
    assert [firsts(model, shapes, last) for last in (0, 1)] == [[], [1, 0]]


def test_each_input_size_has_its_own_borders():
    model = load_model(AWKWARD["dynamic_axes"]()[0].SerializeToString())
    for side, wanted in [(8, [0, 7, 0, 7]), (9, [0, 6, 0, 6]), (8, [0, 7, 0, 7])]:
        *_, reach = walk_back(model, model.shapes({"x": (1, 3, side, side)}), 2, np.array([[0, 1, 0, 1]]))
        assert reach.inputs["x"].tolist() == [wanted]


def test_a_detector_is_tileable_up_to_its_heads():
    model, shapes = loaded(*yolo_like())
    heads = next(index for index, node in enumerate(model.nodes) if node.op_type == "Reshape")
    assert [index for index in range(len(model.nodes)) if tileable(model, index, shapes)] == list(range(heads))


DOUBLE = np.float32([1, 1, 2, 2])
REFUSED = {
    "across_pixels": lambda net, x: net.op("Softmax", x),
    "step": lambda net, x: net.op("Floor", x),
    "other_domain": lambda net, x: net.op("Gelu", x, domain="com.microsoft"),
    "constant_per_pixel": lambda net, x: net.op("Add", x, net.normal(4, 4)),
    "constant_per_column": lambda net, x: net.op("PRelu", x, net.normal(4)),
    "input_of_lower_rank": lambda net, x: net.op("Mul", x, net.input((4,), "gain")),
    "concat_of_rows": lambda net, x: net.op("Concat", x, x, axis=2),
    "concat_with_a_constant": lambda net, x: net.op("Concat", x, net.normal(1, 1, 4, 4), axis=1),
    "split_of_columns": lambda net, x: net.op("Split", x, outputs=2, axis=-1)[0],
    "slice_of_rows": lambda net, x: net.op("Slice", x, [0, 1], [2, 3], [1, 2]),
    "mirror": lambda net, x: net.op("Slice", x, [-1], [-9], [3], [-1]),
    "pool_with_indices": lambda net, x: net.op("MaxPool", x, kernel_shape=[2, 2], outputs=2)[1],
    "dropout_mask": lambda net, x: net.op("Dropout", x, outputs=2)[1],
    "training_dropout": lambda net, x: net.op("Dropout", x, np.float32(0.5), True),
    "run_time_filters": lambda net, x: net.op("Conv", x, net.input((4, 4, 1, 1), "filters")),
    "window_inside_padding": lambda net, x: net.conv(x, 4, 4, (1, 1), pads=[0, 0, 1, 0]),
    "linear_resize": lambda net, x: net.op("Resize", x, "", DOUBLE, mode="linear"),
    "shifted_resize": lambda net, x: net.op("Resize", x, "", DOUBLE, nearest_mode="floor"),
    "corner_resize": lambda net, x: net.op("Resize", x, "", DOUBLE, coordinate_transformation_mode="align_corners"),
    "nearly_whole_resize": lambda net, x: net.op("Resize", x, "", np.float32([1, 1, 2.2, 2])),
    "fractional_resize": lambda net, x: net.op("Resize", x, "", "", [1, 4, 6, 8]),
    "reflecting_pad": lambda net, x: net.op("Pad", x, [0, 0, 1, 1] * 2, mode="reflect"),
    "pad_with_ones": lambda net, x: net.op("Pad", x, [0, 0, 1, 1] * 2, np.float32(1)),
    "pad_of_channels": lambda net, x: net.op("Pad", x, [0, 1, 0, 0] * 2),
    "cropping_pad": lambda net, x: net.op("Pad", x, [0, 0, -1, 0] * 2),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_a_tile_would_get_wrong_is_refused(name):
    net = Net()
    assert tileable_operators(*net.done(REFUSED[name](net, net.input((1, 4, 4, 4))))) == []


@pytest.mark.parametrize("window", [{"strides": [3, 3], "ceil_mode": 1}, {"dilations": [2, 2]}])
def test_nothing_is_tiled_after_a_pool_whose_size_may_be_inferred_wrongly(window):
    net = Net()
    pooled = net.op(
        "MaxPool", net.op("Relu", net.input((1, 2, 9, 9))), kernel_shape=[2, 2], auto_pad="SAME_UPPER", **window
    )
    assert tileable_operators(*net.done(net.conv(pooled, 2, 2, pads=[1] * 4))) == ["Relu"]


@pytest.mark.parametrize(("name", "wanted"), [("quantised", ["Conv"]), ("dynamically_quantised", [])])
def test_quantised_parts_are_refused_until_the_model_is_lowered(name, wanted):
    assert tileable_operators(*AWKWARD[name]()) == wanted
