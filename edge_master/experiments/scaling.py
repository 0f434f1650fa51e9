"""The paper's third experiment: AlexNet's convolutions on ever more agents, four of them spare."""

import logging
from collections.abc import Sequence
from contextlib import closing
from statistics import fmean

from matplotlib.figure import Figure

from edge_master.execution.handle import ClusterHandle
from edge_master.experiments.findings import Findings, Row, column
from edge_master.experiments.networks import Layer, convolutions, mean_squared_error
from edge_master.experiments.rounds import LayerRun, Timed, one_node, simulated

log = logging.getLogger(__name__)

TOLERATE = 4


def run(quick: bool) -> Findings:
    sizes = (8, 12) if quick else range(8, 37, 4)
    layers = convolutions("alexnet")[: 1 if quick else None]
    with simulated(max(sizes), emulated=True) as cluster:
        alone = {layer: one_node(layer, "float32", cluster.fleet.clock) for layer in layers}
        rows = [_measure(cluster, agents, alone) for agents in sizes]
    return Findings("emulated", rows, _plot(rows, cluster.label))


def _measure(cluster: ClusterHandle, agents: int, alone: dict[Layer, Timed]) -> Row:
    """Return the row for this many agents. Its times and traffic are means over the layers."""
    log.info("n = %d", agents)
    codes = [layer.cheapest_crme(agents, agents - TOLERATE) for layer in alone]
    rounds, shares = [], []
    for layer, code in zip(alone, codes, strict=True):
        with closing(LayerRun(cluster, layer, code, "float32")) as layer_run:
            rounds.append(layer_run.fastest_round())
            shares.append(layer_run.one_share())
    return {
        "n": agents,
        "delta": agents - TOLERATE,
        "gamma": TOLERATE,
        "splits": " ".join(str(code.split) for code in codes),
        "one_node_ms": fmean(each.seconds for each in alone.values()) * 1e3,
        "fcdcc_ms": fmean(each.seconds for each in rounds) * 1e3,
        "agent_ms": fmean(each.seconds for each in shares) * 1e3,
        "decode_ms": fmean(each.decode_seconds for each in rounds) * 1e3,
        "worst_mse": max(mean_squared_error(a.output, b.output) for a, b in zip(rounds, alone.values(), strict=True)),
        "traffic_mb": fmean(each.bytes_moved for each in rounds) / 1e6,
        "gateway_blocks": sum(each.gateway_blocks for each in rounds),
    }


def _plot(rows: Sequence[Row], label: str) -> Figure:
    figure = Figure((11, 4), layout="constrained")
    agent, whole = figure.subplots(1, 2)
    sizes = column(rows, "n")
    agent.plot(sizes, column(rows, "agent_ms"), "^-", color="C2", label="one agent's convolutions")
    ideal = [row["one_node_ms"] / row["delta"] for row in rows]
    agent.plot(sizes, ideal, ":", color="grey", label="one node's time over δ")
    whole.plot(sizes, column(rows, "one_node_ms"), "--", label="one node")
    whole.plot(sizes, column(rows, "fcdcc_ms"), "o-", label="FCDCC, whole round")
    whole.plot(sizes, column(rows, "decode_ms"), "x-", color="C3", label="decoding")
    for axes in (agent, whole):
        axes.set(xlabel=f"agents n, with δ = n − {TOLERATE}", ylabel="ms, mean over the layers", xticks=sizes)
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
        axes.legend()
    figure.suptitle(f"AlexNet under CRME in float32: {label}")
    return figure
