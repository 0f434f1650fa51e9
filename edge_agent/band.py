"""One device's progress through a schedule, with no I/O. The agents and the gateway both run their bands with it.

Give each border to `deliver`. Whenever `awaited` is empty, run the stage's subgraph on `stage_inputs`, pass its outputs
to `finish_stage`, and send what that returns.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from edge_agent import limits
from edge_agent.protocol import DTYPES, Array
from edge_agent.schedule import Padding, Rows, Schedule, Stage, StageInput


class Band:
    """Its methods raise ValueError if the schedule does not fit the arrays, or would take too much memory."""

    def __init__(self, schedule: Schedule, arrays: Sequence[Array], most_bytes: int = limits.BAND_BYTES) -> None:
        if len(arrays) != schedule.arrays:
            raise ValueError(f"the schedule takes {schedule.arrays} arrays and {len(arrays)} came")
        self.schedule = schedule
        self.position = 0  # The number of the next stage.
        self._slots = dict(enumerate(arrays))
        self._expected = dict(schedule.borders)
        self._bytes_sent = 0
        self._most_bytes = min(most_bytes, limits.BAND_BYTES)  # Held at once, or joined for one stage.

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
        if (seat, stage) not in self._expected or self.schedule.border_bytes[seat, stage] != len(rows):
            return False
        (first, types), offset = self._expected.pop((seat, stage)), 0
        for slot, (shape, dtype) in enumerate(types, first):
            self._slots[slot] = array = np.ndarray(shape, DTYPES[dtype], rows, offset)
            offset += array.nbytes
        return True

    def stage_inputs(self) -> list[Array]:
        views = [self._views(each) for each in self.stage.inputs]
        _check_size(sum(part.nbytes for parts in views for part in parts), self._most_bytes)
        return list(map(_joined, self.stage.inputs, views))

    def finish_stage(self, outputs: Sequence[Array]) -> list[tuple[int, list[Array]]]:
        """Store the stage's outputs and move on. Return each seat to send a border to, with that border's arrays."""
        stage, slots = self.stage, self._slots
        if len(outputs) != stage.outputs:
            raise ValueError(f"the schedule expects {stage.outputs} outputs of a subgraph that has {len(outputs)}")
        slots.update(enumerate(outputs, self.schedule.first_outputs[self.position]))
        borders = [(seat, [self._rows(part) for part in parts]) for seat, parts in stage.sends]
        for slot in self.schedule.freed[self.position]:
            del slots[slot]
        _check_size(sum(array.nbytes for array in slots.values()), self._most_bytes)
        self._bytes_sent += sum(array.nbytes for _, arrays in borders for array in arrays)
        _check_size(self._bytes_sent, limits.BAND_BYTES)
        self.position += 1
        return borders

    def _views(self, each: StageInput) -> list[Array]:
        if isinstance(each, int):
            return [self._slots[each]]
        return [_padding(part) if isinstance(part, Padding) else self._rows(part) for part in each]

    def _rows(self, rows: Rows) -> Array:
        array = self._slots[rows.slot]
        if array.ndim != 4 or array.dtype.hasobject or rows.stop > array.shape[rows.axis]:
            raise ValueError(f"the schedule takes rows up to {rows.stop} of {array.dtype} {array.shape}")
        return array[:, :, rows.start : rows.stop] if rows.axis == 2 else array[:, rows.start : rows.stop]


def _joined(parts: StageInput, views: Sequence[Array]) -> Array:
    if isinstance(parts, int) or len(parts) == 1:
        return np.require(views[0], requirements=("C", "A"))
    axis = next((part.axis for part in parts if isinstance(part, Rows)), 2)
    try:
        return np.concatenate(views, axis, casting="no")
    except TypeError as error:
        raise ValueError("the schedule joins rows of different types") from error


@lru_cache(256)
def _padding(padding: Padding) -> Array:
    """The result is a view of one number, so it takes no memory."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(np.float64(padding.value).astype(DTYPES[padding.type.dtype]), padding.type.shape)


def _check_size(size: int, most: int) -> None:
    if size > most:
        raise ValueError(f"the band's tensors are past the limit of {most // limits.MIB} MiB")
