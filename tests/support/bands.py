"""Runs every device's band of a staged model in this process, through the encoded schedules and borders."""

from edge_agent.band import Band
from edge_agent.borders import pack_border, unpack_border
from edge_agent.engine import open_session, session_options
from edge_agent.inspection import inspect_graph
from edge_agent.protocol import GATEWAY_SEAT
from edge_agent.schedule import parse_schedule
from edge_master.graph.specialise import specialise
from edge_master.graph.stages import cut_into_stages
from edge_master.graph.subgraph import cut
from edge_master.planning.bands import Deal
from edge_master.planning.plan import GATEWAY


def staged_model(model, feed):
    shapes = model.shapes({name: x.shape for name, x in feed.items()})
    return cut_into_stages(*specialise(model, shapes, len(model.nodes)))


def opened(graph):
    session = open_session(graph.onnx, graph.blobs, session_options(1))
    return lambda arrays: session.run(None, dict(zip(graph.inputs, arrays, strict=True)))


class Strips:
    """One set of subgraphs, for any number of layouts."""

    def __init__(self, staged):
        self.staged = staged
        graphs = [staged.subgraph(stage) for stage in range(len(staged.stages))]
        for graph in graphs:
            inspect_graph(graph.onnx)
        self._digests = [graph.digest for graph in graphs]
        self._graphs = {graph.digest: opened(graph) for graph in graphs}

    def run(self, layout, feed):
        """The model's outputs by name."""
        staged, values = self.staged, dict(feed)
        self._run_locally(staged.prologue, values)
        deal, bands = Deal(staged, layout), {}
        for position, index in enumerate(layout.devices):
            schedule = parse_schedule(deal.schedule(position, self._digests).encode())
            needed = deal.rows[position].inputs.items()
            arrays = [
                values[name][:, :, slice(*rows)] if rows and index != GATEWAY else values[name] for name, rows in needed
            ]
            bands[GATEWAY_SEAT if index == GATEWAY else index] = Band(schedule, arrays)
        while unfinished := [seat for seat, band in bands.items() if not band.done]:
            seat = next((seat for seat in unfinished if not bands[seat].awaited()), None)
            assert seat is not None, "every band waits for another"
            band = bands[seat]
            outputs = band.stage_inputs()
            if band.stage.graph:
                outputs = self._graphs[band.stage.graph](outputs)
            else:
                values.update(zip(staged.outputs, outputs, strict=True))
            for receiver, arrays in band.finish_stage(outputs):
                border = unpack_border([pack_border(seat, receiver, band.position - 1, bytes(16), 0, arrays)])
                assert bands[receiver].deliver(border.sender, border.stage, border.rows)
        self._run_locally(staged.epilogue, values)
        return dict(staged.model.weights) | values

    def _run_locally(self, nodes, values):
        if nodes:
            graph = cut(self.staged.model, nodes, named=False)
            values.update(zip(graph.outputs, opened(graph)([values[name] for name in graph.inputs]), strict=True))
