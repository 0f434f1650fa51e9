"""A model that takes pixels and drops candidates gives the very answers of the plain one."""

import numpy as np
import pytest
from PIL import Image

from edge_master.errors import InputError
from edge_master.graph.subgraph import cut
from edge_master.vision import resizing
from edge_master.vision.forms import LEAN, PLAIN, ModelForm
from tests.support.bands import opened
from tests.support.detectors import exported, giving, head_output, processor, yolov8, yolox, yolox_output
from tests.support.models import AWKWARD, Net, reference

PICTURE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (45, 70, 3), np.uint8))


def run(reader, form, frame):
    model = reader.in_form(form)
    graph = cut(model, range(len(model.nodes)), sized=True)
    return dict(zip(graph.outputs, opened(graph)(list(frame.feed.values())), strict=True))


@pytest.mark.parametrize("flags", [{}, {"mean": "0.5", "deviation": "0.25"}, {"channel_order": "bgr"}], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 3, 20, 24), (1, 20, 24, 3), (1, 1, 20, 24)], ids=str)
def test_the_graph_normalises_to_the_same_bits(shape, dtype, flags):
    net = Net()
    proto, _ = net.done(net.op("Identity", net.input(shape, dtype=dtype)))
    reader = processor(proto, **flags)
    pixels, tensors = reader.fit(PICTURE), reader.prepare(PICTURE)
    assert reader.possible(LEAN) == ModelForm(pixels=True, filtered=False) and pixels.feed["x"].dtype == np.uint8
    (got,) = run(reader, reader.possible(LEAN), pixels).values()
    assert got.dtype == dtype and np.array_equal(got, tensors.feed["x"])
    assert np.array_equal(reader.as_pixels(tensors).feed["x"], pixels.feed["x"])
    tensors.feed["x"].flat[5] += 0.002
    assert reader.as_pixels(tensors) is None


@pytest.mark.parametrize("min_score", [0.0, 0.3, 0.62, 1.0])
def test_a_detector_finds_the_same_boxes(min_score):
    reader = processor(proto := yolov8(), min_score=min_score)
    frame = reader.prepare(PICTURE)
    (whole,), name = reference(proto, frame.feed), reader.decoder.head.output
    kept = run(reader, LEAN, reader.fit(PICTURE))
    assert kept[name].shape[2] == (whole[0, 4:].max(0) >= min_score).sum()
    assert reader.answer(frame, kept) == reader.answer(frame, {name: whole})


def in_fractions():
    output = head_output("yolov8", [(0.1, 0.2, 0.5, 0.9, 0.9, 1), (0.6, 0.2, 0.7, 0.4, 0.5, 0)], 252, 3)
    output[0, :4, 2:] = np.random.default_rng(0).uniform(0, 1, (4, 250))
    return giving(output, shape=(1, 3, 96, 128), metadata=exported("yolov8", 3, (96, 128)))


def with_a_nan():
    output = yolox_output((96, 128))
    output[0, 0, :7] = np.nan, 0, 0, 0, 1, 1, 0
    return giving(output, shape=(1, 3, 96, 128))


@pytest.mark.parametrize("min_score", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("model", [yolox, in_fractions, with_a_nan])
def test_offsets_and_fractions_are_read_alike_from_the_few_candidates_that_are_kept(model, min_score):
    reader = processor(proto := model(), min_score=min_score)
    frame, name = reader.prepare(PICTURE), reader.decoder.head.output
    (whole,), kept = reference(proto, frame.feed), run(reader, LEAN, reader.fit(PICTURE))
    assert reader.decode(frame, kept) == reader.decode(frame, {name: whole})
    assert bool(reader.decode(frame, kept).objects) == (min_score < 1)
    assert kept[name].size < whole.size or not min_score


@pytest.mark.parametrize("head", ["yolov5", "yolov8"])
def test_a_score_at_the_threshold_is_kept_and_a_misread_head_still_shows(head):
    boxes = [(10, 10, 50, 50, 0.25, 1), (90, 90, 99, 99, 0.01, 0)]
    output = head_output(head, boxes, 400, 3)
    reader = processor(giving(output, metadata=exported(head, 3)))
    frame = reader.fit(Image.new("RGB", (640, 640)))
    kept = run(reader, LEAN, frame)
    assert sorted(kept[reader.decoder.head.output].shape)[1] == 1
    assert [found.box for found in reader.decode(frame, kept).objects] == [(10, 10, 50, 50)]

    output[(0, 200, 4) if head == "yolov5" else (0, 5, 200)] = -3
    reader = processor(giving(output, metadata=exported(head, 3)))
    with pytest.raises(InputError, match="not all from 0 to 1"):
        reader.decode(frame, run(reader, LEAN, frame))


@pytest.mark.parametrize("case", ["if_captures", "uint8_input", "float16_input", "opset_7_ir_3", "three_inputs"])
def test_some_models_have_only_their_plain_form(case):
    assert processor(AWKWARD[case]()[0], pictures=False).possible(LEAN) == PLAIN


@pytest.mark.parametrize("mode", ["RGB", "L"])
@pytest.mark.parametrize("factor", [1, 2, 3, 5])
def test_whole_factors_are_resized_to_the_same_pixels_as_any_other(factor, mode):
    noise = np.random.default_rng(factor).integers(0, 256, (37 * factor, 64 * factor, 3), np.uint8)
    picture = Image.fromarray(noise).convert(mode)
    quick, general = (
        each(picture, (64, 37), (0, 0, *picture.size)) for each in (resizing.resize_linear, resizing._interpolated)
    )
    assert quick.tobytes() == general.tobytes()
