"""Resizes a picture as OpenCV's INTER_LINEAR does, with which detectors are trained."""

import numpy as np
from PIL import Image

from edge_agent.protocol import Array

_ROWS_AT_ONCE = 32  # Their floats stay in the processor's cache.


def resize_linear(picture: Image.Image, size: tuple[int, int], box: tuple[float, float, float, float]) -> Image.Image:
    """Resize the part within `box`, making each pixel from its four nearest.

    Pillow's `transform` does the same, but rounds down and so darkens the picture.
    """
    factor = picture.width // size[0]
    if box == (0, 0, *picture.size) and picture.size == (factor * size[0], factor * size[1]):
        # Cameras' usual sizes. Each pixel falls on one of the picture's, or in the middle of four.
        if factor % 2:
            return picture.resize(size, Image.Resampling.NEAREST) if factor > 1 else picture
        if factor == 2:
            return picture.reduce(2)
    return _interpolated(picture, size, box)


def _interpolated(picture: Image.Image, size: tuple[int, int], box: tuple[float, float, float, float]) -> Image.Image:
    channels = len(picture.mode)
    columns, rightward = _neighbours(box[0], box[2], size[0], picture.width)
    rows, downward = _neighbours(box[1], box[3], size[1], picture.height)
    # Whole rows of interleaved channels keep NumPy's inner loops long.
    pixels = np.asarray(picture).reshape(picture.height, -1)
    sides, rightward = (
        [(side[:, None] * channels + np.arange(channels)).ravel() for side in columns],
        rightward.repeat(channels),
    )
    resized = np.empty((size[1], size[0] * channels), np.uint8)
    for start in range(0, size[1], _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        taken = pixels.take(rows[:, part], axis=0)
        left, right = (taken.take(side, axis=2).astype(np.float32) for side in sides)
        above, below = _blend(left, right, rightward)
        blended = _blend(above, below, downward[part, None])
        blended += 0.5
        resized[part] = blended
    return Image.frombytes(picture.mode, size, resized.tobytes())


def _neighbours(start: float, stop: float, count: int, length: int) -> tuple[Array, Array]:
    """Return the indices of the pixels before and after each place, and the weight of the one after."""
    places = np.clip(start + (np.arange(count) + 0.5) * (stop - start) / count - 0.5, 0, length - 1)
    before = places.astype(np.intp)
    return np.stack([before, np.minimum(before + 1, length - 1)]), (places - before).astype(np.float32)


def _blend(first: Array, second: Array, weight: Array) -> Array:
    """Interpolate from `first` to `second`, overwriting `second` with the result."""
    second -= first
    second *= weight
    second += first
    return second
