"""The paper's fourth experiment: AlexNet's convolutions while some agents are a second or two late.

Nothing is emulated. A stopped process needs no core, and its delay dwarfs the time lost to sharing them.
"""

import itertools
import logging
import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from statistics import fmean

from matplotlib.figure import Figure

from edge_master.experiments.findings import Findings, Row, column
from edge_master.experiments.networks import convolutions, mean_squared_error
from edge_master.experiments.rounds import LayerRun, one_node, simulated
from edge_master.sim.processes import Simulation

log = logging.getLogger(__name__)

REPEATS = 2  # of each layer while the code has agents to spare; past that, rounds are long and alike


def run(quick: bool) -> Findings:
    agents, needed, most, delays = (8, 6, 3, (2.0,)) if quick else (32, 24, 12, (1.0, 2.0))
    layers = convolutions("alexnet")[: 1 if quick else None]
    tolerate, rows = agents - needed, []
    with simulated(agents, emulated=False) as cluster:
        expected = [one_node(layer, "float32", cluster.fleet.clock).output for layer in layers]
        # The fallback goes first, or the gateway would remember the other half's stalls and not wait for those agents.
        for fallback in (True, False):
            rng = random.Random(0)  # the same stragglers in both halves
            with ExitStack() as stack:
                layer_runs = [
                    stack.enter_context(
                        closing(
                            LayerRun(cluster, layer, layer.cheapest_crme(agents, needed), "float32", fallback=fallback)
                        )
                    )
                    for layer in layers
                ]
                for layer_run in layer_runs:  # the gateway learns how long a result takes
                    layer_run.fastest_round()
                for count, delay in itertools.product(range(most + 1), delays):
                    log.info("%d stragglers of %g s, %s help", count, delay, "with" if fallback else "without")
                    rounds, errors = [], []
                    for layer_run, output in [*zip(layer_runs, expected, strict=True)] * (
                        REPEATS if count <= tolerate else 1
                    ):
                        with _stopped(cluster.simulation, rng.sample(range(agents), count), delay):
                            rounds.append(layer_run.round())
                        layer_run.settle()
                        errors.append(mean_squared_error(rounds[-1].output, output))
                    rows.append(
                        {
                            "n": agents,
                            "delta": needed,
                            "gamma": tolerate,
                            "help": fallback,
                            "delay_s": delay,
                            "stragglers": count,
                            "rounds": len(rounds),
                            "mean_ms": fmean(each.seconds for each in rounds) * 1e3,
                            "worst_ms": max(each.seconds for each in rounds) * 1e3,
                            "worst_mse": max(errors),
                            "gateway_blocks": sum(each.gateway_blocks for each in rounds),
                        }
                    )
    return Findings("measured", rows, _plot(rows, cluster.label))


@contextmanager
def _stopped(simulation: Simulation, agent_indices: Sequence[int], seconds: float) -> Iterator[None]:
    """Stop these agents for `seconds`, or until the block ends. Unlike an injected fault, this can move each round."""

    def thaw() -> None:
        for agent_index in agent_indices:
            simulation.thaw(agent_index)

    for agent_index in agent_indices:
        simulation.freeze(agent_index)
    timer = threading.Timer(seconds, thaw)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        thaw()


def _plot(rows: Sequence[Row], label: str) -> Figure:
    figure = Figure((11, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    titles = ("Waiting, as in the paper", "With the gateway's help")
    for axes, fallback, title in zip(panels, (False, True), titles, strict=True):
        for delay, marker in zip(dict.fromkeys(column(rows, "delay_s")), "ox", strict=False):
            counts, times = (column(rows, key, help=fallback, delay_s=delay) for key in ("stragglers", "mean_ms"))
            axes.plot(counts, times, f"{marker}-", label=f"{delay:g} s late")
        axes.axvline(rows[0]["gamma"], color="grey", linestyle=":", label=f"γ = {rows[0]['gamma']}")
        axes.set(title=title, xlabel="stragglers", xticks=counts)
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left")
    panels[0].set_ylabel("ms a round, mean over the layers")
    panels[0].set_ylim(bottom=0)
    figure.suptitle(f"AlexNet under CRME, n = {rows[0]['n']}, δ = {rows[0]['delta']}: {label}")
    return figure
