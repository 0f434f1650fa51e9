import numpy as np
import pytest

from edge_master.errors import InputError
from edge_master.execution.feed import checked_feed
from edge_master.graph.load import load_model
from tests.support.models import Net, ort

X = np.arange(6, dtype=np.float32).reshape(2, 3)


@pytest.fixture(scope="module")
def model():
    net = Net()
    return load_model(net.done(net.op("Relu", net.input((2, 3), declared=["batch", 3])))[0].SerializeToString())


@pytest.mark.parametrize(
    "value", [X, X.tolist(), np.asfortranarray(X), X.astype(">f4"), ort.OrtValue.ortvalue_from_numpy(X)]
)
def test_what_is_accepted_becomes_a_plain_array(model, value):
    array = checked_feed(model, {"x": value})["x"]
    np.testing.assert_array_equal(array, X, strict=True)
    assert array.flags.c_contiguous


@pytest.mark.parametrize(
    ("feed", "cause"),
    [
        (X, "must be a dict"),
        ({}, "'x' is missing"),
        ({"x": X, "y": X}, "no input named 'y'"),
        ({"x": X.astype(np.float64)}, "is float64, and the model takes float32"),
        ({"x": X.T}, r"shape \[3, 2\]"),
        ({"x": X[0]}, r"shape \[3\]"),
        ({"x": [[1, 2, 3], [4]]}, "not an array of float32"),
        ({"x": None}, "takes float32"),
    ],
)
def test_what_is_refused_is_named(model, feed, cause):
    with pytest.raises(InputError, match=cause):
        checked_feed(model, feed)
