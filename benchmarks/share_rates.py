"""With no emulation, on one thread: an agent's share of each 3×3 layer, and the gateway's coding, over the whole layer.

Six agents tolerate two, and each layer has the split of the every-conv plan. Only useful multiply-adds count.
"""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import onnxruntime as ort

from benchmarks.common import in_turns, prepare
from edge_agent.engine import open_session
from edge_agent.subgraphs import SubgraphCache
from edge_master.coding.codec import LayerCodec
from edge_master.coding.types import Array, Shape
from edge_master.execution.steps.coded import make_codec, share_graphs
from edge_master.graph.shares import share_graph
from edge_master.planning.fixed import fixed_plan
from edge_master.planning.options import make_options
from edge_master.planning.plan import CodedStep


def code_once(codec: LayerCodec, x: Array, results: Mapping[int, Sequence[Array]]) -> None:
    exchange = codec.start(x)
    for share in codec.code.order:
        exchange.share(share)
    for share, arrays in results.items():
        exchange.accept(share, arrays)
    exchange.finish()


def time_layer(step: CodedStep, shape: Shape, agent: SubgraphCache, rounds: int) -> list[float]:
    """Seconds of the whole layer, of all the needed shares, and of coding with plain and with two parity results."""
    # The whole layer is timed without its ReLU, so decoding is too. Every input but the picture has been through one.
    step = replace(step, layer=replace(step.layer, relu_output=""))
    layer, codec, order, needed = step.layer, make_codec(step), step.code.order, step.code.needed
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    x = np.maximum(x, 0) if layer.index else x
    graph = share_graph(layer.weight, layer.window, dense=False, wire="f32")
    options = ort.SessionOptions()
    options.use_per_session_threads = False  # the agent's pool of one thread
    whole = open_session(graph.onnx, graph.blobs, options)
    exchange, jobs = codec.start(x), {}
    for share, graph in share_graphs(step, codec).items():
        data = {name: blob.tobytes() for name, blob in graph.blobs.items()}
        loaded = agent.get(graph.digest) or agent.load(graph.digest, graph.onnx, data, 0)
        jobs[share] = partial(agent.run, loaded, exchange.share(share), ort.RunOptions())
    results = [{share: jobs[share]() for share in used} for used in (order[:needed], order[-needed:])]
    codings = [partial(code_once, codec, x, each) for each in results]
    alone, one, *coding = in_turns([partial(whole.run, None, {"x": x}), jobs[order[0]], *codings], rounds)
    return [alone, one * needed, *coding]


def show(label: str, times: Sequence[float]) -> None:
    whole, shares, plain, parity = times
    coding = f"coding {plain / whole:.1%} with plain results, {parity / whole:.1%} with two parity"
    print(f"{label}: whole {whole * 1e3:.1f} ms, share's rate {whole / shares:.0%}, {coding}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="vgg16")
    parser.add_argument("--rounds", type=int, default=15)
    arguments = parser.parse_args()
    model = prepare(arguments.model).model
    shapes, agent = model.shapes(model.nominal_shapes()), SubgraphCache(1, 1 << 30)
    for wire in ("i16", "f32"):
        times = []
        for step in fixed_plan(model, make_options(6, tolerate=2, plan="every-conv", wire=wire), 6).steps:
            if isinstance(step, CodedStep) and step.layer.weight.shape[2:] == (3, 3):
                times.append(time_layer(step, shapes[step.layer.input], agent, arguments.rounds))
                show(f"{wire} {step.layer.name} {step.code.split}", times[-1])
        show(f"{wire}, all layers", np.sum(times, 0))


if __name__ == "__main__":
    main()
