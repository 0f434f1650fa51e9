"""The agent's protobuf walker, checked against the real protobuf parser."""

import onnx
from google.protobuf.message import DecodeError
from onnx import helper, numpy_helper

from edge_agent.inspection import QUANTISED_OPERATORS, WIRE_OPERATORS, RefusalError, inspect_graph
from tests.support.agent_client import external, make_model, noise


def check_against_protobuf(data):
    """If the walker lets the bytes through, protobuf must see nothing forbidden in them, and the same blobs."""
    try:
        manifest = inspect_graph(data)
        model = onnx.ModelProto.FromString(data)
    except (RefusalError, DecodeError):
        return
    assert not (model.functions or model.training_info or model.graph.sparse_initializer)
    tensors = list(model.graph.initializer)
    for node in model.graph.node:
        quantiser = node.domain == "com.microsoft" and node.op_type in WIRE_OPERATORS | QUANTISED_OPERATORS
        assert node.domain in ("", "ai.onnx") or quantiser
        for attribute in node.attribute:
            assert not (attribute.HasField("g") or attribute.graphs)
            assert not (attribute.HasField("sparse_tensor") or attribute.sparse_tensors)
            tensors += [attribute.t, *attribute.tensors]
    outside = [tensor for tensor in tensors if tensor.data_location == onnx.TensorProto.EXTERNAL]
    locations = {entry.value for tensor in outside for entry in tensor.external_data if entry.key == "location"}
    assert locations == set(manifest.blobs)


def sample_models():
    """Serialised models by name. All but the first two hold one forbidden thing."""
    relu, weights = helper.make_node("Relu", ["x"], ["y"]), noise(2, 3)
    outside = external("w", weights, "../secret")
    sparse = helper.make_sparse_tensor(numpy_helper.from_array(noise(1), "s"), onnx.TensorProto(), [4])
    body = make_model([relu]).graph

    def with_attribute(operator, **attributes):
        return make_model([helper.make_node(operator, [], ["y"], **attributes)])

    models = {
        "plain": make_model([relu], [external("w", weights), numpy_helper.from_array(noise(5), "b")]),
        "constant": with_attribute("Constant", value=external("w", noise(7))),
        "path in an initializer": make_model([relu], [outside]),
        "path in an attribute": with_attribute("Constant", value=outside),
        "path in a list of tensors": with_attribute("Constant", values=[outside]),
        "blob that would be read from a file": with_attribute("ConstantOfShape", value=external("w", weights)),
        "other domain": with_attribute("Gelu", domain="com.microsoft"),
        "graph": with_attribute("If", then_branch=body),
        "graphs": with_attribute("If", branches=[body]),
        "sparse attribute": with_attribute("Constant", sparse_value=sparse),
        "sparse attributes": with_attribute("Constant", sparse_values=[sparse]),
        **{name: make_model([relu]) for name in ("sparse initializer", "function", "training info")},
    }
    models["plain"].opset_import.add(domain="com.microsoft", version=1)
    models["sparse initializer"].graph.sparse_initializer.append(sparse)
    models["function"].functions.add(name="Relu")
    models["training info"].training_info.add()
    return {name: model.SerializeToString() for name, model in models.items()}
