"""A schedule that uses every feature, and a way to play any bytes as one."""

from contextlib import suppress

import numpy as np

from edge_agent.band import Band
from edge_agent.borders import pack_border
from edge_agent.protocol import GATEWAY_SEAT, ProtocolError
from edge_agent.schedule import ArrayType, BorderIn, BorderOut, Padding, Rows, Schedule, Stage, parse_schedule

ROW = ArrayType((1, 2, 1, 3))
SAMPLE = Schedule(
    1,
    (
        Stage((), "", ((Padding(0.0, ROW), Rows(0, 0, 4)),), 1, (BorderOut(1, (Rows(1, 3, 5),)),)),
        Stage((BorderIn(1, 0, (ROW, ROW._replace(dtype="u1"))),), "", ((Rows(1, 0, 5), Rows(2, 0, 1)), 3), 2, ()),
        Stage((), "a" * 64, (4,), 1, (BorderOut(GATEWAY_SEAT, (Rows(6, 0, 6), Rows(5, 0, 1, 1))),)),
    ),
    returns=True,
)


def play(data):
    """Return whether the bytes are a schedule that runs to its end, with each stage's inputs as its outputs.

    Only the two documented refusals are caught. Arrays of more than a megabyte are not made.
    """
    with suppress(ProtocolError, ValueError):
        schedule = parse_schedule(data)
        band = Band(schedule, [np.zeros((1, 2, 4, 3), np.float32)] * schedule.arrays)
        while not band.done:
            parts = [part for each in band.stage.inputs if not isinstance(each, int) for part in each]
            types = [part.type for part in parts if isinstance(part, Padding)]
            types += [array for border in band.stage.receives for array in border.arrays]
            if sum(array.nbytes for array in types) > 1 << 20:
                return False
            for seat, stage, arrays in band.stage.receives:
                rows = memoryview(bytes(sum(array.nbytes for array in arrays)))
                assert band.deliver(seat, stage, rows) and not band.deliver(seat, stage, rows)
            assert not band.awaited()
            for seat, arrays in band.finish_stage(band.stage_inputs()):
                pack_border(0, seat, band.position - 1, bytes(16), 0, arrays)
        return True
    return False
