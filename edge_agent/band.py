"""One device's progress through a schedule, with no I/O. The agents and the gateway both run their bands with it.

Give each border to `deliver`. Whenever `awaited` is empty, run the stage's subgraph on `stage_inputs`, pass its outputs
to `finish_stage`, and send what that returns.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from edge_agent import limits
from edge_agent.protocol import Array
from edge_agent.schedule import Padding, Rows, Schedule, Shape, Stage, StageInput


class Band:
    """Its methods raise ValueError if the schedule does not fit the arrays, or would take too much memory."""

    def __init__(self, schedule: Schedule, arrays: Sequence[Array]) -> None:
        if len(arrays) != schedule.arrays:
            raise ValueError(f"the schedule takes {schedule.arrays} arrays and {len(arrays)} came")
        self.schedule = schedule
        self.position = 0  # The number of the next stage.
        self._slots = dict(enumerate(arrays))
        self._expected = dict(schedule.borders)
        self._bytes_sent = 0

    @property
    def done(self) -> bool:
        return self.position == len(self.schedule.stages)

    @property
    def stage(self) -> Stage:
        return self.schedule.stages[self.position]

    def awaited(self) -> list[int]:
        """Return the seats whose borders the next stage still lacks."""
        return [border.seat for border in self.stage.receives if (border.seat, border.stage) in self._expected]

    def deliver(self, seat: int, stage: int, rows: memoryview) -> bool:
        """Take a border's bytes. Return False, and keep nothing, if it is unexpected, repeated or of the wrong size."""
        slot, shapes = self._expected.get((seat, stage), (0, None))
        if shapes is None or 4 * sum(sizes := [math.prod(shape) for shape in shapes]) != len(rows):
            return False
        del self._expected[seat, stage]
        offset = 0
        for shape, size in zip(shapes, sizes, strict=True):
            self._slots[slot] = np.ndarray(shape, "<f4", rows, offset)
            slot, offset = slot + 1, offset + 4 * size
        return True

    def stage_inputs(self) -> list[Array]:
        views = [self._views(each) for each in self.stage.inputs]
        _check_size(sum(part.nbytes for parts in views for part in parts))
        return [
            np.concatenate(parts, 2) if len(parts) > 1 else np.require(parts[0], requirements=("C", "A"))
            for parts in views
        ]

    def finish_stage(self, outputs: Sequence[Array]) -> list[tuple[int, list[Array]]]:
        """Store the stage's outputs and move on. Return each seat to send a border to, with that border's arrays."""
        stage, slots = self.stage, self._slots
        if len(outputs) != stage.outputs:
            raise ValueError(f"the schedule expects {stage.outputs} outputs of a subgraph that has {len(outputs)}")
        slots.update(enumerate(outputs, self.schedule.first_outputs[self.position]))
        borders = [(seat, [self._rows(part) for part in parts]) for seat, parts in stage.sends]
        for slot in self.schedule.freed[self.position]:
            del slots[slot]
        _check_size(sum(array.nbytes for array in slots.values()))
        self._bytes_sent += sum(array.nbytes for _, arrays in borders for array in arrays)
        _check_size(self._bytes_sent)
        self.position += 1
        return borders

    def _views(self, each: StageInput) -> list[Array]:
        if isinstance(each, int):
            return [self._slots[each]]
        return [_padding(*part) if isinstance(part, Padding) else self._rows(part) for part in each]

    def _rows(self, rows: Rows) -> Array:
        array = self._slots[rows.slot]
        if array.ndim != 4 or array.dtype != np.float32 or rows.stop > array.shape[2]:
            raise ValueError(f"the schedule takes rows up to {rows.stop} of {array.dtype} {array.shape}")
        return array[:, :, rows.start : rows.stop]


@lru_cache(256)
def _padding(value: float, shape: Shape) -> Array:
    """The result is a view of one number, so it takes no memory."""
    with np.errstate(over="ignore"):
        return np.broadcast_to(np.float32(value), shape)


def _check_size(size: int) -> None:
    if size > limits.BAND_BYTES:
        raise ValueError(f"the band's tensors are past the limit of {limits.BAND_BYTES // limits.MIB} MiB")
