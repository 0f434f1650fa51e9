"""Check a result without repeating its work, after Freivalds.

A signed sum of a result's channels is the convolution of its input with the same signed sum of the filters. The gateway
keeps the weights of the sum secret, works out that one channel itself, and compares the two at every pixel.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from edge_master.coding.arithmetic import LEVELS, ScaledTensor, chunks, peaks, product
from edge_master.coding.types import Array, Shape, Window

# Sizes of the secret weights: far from zero, so that no single error hides, and unequal, so that two seldom cancel.
_WEIGHT_RANGE = (1.0, 1.5)
# Errors can only cancel within a pixel, so a result with few pixels gets more sums. They are cheap there.
_MOST_SUMS, _COMPARISONS = 16, 128
# The secret signs make the rounding errors of the channels add as a random walk. This many steps are 9.5 standard
# deviations of it, and 5.5 if every channel were to be off by the half step that rounding allows.
_STEPS = 2.75
# The step of a float32 result, relative to its channel's peak: what a long sum can drift by.
_FLOAT_STEP = 2.0**-17
# Roundings of the sum of the terms' magnitudes, which is all that bounds the error when the terms cancel.
_ROUNDINGS = 16
_ROUNDING = 2.0**-24
# Below this, float32 and the scales of int16 run out of exponent, and errors are no longer relative.
_FLOOR = 1e-30


@dataclass(frozen=True, eq=False)
class CheckKey:
    """The secret random sums with which the results of one set of filters are checked."""

    window: Window
    weights: Array  # (sum, output channel)
    filters: Array  # (sum, kernel position, input channel): the filters under those weights
    slack: Array  # (input channel,): the rounding error in a sum that a unit of input can cause


def make_check_key(filters: Array, window: Window, random: np.random.Generator) -> CheckKey:
    """Draw the secret weights for these filters. `window` must have no automatic padding."""
    count, depth = filters.shape[:2]
    taps, each = window.kernel[0] * window.kernel[1], count // window.groups
    shape = (_MOST_SUMS, count)
    weights = (random.uniform(*_WEIGHT_RANGE, shape) * random.choice((-1, 1), shape)).astype(np.float32)
    summed = np.empty((_MOST_SUMS, window.groups, depth * taps), np.float32)
    norms = np.empty((window.groups, depth * taps))
    for group in range(window.groups):
        members = slice(group * each, (group + 1) * each)
        flat, secret = filters[members].reshape(each, -1), weights[:, members].astype(np.float64)
        for chunk in chunks(depth * taps, 2 * each):
            part = flat[:, chunk].astype(np.float64)
            summed[:, group, chunk] = product(secret, part)
            norms[group, chunk] = np.sqrt(np.einsum("nk,nk->k", part, part))
    by_tap = np.ascontiguousarray(summed.reshape(_MOST_SUMS, -1, taps).transpose(0, 2, 1))
    # Filters that repeat along the channels, like placeholder weights, round the same way at every term of a sum.
    repeats = np.count_nonzero((by_tap[0, :, 1:] == by_tap[0, :, :-1]) & (by_tap[0, :, 1:] != 0))
    roundings = _ROUNDINGS + (depth * taps if 2 * repeats > by_tap[0].size else 0)
    slack = roundings * _ROUNDING * norms.reshape(-1, taps).sum(axis=1)
    return CheckKey(window, weights, by_tap, slack.astype(np.float32))


def discrepancy(key: CheckKey, task: tuple[Array, ...], result: tuple[Array, ...]) -> float:
    """Return a result's worst disagreement with its task, as a multiple of what rounding explains. Over 1 is wrong."""
    x, y = ScaledTensor(*task), ScaledTensor(*result)
    batch, _, height, width = y.values.shape
    if not y.values.size:
        return 0.0
    sums = min(-(-_COMPARISONS // (batch * height * width)), _MOST_SUMS)
    found = _summed(key.weights[:sums], y)
    found -= _expected(key, sums, x, y.values.shape).reshape(sums, -1)
    worst = np.abs(found, out=found).max(axis=1)

    # Steps come from the values, since an agent could widen its own tolerance by naming large scales.
    steps = peaks(y.values).astype(np.float64) * (_FLOAT_STEP if y.scales is None else y.scales / LEVELS)
    tolerance = _STEPS * np.sqrt(np.einsum("sc,c->s", np.square(key.weights[:sums]), np.square(steps))) + _FLOOR
    if (worst > tolerance).any():
        # This allowance costs another pass over the input, and only a result whose terms cancel or repeat needs it.
        magnitudes = ScaledTensor(np.abs(x.values), x.scales)
        tolerance += _summed(key.slack[None], magnitudes).max(initial=0)
    return float((worst / tolerance).max())


def _summed(weights: Array, tensor: ScaledTensor) -> Array:
    """Return weighted sums over the channels as (sum, pixel), with the pixels of the whole batch in one row."""
    if tensor.scales is not None:
        weights = weights * tensor.scales
    pixels = tensor.values.swapaxes(0, 1).reshape(weights.shape[1], -1)
    sums = np.empty((len(weights), pixels.shape[1]), np.float32)
    for chunk in chunks(pixels.shape[1], len(pixels)):
        product(weights, pixels[:, chunk].astype(np.float32, copy=False), sums[:, chunk])
    return sums


def _expected(key: CheckKey, sums: int, x: ScaledTensor, shape: Shape) -> Array:
    """Return the sums of an exact result of `shape`, by shifting and adding each kernel position's response."""
    batch, channels, *sizes = x.values.shape
    window = key.window
    responses = _summed(key.filters[:sums].reshape(-1, channels), x).reshape(sums, *window.kernel, batch, *sizes)
    expected = np.zeros((sums, batch, *shape[2:]), np.float32)
    rows, columns = (_shifts(window, i, sizes[i], shape[2 + i]) for i in (0, 1))
    for (row, from_rows, to_rows), (column, from_columns, to_columns) in itertools.product(rows, columns):
        target = expected[..., to_rows, to_columns]
        target += responses[:, row, column, :, from_rows, from_columns]
    return expected


def _shifts(window: Window, spatial: int, inputs: int, outputs: int) -> list[tuple[int, slice, slice]]:
    """Return, along one axis, each kernel position with the unpadded inputs it reads and the outputs it feeds."""
    stride, shifts = window.strides[spatial], []
    for position in range(window.kernel[spatial]):
        offset = position * window.dilations[spatial] - window.pads[spatial]
        first, last = max(-(offset // stride), 0), min((inputs - 1 - offset) // stride, outputs - 1)
        if first <= last:
            source = slice(first * stride + offset, last * stride + offset + 1, stride)
            shifts.append((position, source, slice(first, last + 1)))
    return shifts
