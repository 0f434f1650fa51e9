"""The codes that the stability experiment compares, each for a number of agents and of results needed."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from edge_master.coding.codes import Code, make_code
from edge_master.coding.types import Array, Split


def crme(agents: int, needed: int) -> Code:
    """The paper's code. An agent takes two slabs and two groups, so each side is cut twice as finely as usual."""
    slabs, groups = _squarest(needed)
    return make_code("crme", agents, Split(2 * slabs, 2 * groups))


def polynomial(agents: int, needed: int) -> Code:
    """Yu, Maddah-Ali and Avestimehr's code over the reals: powers of points spread evenly over [−1, 1]."""
    points = np.linspace(-1, 1, agents)
    slab_degrees, group_degrees = _degrees(needed)
    return Code("polynomial", points**slab_degrees, points**group_degrees, agents)


def fahim_cadambe(agents: int, needed: int) -> Code:
    """Chebyshev polynomials in place of the powers, at the Chebyshev points. That of degree 0 is scaled by 1/√2."""
    angles = np.pi * (np.arange(agents) + 0.5) / agents
    slabs, groups = (np.where(degrees, np.cos(degrees * angles), math.sqrt(0.5)) for degrees in _degrees(needed))
    return Code("fahim-cadambe", slabs, groups, agents)


def random_khatri_rao(agents: int, needed: int) -> Code:
    """Subramaniam, Heidarzadeh and Narayanan's code, not systematic: one draw of standard normal weights."""
    random = np.random.default_rng(0)
    slabs, groups = (random.standard_normal((side, agents)) for side in _squarest(needed))
    return Code("random-khatri-rao", slabs, groups, agents)


def systematic(agents: int, needed: int) -> Code:
    """The product's default code, with only one side cut, as the planner chooses on large clusters."""
    return make_code("systematic", agents, Split(1, needed))


RIVALS: Mapping[str, Callable[[int, int], Code]] = {
    "crme": crme,
    "polynomial": polynomial,
    "fahim-cadambe": fahim_cadambe,
    "random-khatri-rao": random_khatri_rao,
    "systematic": systematic,
}


def _squarest(blocks: int) -> Split:
    slabs = max(side for side in range(1, math.isqrt(blocks) + 1) if blocks % side == 0)
    return Split(slabs, blocks // slabs)


def _degrees(blocks: int) -> tuple[Array, Array]:
    """Return a column of degrees for the slabs and one for the groups, such that each block's sum is distinct."""
    slabs, groups = _squarest(blocks)
    return np.arange(slabs)[:, None], slabs * np.arange(groups)[:, None]
