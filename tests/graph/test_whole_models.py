"""Every test model, through load, cuts and share graphs, against plain ONNX Runtime."""

import numpy as np
import pytest

from edge_master.graph.linear import Uncodable, linear_layer
from edge_master.graph.load import load_model
from tests.support.cuts import coded_layers, outputs, run_cuts, run_shares
from tests.support.models import AWKWARD, LIGHT_MODELS, light_model, plain_session, reference, relative_error

each_case = pytest.mark.parametrize("name", AWKWARD)


def loaded(name):
    proto, feed = AWKWARD[name]()
    return load_model(proto.SerializeToString()), proto, feed


def run_node_by_node(model, feed):
    return run_cuts(model, feed, filter(model.can_cut, range(len(model.nodes))))


@each_case
def test_shares_give_the_reference(name):
    model, proto, feed = loaded(name)
    assert relative_error(outputs(model, run_shares(model, feed)), reference(proto, feed)) < 1e-5


@pytest.mark.parametrize("name", [name for name in AWKWARD if name != "float16"])
def test_every_allowed_cut_gives_the_reference_and_the_predicted_shapes(name):
    model, proto, feed = loaded(name)
    values = run_node_by_node(model, feed)
    assert relative_error(outputs(model, values), reference(proto, feed)) < 1e-5
    shapes = model.shapes({key: array.shape for key, array in feed.items()})
    tensors = {key: value for key, value in values.items() if isinstance(value, np.ndarray)}
    assert all(model.dtype(key) == value.dtype for key, value in tensors.items())
    assert all(shapes.get(key, value.shape) == value.shape for key, value in tensors.items())
    if name not in ("data_dependent_shape", "loop_captures", "sequence"):
        assert tensors.keys() <= shapes.keys()


@each_case
def test_describes_itself_as_onnx_runtime_does(name):
    model, proto, _ = loaded(name)
    session = plain_session(proto)
    for specs, args in ((model.inputs, session.get_inputs()), (model.outputs, session.get_outputs())):
        assert [(s.name, s.type, s.shape) for s in specs] == [(a.name, a.type, a.shape) for a in args]
    assert vars(model.meta) == {key: getattr(session.get_modelmeta(), key) for key in vars(model.meta)}


@pytest.mark.parametrize("name", ["dynamic_axes", "computed_shapes"])
@pytest.mark.parametrize("shape", [(1, 3, 9, 9), (3, 3, 20, 7)])
def test_dynamic_axes_run_at_each_size(name, shape):
    model, proto, _ = loaded(name)
    feed = {"x": np.random.default_rng(1).standard_normal(shape, np.float32)}
    want = reference(proto, feed)
    assert relative_error(outputs(model, run_shares(model, feed)), want) < 1e-5
    assert model.shapes({"x": shape})[model.outputs[0].name] == want[0].shape


@pytest.mark.parametrize("name", LIGHT_MODELS)
def test_real_architectures(name):
    proto, feed = light_model(name)
    source = proto.SerializeToString()
    linear = sum(node.op_type in ("Conv", "Gemm") for node in proto.graph.node)
    del proto
    session = plain_session(source)
    (want,), (other,) = session.run(None, feed), session.run(None, {key: -x for key, x in feed.items()})
    del session
    assert 0.1 < np.abs(want).max() < 1e3
    assert relative_error(other, want) > 0.05
    model = load_model(source)
    assert len(coded_layers(model)) == linear
    assert not any(isinstance(linear_layer(model, index), Uncodable) for index in range(len(model.nodes)))
    assert relative_error(outputs(model, run_shares(model, feed)), [want]) < 1e-5
    assert model.shapes(model.nominal_shapes())[model.outputs[0].name] == want.shape
