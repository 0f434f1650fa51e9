"""Run a model through its cuts and share graphs, as the runtime would with no code and one agent."""

from itertools import pairwise

from edge_agent.engine import open_session, session_options
from edge_master.graph.linear import Linear, linear_layer
from edge_master.graph.shares import share_graph
from edge_master.graph.subgraph import cut


def run_subgraph(subgraph, *arrays):
    session = open_session(subgraph.onnx, subgraph.blobs, session_options(1))
    return session.run(None, dict(zip(subgraph.inputs, arrays, strict=True)))


def coded_layers(model):
    return [layer for i in range(len(model.nodes)) if isinstance(layer := linear_layer(model, i), Linear)]


def run_cuts(model, feed, positions, layers=()):
    """Every value that crosses a cut, and the outputs. `layers` each lie between two positions, and run as shares."""
    values = {**model.weights, **feed}
    shares = {layer.index: layer for layer in layers}
    edges = sorted({0, *positions, len(model.nodes)})
    for start, stop in pairwise(edges):
        if layer := shares.get(start):
            x = values[layer.input]
            share = share_graph(layer.weight, layer.window, dense=layer.dense, wire="f32")
            (y,) = run_subgraph(share, layer.fold(x))
            values[layer.output] = layer.unfold(y if layer.bias is None else y + layer.bias[:, None, None], x.shape)
        else:
            part = cut(model, range(start, stop))
            values.update(zip(part.outputs, run_subgraph(part, *(values[name] for name in part.inputs)), strict=True))
    return values


def run_shares(model, feed):
    layers = coded_layers(model)
    return run_cuts(model, feed, [layer.index + side for layer in layers for side in (0, 1)], layers)


def outputs(model, values):
    return [values[spec.name] for spec in model.outputs]
