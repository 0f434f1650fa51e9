"""Decoding matrices, and the conditioning guard that decides whether a set of results is good enough to decode.

`held` is a set of shares and `blocks` a set of true blocks that the gateway computed. Every piece is taken to carry
noise in proportion to the norm of its row, and the noise gain is the most by which decoding magnifies that noise. The
functions are pure, and their caches are bounded and thread-safe.
"""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from edge_master.coding.arithmetic import product
from edge_master.coding.codes import Code
from edge_master.coding.types import Array, Wire

# ResNet-50 with every convolution decoded at the limit stays some four times within the accuracy contract.
GAIN_LIMITS: Mapping[Wire, float] = {"f32": 50.0, "i16": 8.0}

# Stands for the infinite variance of a block that nothing determines: far past the limits, well within float64.
_UNKNOWN_VARIANCE = 1e8


def noise_gain(code: Code, held: frozenset[int], blocks: frozenset[int] = frozenset()) -> float:
    """Return the largest row norm of the least-squares decoder of unit rows, or inf if a block is undetermined."""
    rows, _ = unit_rows(code, held, blocks)
    if len(rows) < rows.shape[1]:
        return math.inf
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    if values[-1] <= values[0] * np.finfo(np.float64).eps:
        return math.inf
    return float(np.linalg.norm(vectors.T / values, axis=1).max())


@lru_cache(maxsize=4096)
def missing_blocks(code: Code, wire: Wire, held: frozenset[int], blocks: frozenset[int]) -> tuple[int, ...]:
    """Return the true blocks that the gateway must still compute to bring the noise gain within the wire's limit.

    They are chosen greedily, the one with the largest variance first.
    """
    rows, _ = unit_rows(code, held, blocks)
    covariance = _covariance(rows)
    chosen: list[int] = []
    while True:
        block = int(covariance.diagonal().argmax())
        if covariance[block, block] <= GAIN_LIMITS[wire] ** 2:
            return tuple(sorted(chosen))
        chosen.append(block)
        _observe(covariance, np.eye(1, len(covariance), block)[0])


@lru_cache(maxsize=512)
def decoder(code: Code, held: frozenset[int], blocks: frozenset[int]) -> Array:
    """Return the float32 least-squares matrix from the pieces at hand to every true block. None may be missing.

    Its columns are the pieces of the held shares, then the gateway's blocks, each in rising order.
    """
    rows, norms = unit_rows(code, held, blocks)
    matrix = product(_covariance(rows), rows.T)
    # One Newton step removes the slight pull towards zero that a finite unknown variance has.
    matrix = 2 * matrix - product(product(matrix, rows), matrix)
    weights: Array = (matrix / norms).astype(np.float32)
    weights.flags.writeable = False
    return weights


def unit_rows(code: Code, held: frozenset[int], blocks: frozenset[int]) -> tuple[Array, Array]:
    """Return the (piece, true block) weights of the pieces at hand, scaled to unit norm, and their norms."""
    count = math.prod(code.split)
    rows = np.vstack([code.block_weights[sorted(held)].reshape(-1, count), np.eye(count)[sorted(blocks)]])
    norms = np.linalg.norm(rows, axis=1)
    return rows / norms[:, None], norms


def _covariance(rows: Array) -> Array:
    """Return the true blocks' covariance given these rows. LAPACK is avoided, as its threads can stall a round."""
    covariance: Array = _UNKNOWN_VARIANCE * np.eye(rows.shape[1])
    for row in rows:
        _observe(covariance, row)
    return covariance


def _observe(covariance: Array, row: Array) -> None:
    """Update the covariance in place for one more piece, whose noise has unit variance."""
    correction = np.einsum("ij,j->i", covariance, row)
    correction /= math.sqrt(1 + correction @ row)
    covariance -= np.outer(correction, correction)
