"""The paper's second experiment: how much each code magnifies rounding, with the conditioning guard off."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from edge_master.cluster.clock import Clock
from edge_master.cluster.local import LocalGraph
from edge_master.coding.codes import Code
from edge_master.coding.types import Array, Window
from edge_master.experiments.findings import Findings, Row, column
from edge_master.experiments.networks import Layer, convolutions, mean_squared_error
from edge_master.experiments.paper_codec import PaperCodec
from edge_master.experiments.rivals import RIVALS
from edge_master.graph.shares import share_graph

log = logging.getLogger(__name__)

CLUSTERS = ((5, 4), (20, 16), (40, 32), (48, 32), (60, 32))  # agents, and results needed


class Survivors(NamedTuple):
    condition: float  # of their recovery matrix, in the 2-norm
    shares: tuple[int, ...]


def run(quick: bool) -> Findings:
    (layer,) = (layer for layer in convolutions("vgg16") if layer.name == "conv4_1")
    if quick:
        layer = replace(layer, name="a cut-down conv4_1", input_shape=(1, 4, 8, 8), filters=32)
    rows = [_measure(layer, make(*cluster), 31 if quick else 501) for make in RIVALS.values() for cluster in CLUSTERS]
    return Findings("calculated", rows, _plot(rows, layer))


def worst_and_median(code: Code, samples: int) -> tuple[Survivors, Survivors]:
    """Return the worst and the median set of survivors, by condition number.

    Every set is rated if there are at most `samples`. Otherwise the median is over that many random sets, and the worst
    is the worst found: among those and every run of neighbours, after `samples` tries at making it worse by exchanging
    one survivor.
    """
    agents, needed, random = code.agents, code.needed, np.random.default_rng(0)

    def rated(shares: Array | Sequence[int]) -> Survivors:
        chosen = sorted(map(int, shares))
        matrix = code.block_weights[chosen].reshape(-1, math.prod(code.split))
        return Survivors(float(np.linalg.cond(matrix)), tuple(chosen))

    if math.comb(agents, needed) <= samples:
        every = sorted(map(rated, itertools.combinations(range(agents), needed)))
        return every[-1], every[len(every) // 2]
    drawn = sorted(rated(random.permutation(agents)[:needed]) for _ in range(samples))
    worst = max(drawn[-1], *(rated((first + np.arange(needed)) % agents) for first in range(agents)))
    for _ in range(samples):
        shares = np.array(worst.shares)
        shares[random.integers(needed)] = random.choice(np.setdiff1d(np.arange(agents), shares))
        worst = max(worst, rated(shares))
    return worst, drawn[samples // 2]


def _measure(layer: Layer, code: Code, samples: int) -> Row:
    log.info("%s with n = %d and δ = %d", code.name, code.agents, code.needed)
    worst, median = worst_and_median(code, samples)
    worst_double, median_double = _errors(layer, code, "float64", (worst, median))
    worst_single, median_single = _errors(layer, code, "float32", (worst, median))
    return {
        "code": code.name,
        "n": code.agents,
        "delta": code.needed,
        "worst_condition": worst.condition,
        "median_condition": median.condition,
        "worst_mse": worst_double,
        "median_mse": median_double,
        "worst_mse_float32": worst_single,
        "median_mse_float32": median_single,
        "k_a": code.split.slabs,
        "k_b": code.split.groups,
        "worst_survivors": " ".join(map(str, worst.shares)),
    }


def _errors(layer: Layer, code: Code, dtype: str, sets: Sequence[Survivors]) -> list[float]:
    """Return the MSE against one node when each set answers. The agents' subgraphs run in this process."""
    x, weight = layer.operands(dtype)
    codec = PaperCodec(weight, layer.window, code)
    tasks = codec.start(x)

    def convolve(inputs: Sequence[Array], filters: Array, window: Window) -> list[Array]:
        graph = share_graph(filters, window, dense=False, wire="f32")
        return LocalGraph(lambda: graph, Clock()).run(inputs)

    @cache
    def result(share: int) -> list[Array]:
        return convolve(tasks.share(share), codec.filters(share), codec.agent_window)

    (expected,), errors = convolve([x], weight, layer.window), []
    for survivors in sets:
        round_codec = codec.start(x)
        for share in survivors.shares:
            round_codec.accept(share, result(share))
        errors.append(mean_squared_error(round_codec.finish(), expected))
    return errors


def _plot(rows: Sequence[Row], layer: Layer) -> Figure:
    figure = Figure((11, 7), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey="row")
    clusters = [f"({agents}, {needed})" for agents, needed in CLUSTERS]
    for (conditions, errors), case, title in zip(panels.T, ("worst", "median"), ("Worst found", "Median"), strict=True):
        for name, marker in zip(RIVALS, itertools.cycle("osD^x")):
            conditions.semilogy(clusters, column(rows, f"{case}_condition", code=name), marker=marker, label=name)
            errors.semilogy(clusters, column(rows, f"{case}_mse", code=name), marker=marker)
        conditions.set_title(f"{title} set of survivors")
        errors.set_xlabel("(n, δ)")
    panels[0, 0].set_ylabel("condition number")
    panels[1, 0].set_ylabel("MSE in float64")
    panels[0, 1].legend(loc="upper left")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.suptitle(f"VGG-16, {layer.name}, with the conditioning guard off: calculated")
    return figure
