"""A user's program, written for release 0.1.0. It saves its outputs in outputs.npz, and prints what else it sees.

Each later version must run it as it stands, so add to it only in ways that every listed release accepts.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import edge_master
from edge_master import Cluster, Code, FcdccError, InferenceSession

MODEL = "classifier.onnx"
feed = {"input": np.load("frames/0.npy")}
outputs, seen = {}, {}


def error_of(call):
    """Return the public names of the classes that the call's error belongs to."""
    try:
        call()
    except FcdccError as error:
        return {kind.__name__: True for kind in type(error).__mro__ if kind.__name__ in edge_master.__all__}
    raise AssertionError("the call was meant to fail")


with Cluster.from_file(Path("cluster/cluster.toml"), reply="127.0.0.1:0", insecure=False) as cluster:
    seen["addresses"] = cluster.addresses
    session = InferenceSession(MODEL, cluster, tolerate=1, plan="every-conv", code="crme", wire="f32", verify=True)
    with ThreadPoolExecutor(2) as threads:
        (outputs["all"],), (outputs["named"],) = threads.map(session.run, [None, ["output"]], [feed, feed])
    seen["values"] = [[each.name, each.type, each.shape] for each in session.get_inputs() + session.get_outputs()]
    meta = session.get_modelmeta()
    seen["meta"] = [meta.graph_name, meta.producer_name, meta.domain, meta.description, meta.custom_metadata_map]

    points = np.linspace(-1, 1, 3)
    code = Code("mine", slab_mix=np.array([points**0, points]), group_mix=np.ones((1, 3)), agents=3)
    seen["code"] = [code.name, code.slab_mix.tolist(), code.group_mix.tolist(), code.agents, code.needed]
    (outputs["own code"],) = InferenceSession(MODEL, cluster, plan="every-conv", code=code).run(None, feed)
    session = InferenceSession(Path(MODEL).read_bytes(), cluster, plan="every-conv", split=(2, 1), objective="latency")
    (outputs["bytes"],) = session.run(output_names=None, input_feed=feed, run_options=None)

    seen["errors"] = [
        error_of(lambda: InferenceSession("absent.onnx", cluster)),
        error_of(lambda: InferenceSession(MODEL, cluster, tolerate=3)),
        error_of(lambda: session.run(None, {"other": feed["input"]})),
        error_of(lambda: Cluster.from_file("absent.toml")),
    ]

simulated = Cluster.simulate(2, faults=["1:delay=0.1"], device=None, link=None)
with Cluster.connect(simulated.addresses, reply=None, insecure=False) as cluster:
    (outputs["connected"],) = InferenceSession(Path(MODEL), cluster, plan="every-conv", split="1x1").run(None, feed)
(outputs["local"],) = InferenceSession(MODEL, simulated, plan="local").run(None, feed)
simulated.close()

np.savez("outputs.npz", **outputs)
print(json.dumps(seen))
