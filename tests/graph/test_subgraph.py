import hashlib

import numpy as np
import onnx
import pytest

from edge_master.graph.load import load_model
from edge_master.graph.subgraph import cut, save
from tests.support.cuts import run_subgraph
from tests.support.models import reference, relative_error, small_cnn

PROTO, FEED = small_cnn()


@pytest.fixture
def model():
    return load_model(PROTO.SerializeToString())


def whole(model, **options):
    return cut(model, range(len(model.nodes)), **options)


def test_blobs_are_named_by_their_bytes(model):
    graph = whole(model)
    assert graph.digest == hashlib.sha256(graph.onnx).hexdigest()
    assert list(graph.blobs) == [hashlib.sha256(blob.tobytes()).hexdigest() for blob in graph.blobs.values()]
    assert len(graph.blobs) == 5
    assert graph.weight_bytes == sum(array.nbytes for array in model.weights.values())
    assert len(graph.onnx) < 4000


def test_a_second_load_gives_the_same_bytes(model):
    assert whole(model).onnx == whole(load_model(PROTO.SerializeToString())).onnx


def test_a_cut_passes_on_what_others_need(model):
    graph = cut(model, [1, 2, 3])
    assert graph.inputs == (model.nodes[0].output[0],)
    assert graph.outputs == (model.nodes[1].output[0], model.nodes[3].output[0])


def test_a_cut_takes_any_size_unless_it_is_sized(model):
    tile = np.ones((2, 3, 5, 7), np.float32)
    assert run_subgraph(cut(model, [0, 1]), tile)[0].shape == (2, 16, 5, 7)
    sized = whole(model, sized=True)
    assert onnx.load_from_string(sized.onnx).graph.input == PROTO.graph.input
    assert relative_error(run_subgraph(sized, FEED["x"]), reference(PROTO, FEED)) < 1e-5


def test_a_saved_graph_opens_in_plain_onnx_runtime(model, tmp_path):
    path = tmp_path / "new" / "whole.onnx"
    save(whole(model), path)
    onnx.checker.check_model(path, full_check=True)
    assert relative_error(reference(path, FEED), reference(PROTO, FEED)) < 1e-5
