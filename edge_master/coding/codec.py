"""Encode a linear layer's filters and inputs as shares for agents, and decode their results into its output."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from edge_master.coding import decoding, encoding, geometry
from edge_master.coding.arithmetic import CHUNK_VALUES, ScaledTensor, quiet
from edge_master.coding.codes import Code
from edge_master.coding.merging import OutputBlock, place, unmix
from edge_master.coding.types import NO_REMAINDER, Array, Axis, Remainder, Shape, Window, Wire
from edge_master.coding.verify import CheckKey, discrepancy, make_check_key
from edge_master.coding.wire import NotFinite, WrongResult, check_tensor
from edge_master.errors import InputError, OptionError


class FailedCheck(WrongResult):
    """The result is not the convolution of what was sent."""


class LayerCodec:
    """The coded filters and decoding rules of one layer, which last from frame to frame. `start` begins a round.

    `weight` is float32 (filters, channels / groups, height, width), and is kept without a copy. `verify` checks each
    result against its share, and `seed` fixes the secret of that check, for tests. `rectify` applies ReLU to the
    output. `remainder` is left out of the code. Several threads may use one codec.
    """

    dtype: np.dtype[Any] = np.dtype(np.float32)  # of the input and the output

    def __init__(
        self,
        weight: Array,
        bias: Array | None,
        window: Window,
        code: Code,
        axis: Axis,
        wire: Wire,
        verify: bool = False,
        *,
        rectify: bool = False,
        remainder: Remainder = NO_REMAINDER,
        seed: int | None = None,
    ) -> None:
        if window.groups > 1 and code.split.groups * code.groups_each > 1:
            raise OptionError(f"a grouped convolution cannot use the split {code.split}; cut its input alone")
        if remainder.filters and (remainder.rows or code.split.slabs > 1 or window.groups > 1):
            raise ValueError("filters can be left out of the code only where every filter reads the whole input")
        self.weight, self.bias, self.window = weight, bias, window
        self.code, self.axis, self.wire, self.verify = code, axis, wire, verify
        self.agent_window = geometry.agent_window(window, code.split, axis, remainder)
        self._group_size = geometry.group_size(len(weight), code.split, remainder)
        self.rectify, self.remainder = rectify, remainder
        self._seed = seed
        self._check_keys: dict[Hashable, CheckKey] = {}

    def filter_key(self, share: int) -> Hashable:
        """Return a key that is equal for shares whose filters are equal."""
        return self.code.same_filters[share]

    def filters(self, share: int) -> Array:
        """Return the share's coded groups, stacked on the output-channel axis. Unmixed ones are a view of `weight`."""
        groups = self.code.plain_groups[share]
        with quiet():
            if groups[0] is not None and groups == tuple(range(groups[0], groups[0] + len(groups))):
                filters = encoding.filter_run(self.weight, groups[0] * self._group_size, len(groups) * self._group_size)
            else:
                parts = [
                    self._mixed(weights) if group is None else self.block_filters(group)
                    for group, weights in zip(groups, self.code.group_weights[share], strict=True)
                ]
                filters = parts[0] if len(parts) == 1 else np.concatenate(parts)
            # The check key is made while the filters are at hand, so that the first frame does not mix them again.
            if self.verify and (key := self.filter_key(share)) not in self._check_keys:
                self._check_keys[key] = make_check_key(filters, self.agent_window, np.random.default_rng(self._seed))
        return filters

    def block_filters(self, group: int) -> Array:
        """Return a true group, filled up with zero filters."""
        return encoding.filter_run(self.weight, group * self._group_size, self._group_size)

    def remainder_filters(self) -> Array:
        """Return the filters with which the remainder is computed."""
        return self.weight[self.code.split.groups * self._group_size :] if self.remainder.filters else self.weight

    def start(self, x: Array) -> "RoundCodec":
        """Begin a round on float32 (batch, channels, height, width), which must not change until the round ends."""
        channels = self.weight.shape[1] * self.window.groups
        if x.dtype != self.dtype or x.ndim != 4 or x.shape[1] != channels:
            raise InputError(
                f"a layer that takes {channels} {self.dtype} channels got {x.dtype} {x.shape}; check the input"
            )
        return RoundCodec(self, x)

    def missing_blocks(self, held: frozenset[int], blocks: frozenset[int]) -> tuple[int, ...]:
        """Return the true blocks that must be added to these shares and blocks before they decode accurately."""
        return decoding.missing_blocks(self.code, self.wire, held, blocks)

    def decoder(self, held: frozenset[int], blocks: frozenset[int]) -> Array:
        """Return the matrix from the pieces of these shares, and then these blocks, to every true block."""
        return decoding.decoder(self.code, held, blocks)

    def check_arrays(self, arrays: Sequence[Array], shape: Shape) -> None:
        """Raise WrongResult unless a result's arrays carry a finite tensor of this shape."""
        check_tensor(arrays, self.wire, shape)

    @cached_property
    def _sizes(self) -> Array | None:
        """The (group, filter) powers of two that divide filters before mixing, so that large ones do not drown small.

        It is None if the code mixes no filters.
        """
        if all(None not in groups for groups in self.code.plain_groups):
            return None
        return encoding.filter_sizes(self.weight, self.code.split.groups * self._group_size).reshape(
            -1, self._group_size
        )

    def _mixed(self, weights: Array) -> Array:
        assert self._sizes is not None
        return encoding.mix_filters(self.weight, weights[:, None] * _inverse(self._sizes))

    def _check_key(self, share: int) -> CheckKey:
        if self.filter_key(share) not in self._check_keys:
            self.filters(share)
        return self._check_keys[self.filter_key(share)]


class RoundCodec:
    """The encoder and decoder of one round: it makes the shares of one input, and the output from their results.

    Only one thread may use it. It keeps the arrays that it accepts, and never writes to them. If this input leaves a
    remainder, that counts as one more block, after the true ones, and `remainder_block` is its number.
    """

    def __init__(self, codec: LayerCodec, x: Array) -> None:
        self._codec, self._code, self._x = codec, codec.code, x
        self._partition = geometry.partition_layer(
            codec.window, x.shape, len(codec.weight), codec.code.split, codec.axis, codec.remainder
        )
        self.remainder_block = len(self._partition.blocks) if self._partition.remainder else None
        self._output = np.empty(self._partition.output_shape, x.dtype)
        self._tasks: dict[int, tuple[Array, ...]] = {}
        self._results: dict[int, list[ScaledTensor]] = {}
        self._gateway_blocks: dict[int, ScaledTensor] = {}
        self._placed: set[int] = set()

    def share(self, share: int) -> tuple[Array, ...]:
        """Return a share's arrays: its slabs stacked on the batch axis, and for int16 the scale of each channel."""
        key = self._code.same_input[share]
        if key not in self._tasks:
            with quiet():
                self._encode(key)
        return self._tasks[key]

    def accept(self, share: int, arrays: Sequence[Array]) -> None:
        """Take an agent's result, or raise WrongResult and change nothing."""
        with quiet():
            self._check(share, tuple(arrays))
            batch, each = self._partition.block_shape[:2]
            y, *scales = arrays
            groups = [slice(group * each, (group + 1) * each) for group in range(self._code.groups_each)]
            pieces = self._results[share] = [
                ScaledTensor(y[slab * batch : (slab + 1) * batch, group], scales[0][group] if scales else None)
                for slab in range(self._code.slabs_each)
                for group in groups
            ]
            for piece, block in zip(pieces, self._code.plain_blocks[share], strict=True):
                if block is not None and block not in self._placed:
                    place(piece, self._target(block))
                    self._placed.add(block)

    def missing(self, held: frozenset[int], blocks: frozenset[int] = frozenset()) -> tuple[int, ...]:
        """Return the blocks still needed if these shares and blocks were at hand. Empty means decodable."""
        if (remainder := self.remainder_block) is None:
            return self._codec.missing_blocks(held, blocks)
        missing = self._codec.missing_blocks(held, blocks - {remainder})
        return missing if remainder in blocks else (*missing, remainder)

    def gateway_fraction(self) -> float:
        """Return the fraction of the work that the gateway did. The true blocks count equally, whatever is cropped."""
        coded = len(self._gateway_blocks.keys() - {self.remainder_block}) / len(self._partition.blocks)
        if self.remainder_block is None:
            return coded
        left_out = self._target(self.remainder_block).view.size / self._output.size
        return left_out + (1 - left_out) * coded

    def block_input(self, block: int) -> Array:
        """Return a block's float32 slab, for its `block_filters` or the `remainder_filters`, under `agent_window`."""
        partition, remainder = self._partition, self._partition.remainder
        if remainder and block == self.remainder_block:
            return encoding.plain_slab(self._x, remainder.slab_shape, remainder.slab)
        return encoding.plain_slab(self._x, partition.slab_shape, partition.slabs[block // self._code.split.groups])

    def accept_block(self, block: int, y: Array) -> None:
        """Take a block that the gateway computed. Later results from agents do not overwrite it."""
        self._gateway_blocks[block] = ScaledTensor(y)
        with quiet():
            place(self._gateway_blocks[block], self._target(block))
        self._placed.add(block)

    def finish(self) -> Array:
        """Decode the remaining blocks, and return the contiguous output with its bias. Nothing may be missing."""
        if self.remainder_block is not None and self.remainder_block not in self._placed:
            raise RuntimeError("the round was finished without its remainder")
        wanted = [block for block in range(len(self._partition.blocks)) if block not in self._placed]
        if wanted:
            with quiet():
                self._decode(wanted)
            self._placed.update(wanted)
        return self._output

    def _encode(self, key: int) -> None:
        x, partition, code, wire = self._x, self._partition, self._code, self._codec.wire
        # For each distinct input, in the order of sending: the one true slab that it is, or None.
        inputs = {code.same_input[j]: code.plain_slabs[j][0] if code.slabs_each == 1 else None for j in code.order}
        plain = {slab: k for k, slab in inputs.items() if slab is not None}
        all_plain_i16 = wire == "i16" and len(plain) == code.split.slabs
        if (slab := inputs[key]) is None:
            # A mixture reads the whole input, so the next few in line are made in the same pass.
            waiting = [k for k in inputs if inputs[k] is None and k != key and k not in self._tasks]
            keys = [key, *waiting[: max(1, code.needed // 4)]]
            if all_plain_i16:
                slabs = [ScaledTensor(*self.share(plain[index])) for index in sorted(plain)]
                tasks = encoding.mix_quantised(slabs, code.slab_weights[keys])
            else:
                tasks = encoding.mix_input(x, partition, code.slab_weights[keys], wire)
            self._tasks.update(zip(keys, tasks, strict=True))
        elif wire != "i16":
            self._tasks[key] = (encoding.plain_slab(x, partition.slab_shape, partition.slabs[slab]),)
        elif all_plain_i16 and x.size <= CHUNK_VALUES:
            self._tasks.update(
                (plain[index], task) for index, task in enumerate(encoding.quantised_slabs(x, partition))
            )
        else:
            self._tasks[key] = encoding.quantised_slab(x, partition, slab)

    def _decode(self, wanted: list[int]) -> None:
        code, held = self._code, frozenset(self._results)
        own = frozenset(block for block in self._gateway_blocks if block != self.remainder_block)
        if missing := self._codec.missing_blocks(held, own):
            raise RuntimeError(f"the round was finished without blocks {missing}")
        pieces = [piece for share in sorted(held) for piece in self._results[share]]
        pieces += [self._gateway_blocks[block] for block in sorted(own)]
        weights = self._codec.decoder(held, own)[wanted]
        if (sizes := self._codec._sizes) is not None:
            # Decode at the common size, which mixed filters have already, and return each channel to its own.
            groups = [group for share in sorted(held) for group in code.plain_groups[share] * code.slabs_each]
            groups += [block % code.split.groups for block in sorted(own)]
            inverse = _inverse(sizes)
            before = np.stack([np.ones(sizes.shape[1]) if g is None else inverse[g] for g in groups], axis=1)
            after = sizes[np.array(wanted) % code.split.groups].T
            weights = after[:, :, None] * weights * before[:, None, :]
        unmix(weights, pieces, [self._target(block) for block in wanted])

    def _target(self, block: int) -> OutputBlock:
        remainder = self._partition.remainder if block == self.remainder_block else None
        channels, rows, columns = remainder.block if remainder else self._partition.blocks[block]
        bias = self._codec.bias
        view = self._output[:, channels, rows, columns]
        return OutputBlock(view, None if bias is None else bias[channels], self._codec.rectify)

    def _check(self, share: int, arrays: tuple[Array, ...]) -> None:
        batch, each, height, width = self._partition.block_shape
        shape = (self._code.slabs_each * batch, self._code.groups_each * each, height, width)
        self._codec.check_arrays(arrays, shape)
        if self._codec.verify:
            excess = discrepancy(self._codec._check_key(share), self.share(share), arrays)
            if not np.isfinite(excess):
                raise NotFinite("its values cannot be checked, as they or the input are not finite or nearly so")
            if excess > 1:
                raise FailedCheck(f"its result is off by {excess:.3g} times what rounding explains")


def _inverse(sizes: Array) -> Array:
    inverse: Array = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes != 0)
    return inverse
