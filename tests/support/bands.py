"""Runs every device's band of a staged model in this process, through the encoded schedules and borders."""

import random

from edge_agent.band import Band
from edge_agent.borders import pack_border, unpack_border
from edge_agent.engine import open_session, session_options
from edge_agent.inspection import inspect_graph
from edge_agent.protocol import GATEWAY_SEAT
from edge_agent.schedule import parse_schedule
from edge_master.execution.strip_round import DealtBands
from edge_master.graph.load import load_model
from edge_master.graph.lowering import lowered
from edge_master.graph.specialise import specialise
from edge_master.graph.stages import cut_into_stages
from edge_master.graph.subgraph import cut
from edge_master.planning.bands import Deal
from edge_master.planning.plan import GATEWAY, BandLayout
from tests.support.models import reference, relative_error


def staged_model(model, feed, threads=1):
    model = lowered(model) or model
    shapes = model.shapes({name: x.shape for name, x in feed.items()})
    return cut_into_stages(*specialise(model, shapes, len(model.nodes)), threads)


def opened(graph):
    session = open_session(graph.onnx, graph.blobs, session_options(1, lowered=graph.lowered))
    return lambda arrays: session.run(None, dict(zip(graph.inputs, arrays, strict=True)))


class Strips:
    """One set of subgraphs, for any number of layouts."""

    def __init__(self, staged):
        self.staged = staged
        graphs = staged.subgraphs()
        for graph in graphs:
            inspect_graph(graph.onnx)
        self._digests = [graph.digest for graph in graphs]
        self._graphs = {graph.digest: opened(graph) for graph in graphs}

    def run(self, layout, feed):
        """The model's outputs by name."""
        staged, values = self.staged, dict(feed)
        self._run_locally(staged.prologue, values)
        deal, bands, results = Deal(staged, layout), {}, {}
        dealt = DealtBands(deal, self._digests, 0.0)
        for position, index in enumerate(layout.devices):
            schedule = parse_schedule(deal.schedule(position, self._digests).encode())
            arrays = dealt.arrays(index, [values[name] for name in staged.inputs])
            bands[GATEWAY_SEAT if index == GATEWAY else index] = Band(schedule, arrays)
        while unfinished := [seat for seat, band in bands.items() if not band.done]:
            seat = next((seat for seat in unfinished if not bands[seat].awaited()), None)
            assert seat is not None, "every band waits for another"
            band = bands[seat]
            outputs = band.stage_inputs()
            if band.stage.graph:
                outputs = self._graphs[band.stage.graph](outputs)
            results[seat] = outputs
            for receiver, arrays in band.finish_stage(outputs):
                border = unpack_border([pack_border(seat, receiver, band.position - 1, bytes(16), 0, arrays)])
                assert bands[receiver].deliver(border.sender, border.stage, border.rows)
        own, tail = results.pop(GATEWAY_SEAT), staged.tail
        assert not tail or all(tail.fits(result, dealt.tail_rows[seat]) for seat, result in results.items())
        names = [*staged.outputs, *(tail.outputs if tail else ())]
        values.update(zip(names, dealt.outputs(own, results), strict=True))
        self._run_locally(staged.epilogue, values)
        return dict(staged.model.weights) | values

    def _run_locally(self, nodes, values):
        if nodes:
            graph = cut(self.staged.model, nodes)
            values.update(zip(graph.outputs, opened(graph)([values[name] for name in graph.inputs]), strict=True))


def random_layout(staged, dice):
    devices = list(range(dice.randint(0, 8)))
    devices.insert(dice.randint(0, len(devices)), GATEWAY)
    chance = dice.choice([0, 0.5, 1, 1])
    exchanges = frozenset(stage for stage in range(len(staged.stages) - 1) if dice.random() < chance)
    return BandLayout(tuple(devices), tuple(dice.uniform(0.05, 1) for _ in devices), exchanges)


def check_layouts(proto, feed, seed, count=4, bound=1e-4):
    """Return the staged model, after running it under random layouts."""
    model, want, dice = load_model(proto.SerializeToString()), reference(proto, feed), random.Random(seed)
    if staged := staged_model(model, feed):
        strips = Strips(staged)
        for _ in range(count):
            got = strips.run(layout := random_layout(staged, dice), feed)
            assert relative_error([got[spec.name] for spec in model.outputs], want) <= bound, (seed, layout)
    return staged
