"""The paper's first experiment: every convolution on one node and on eighteen agents."""

import logging
from collections.abc import Sequence
from contextlib import closing

from matplotlib.figure import Figure

from edge_master.coding.codes import make_code
from edge_master.coding.types import Split
from edge_master.execution.handle import ClusterHandle
from edge_master.experiments.findings import Findings, Row, column
from edge_master.experiments.networks import MODELS, Layer, convolutions, mean_squared_error
from edge_master.experiments.rounds import LayerRun, one_node, simulated

log = logging.getLogger(__name__)

AGENTS, SPLIT = 18, Split(2, 32)
DTYPES = ("float64", "float32")
# The paper's seconds on one node, seconds with FCDCC, MSE and milliseconds of decoding, for each layer in order.
PAPER: dict[str, list[tuple[float | None, ...]]] = {
    "lenet5": [(0.256, 0.016, 1.10e-30, 0.275), (0.404, 0.017, 3.57e-29, 0.298)],
    "alexnet": [
        (10.392, 0.940, 4.28e-28, 2.496),
        (6.851, 0.614, 6.71e-28, 1.564),
        (3.820, 0.210, 3.92e-27, 0.434),
        (4.291, 0.308, 5.60e-27, 0.566),
        (2.933, 0.205, 3.89e-27, 0.455),
    ],
    "vgg16": [
        (None, 10.334, None, 23.414),
        (None, 11.885, None, 25.414),
        (60.097, 5.554, 2.87e-28, 9.763),
        (63.123, 6.351, 4.97e-28, 8.234),
        (31.443, 3.005, 2.33e-27, 6.226),
        *[(37.277, 3.659, 3.67e-27, 9.951)] * 2,
        (18.696, 1.664, 6.41e-27, 1.951),
        *[(24.538, 2.222, 1.01e-26, 1.978)] * 2,
        *[(6.737, 0.460, 8.07e-27, 0.683)] * 3,
    ],
}
_PAPER_COLUMNS = ("paper_one_node_s", "paper_fcdcc_s", "paper_mse", "paper_decode_ms")


def run(quick: bool) -> Findings:
    with simulated(AGENTS, emulated=True) as cluster:
        rows = [
            {**measure(cluster, layer, dtype), **dict(zip(_PAPER_COLUMNS, paper, strict=True))}
            for model in (MODELS[:1] if quick else MODELS)
            for layer, paper in zip(convolutions(model), PAPER[model], strict=True)
            for dtype in DTYPES
        ]
    return Findings("emulated", rows, _plot(rows, cluster.label))


def measure(cluster: ClusterHandle, layer: Layer, dtype: str) -> Row:
    log.info("%s %s in %s", layer.model, layer.name, dtype)
    code = make_code("crme", AGENTS, SPLIT)
    alone = one_node(layer, dtype, cluster.fleet.clock)
    with closing(LayerRun(cluster, layer, code, dtype)) as layer_run:
        coded, share = layer_run.fastest_round(), layer_run.one_share()
    return {
        "model": layer.model,
        "layer": layer.name,
        "dtype": dtype,
        "n": AGENTS,
        "delta": code.needed,
        "k_a": SPLIT.slabs,
        "k_b": SPLIT.groups,
        "one_node_ms": alone.seconds * 1e3,
        "fcdcc_ms": coded.seconds * 1e3,
        "agent_ms": share.seconds * 1e3,
        "decode_ms": coded.decode_seconds * 1e3,
        "mse": mean_squared_error(coded.output, alone.output),
        "traffic_mb": coded.bytes_moved / 1e6,
        "gateway_blocks": coded.gateway_blocks,
    }


def _plot(rows: Sequence[Row], label: str) -> Figure:
    figure = Figure((11, 8.5), layout="constrained")
    *timings, errors = figure.subplots(3, sharex=True)
    names = [f"{row['model']} {row['layer']}" for row in rows if row["dtype"] == "float64"]
    series = (
        ("one_node_ms", "one node", "s"),
        ("fcdcc_ms", "FCDCC, whole round", "o"),
        ("agent_ms", "one agent's convolutions", "^"),
        ("decode_ms", "decoding", "x"),
    )
    for axes, dtype, colour in zip(timings, DTYPES, ("C4", "C5"), strict=True):
        for key, name, marker in series:
            axes.semilogy(names, column(rows, key, dtype=dtype), marker, label=name)
        axes.set_ylabel(f"ms in {dtype}")
        errors.semilogy(names, column(rows, "mse", dtype=dtype), "o", color=colour, label=dtype)
    errors.semilogy(names, column(rows, "paper_mse", dtype="float64"), "k+", label="the paper")
    errors.set_ylabel("MSE against one node")
    errors.set_xticks(names, names, rotation=45, ha="right")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.suptitle(f"CRME with n = {AGENTS} and the split {SPLIT}: {label}")
    return figure
