"""One device's progress through a schedule, with no I/O. The agents and the gateway both run their bands with it.

Give each border to `deliver`. Whenever the band is `ready`, run the stage's subgraph on `stage_inputs`, pass its
outputs to `finish_stage`, and send what that returns.

A frame comes through here dozens of times, so the methods make few Python calls.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from edge_agent import limits
from edge_agent.protocol import DTYPES, Array, total_bytes
from edge_agent.schedule import Padding, Rows, Schedule, Stage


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

    @property
    def ready(self) -> bool:
        """Whether the next stage has all its borders."""
        return self._expected.keys().isdisjoint(self.schedule.needed[self.position])

    def awaited(self) -> list[int]:
        """Return the seats whose borders the next stage still lacks."""
        return [key[0] for key in self.schedule.needed[self.position] if key in self._expected]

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
        inputs, size = [], 0
        for each in self.stage.inputs:
            views, axis = ([self._slots[each]], 0) if isinstance(each, int) else self._views(each)
            if (size := size + total_bytes(views)) > self._most_bytes:
                raise _too_large(self._most_bytes)
            inputs.append(_joined(views, axis))
        return inputs

    def finish_stage(self, outputs: Sequence[Array]) -> list[tuple[int, list[Array]]]:
        """Store the stage's outputs and move on. Return each seat to send a border to, with that border's arrays."""
        stage, slots = self.stage, self._slots
        if len(outputs) != stage.outputs:
            raise ValueError(f"the schedule expects {stage.outputs} outputs of a subgraph that has {len(outputs)}")
        slots.update(enumerate(outputs, self.schedule.first_outputs[self.position]))
        borders = []
        for seat, parts in stage.sends:
            borders.append((seat, arrays := self._views(parts)[0]))
            self._bytes_sent += total_bytes(arrays)
        for slot in self.schedule.freed[self.position]:
            del slots[slot]
        if total_bytes(slots.values()) > self._most_bytes:
            raise _too_large(self._most_bytes)
        if self._bytes_sent > limits.BAND_BYTES:
            raise _too_large(limits.BAND_BYTES)
        self.position += 1
        return borders

    def _views(self, parts: Sequence[Rows | Padding]) -> tuple[list[Array], int]:
        """Return the parts without copying them, and the axis of the first that has rows."""
        views, row_axis = [], 0
        for part in parts:
            if isinstance(part, Padding):
                views.append(_padding(part))
                continue
            slot, start, stop, axis = part
            array, row_axis = self._slots[slot], row_axis or axis
            if array.ndim != 4 or array.dtype.hasobject or stop > array.shape[axis]:
                raise ValueError(f"the schedule takes rows up to {stop} of {array.dtype} {array.shape}")
            views.append(array[:, :, start:stop] if axis == 2 else array[:, start:stop])
        return views, row_axis or 2


def _joined(views: Sequence[Array], axis: int) -> Array:
    if len(views) == 1:
        flags = views[0].flags
        return views[0] if flags.c_contiguous and flags.aligned else views[0].copy()
    try:
        return np.concatenate(views, axis, casting="no")
    except TypeError as error:
        raise ValueError("the schedule joins rows of different types") from error


@lru_cache(256)
def _padding(padding: Padding) -> Array:
    """The result is a view of one number, so it takes no memory."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(np.float64(padding.value).astype(DTYPES[padding.type.dtype]), padding.type.shape)


def _too_large(most: int) -> ValueError:
    return ValueError(f"the band's tensors are past the limit of {most // limits.MIB} MiB")
