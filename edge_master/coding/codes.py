"""Codes: which mixtures of input slabs and of filter groups each agent is given."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from edge_master.coding.types import Array, Split
from edge_master.errors import OptionError

CODES = ("systematic", "crme", "replication", "uncoded")

# With more agents, no search has found outer-product parity rows that are well conditioned.
_TWO_SIDED_AGENTS = 8
_SEARCH_SETS = 70  # every survivor set of up to eight agents


@dataclass(frozen=True, eq=False)
class Code:
    """A code for n `agents` as a pair of real matrices, the paper's A (k_A × n·a) and B (k_B × n·b).

    Share j takes a consecutive columns of `slab_mix` and b of `group_mix`. Its result is a·b pieces, every coded slab
    convolved with every coded group, and each piece is a mixture of the true blocks, numbered slab·k_B + group.

    The four fields and `needed` are public; the other properties serve the codec.
    """

    name: str
    slab_mix: Array
    group_mix: Array
    agents: int

    def __post_init__(self) -> None:
        if not isinstance(self.agents, int | np.integer):
            raise OptionError(f"a code's agents must be a whole number, not {self.agents!r}")
        for side in ("slab_mix", "group_mix"):
            try:
                matrix = np.asarray(getattr(self, side)).astype(np.float64, casting="same_kind")
            except (TypeError, ValueError):
                raise OptionError(f"{side} must be a matrix of real numbers, with rows of one length") from None
            if self.agents < 1 or matrix.ndim != 2 or not matrix.size or matrix.shape[1] % self.agents:
                raise OptionError(f"{side} has shape {matrix.shape}; give each of {self.agents} agents as many columns")
            if not (np.isfinite(matrix).all() and matrix.any(axis=0).all()):
                raise OptionError(f"{side} has a column that is zero or not finite; every column must mix something")
            matrix.flags.writeable = False
            object.__setattr__(self, side, matrix)
        if self.needed > self.agents:
            raise OptionError(
                f"the split {self.split} needs {self.needed} agents under the {self.name} code and there are "
                f"{self.agents}; choose a smaller split"
            )

    @cached_property
    def split(self) -> Split:
        return Split(len(self.slab_mix), len(self.group_mix))

    @cached_property
    def slabs_each(self) -> int:
        return int(self.slab_mix.shape[1]) // self.agents

    @cached_property
    def groups_each(self) -> int:
        return int(self.group_mix.shape[1]) // self.agents

    @cached_property
    def needed(self) -> int:
        """The fewest shares that can determine every block."""
        return -(-math.prod(self.split) // (self.slabs_each * self.groups_each))

    @cached_property
    def order(self) -> tuple[int, ...]:
        """Every share in the order of sending: plain ones first, and last those that decoding misses least."""
        # CRME sets its shares round a circle with an odd number of places, so an even number leaves one gap already.
        places = self.agents | 1
        spare = _evenly_spaced(places, places - self.needed)
        return tuple(sorted(range(self.agents), key=lambda j: (None in self.plain_blocks[j]) * (1 + (j in spare))))

    @cached_property
    def slab_weights(self) -> Array:
        """The weights of `slab_mix` as (share, coded slab, true slab)."""
        return self.slab_mix.T.reshape(self.agents, self.slabs_each, -1)

    @cached_property
    def group_weights(self) -> Array:
        """The weights of `group_mix` as (share, coded group, true group)."""
        return self.group_mix.T.reshape(self.agents, self.groups_each, -1)

    @cached_property
    def block_weights(self) -> Array:
        """The weights of each result as (share, piece, true block). A piece's number is coded slab·b + coded group."""
        return np.stack([np.kron(*pair) for pair in zip(self.slab_weights, self.group_weights, strict=True)])

    @cached_property
    def plain_slabs(self) -> tuple[tuple[int | None, ...], ...]:
        """For each share and coded slab, the true slab that it is, or None for a mixture."""
        return _plain(self.slab_weights)

    @cached_property
    def plain_groups(self) -> tuple[tuple[int | None, ...], ...]:
        """For each share and coded group, the true group that it is, or None for a mixture."""
        return _plain(self.group_weights)

    @cached_property
    def plain_blocks(self) -> tuple[tuple[int | None, ...], ...]:
        """For each share and piece, the true block that it is, or None for a mixture."""
        return tuple(
            tuple(None if s is None or g is None else s * self.split.groups + g for s in slabs for g in groups)
            for slabs, groups in zip(self.plain_slabs, self.plain_groups, strict=True)
        )

    @cached_property
    def same_input(self) -> tuple[int, ...]:
        """For each share, the lowest share that has the same input."""
        return _first_equal(self.slab_weights)

    @cached_property
    def same_filters(self) -> tuple[int, ...]:
        """For each share, the lowest share that has the same filters."""
        return _first_equal(self.group_weights)


def needed_for(name: str, split: Split) -> int:
    """Return how many results the named code needs under this split."""
    _check_name(name)
    if min(split) < 1:
        raise OptionError(f"the split {split} is impossible; each side must be at least 1")
    if name != "crme":
        return math.prod(split)
    if any(side > 1 and side % 2 for side in split):
        raise OptionError(f"the crme code cannot use the split {split}; each side must be 1 or even")
    return math.prod(max(1, side // 2) for side in split)


def splits_for(name: str, agents: int, needed: int) -> tuple[Split, ...]:
    """Return the splits worth trying when `needed` of `agents` must answer, those with most slabs first."""
    _check_name(name)
    if not 1 <= needed <= agents:
        raise OptionError(f"{needed} results cannot be asked of {agents} agents; tolerate 0 to {agents - 1} of them")
    splits = [Split(needed // groups, groups) for groups in range(1, needed + 1) if needed % groups == 0]
    if name == "crme" and needed > 1:
        splits = [Split(2 * needed, 1), *(Split(2 * s, 2 * g) for s, g in splits), Split(1, 2 * needed)]
    if name == "systematic" and agents > _TWO_SIDED_AGENTS:
        splits = [split for split in splits if 1 in split]
    return tuple(splits)


@lru_cache(maxsize=256)
def make_code(name: str, agents: int, split: Split) -> Code:
    """Build one of CODES. "replication" and "uncoded" are baselines: not every `needed` of their shares decode."""
    needed = needed_for(name, split)
    if needed > agents or (name == "uncoded" and needed != agents):
        raise OptionError(
            f"the split {split} needs {needed} agents under the {name} code and there are {agents}; change the split"
        )
    if name == "crme":
        slab_mix = _rotations(agents, split.slabs, 1)
        return Code(name, slab_mix, _rotations(agents, split.groups, max(1, split.slabs // 2)), agents)

    parity = _evenly_spaced(agents, agents - needed) if name == "systematic" else []
    plain = [share for share in range(agents) if share not in parity]
    blocks = np.zeros(agents, int)
    blocks[plain] = np.arange(len(plain)) % needed
    slab_mix = np.eye(split.slabs)[:, blocks // split.groups]
    group_mix = np.eye(split.groups)[:, blocks % split.groups]
    if parity and min(split) > 1:
        slab_mix[:, parity], group_mix[:, parity] = _searched_parity(split, plain, parity)
    elif parity:
        (slab_mix if split.groups == 1 else group_mix)[:, parity] = _harmonic_parity(plain, parity)
    return Code(name, slab_mix, group_mix, agents)


def _check_name(name: str) -> None:
    if name not in CODES:
        raise OptionError(f"there is no code named {name!r}; choose one of {', '.join(CODES)}")


def _evenly_spaced(agents: int, count: int) -> list[int]:
    return [(step + 1) * agents // count - 1 for step in range(count)]


def _plain(weights: Array) -> tuple[tuple[int | None, ...], ...]:
    return tuple(
        tuple(int(row.argmax()) if np.count_nonzero(row) == 1 and row.max() == 1 else None for row in share)
        for share in weights
    )


def _first_equal(weights: Array) -> tuple[int, ...]:
    first: dict[tuple[float, ...], int] = {}
    return tuple(first.setdefault(tuple(share.flat), index) for index, share in enumerate(weights))


def _unit(rows: Array) -> Array:
    unit: Array = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    return unit


def _rotations(agents: int, side: int, step: int) -> Array:
    """Return one side of CRME. Its 2×2 block (i, j) rotates by j·i·step times 2π/q, for the least odd q ≥ n."""
    if side == 1:
        return np.ones((1, agents))
    points = agents | 1
    angles = 2 * np.pi / points * (np.outer(range(side // 2), range(agents)) * step % points)
    cos, sin = np.cos(angles), np.sin(angles)
    return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 3, 1).reshape(side, 2 * agents)


def _harmonic_parity(plain: list[int], parity: list[int]) -> Array:
    """Return parity columns that interpolate a trigonometric polynomial through plain shares set round a circle."""
    agents, needed = len(plain) + len(parity), len(plain)
    angles = np.outer(2 * np.pi * np.arange(agents) / agents, np.arange(needed) - (needed - 1) / 2)
    samples = np.cos(angles) + np.sin(angles)
    return _unit(samples[parity] @ np.linalg.inv(samples[plain])).T


def _searched_parity(split: Split, plain: list[int], parity: list[int]) -> tuple[Array, Array]:
    """Return parity columns for both sides, from a seeded hill climb on the worst noise gain over survivor sets.

    An agent convolves one slab with one group, so its row of block weights can only be an outer product.
    """
    agents, needed = len(plain) + len(parity), len(plain)
    random = np.random.default_rng(0)
    if math.comb(agents, needed) <= _SEARCH_SETS:
        survivors = np.array(list(itertools.combinations(range(agents), needed)))
    else:
        neighbours = (np.arange(agents)[:, None] + np.arange(needed)) % agents
        survivors = np.vstack([neighbours, *(random.permutation(agents)[:needed] for _ in range(agents))])

    def sides(points: Array) -> tuple[Array, Array]:
        return _unit(points[..., : split.slabs]), _unit(points[..., split.slabs :])

    def worst_variance(points: Array) -> Array:
        rows = np.empty((len(points), agents, needed))
        rows[:, plain] = np.eye(needed)
        rows[:, parity] = np.einsum("cps,cpg->cpsg", *sides(points)).reshape(len(points), len(parity), needed)
        worst: Array = np.square(np.linalg.inv(rows[:, survivors])).sum(axis=-1).max(axis=(1, 2))
        return worst

    # A few climbers at once; a large code gets fewer steps, so that the search stays short.
    points = random.standard_normal((8, len(parity), sum(split)))
    scores = worst_variance(points)
    for step_size in np.geomspace(1, 0.03, min(300, 1_000_000 // (survivors.size * needed))):
        trials = points + step_size * random.standard_normal(points.shape)
        trial_scores = worst_variance(trials)
        better = trial_scores < scores
        points[better], scores[better] = trials[better], trial_scores[better]
    slabs, groups = sides(points[scores.argmin()])
    return slabs.T, groups.T
