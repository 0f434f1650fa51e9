"""The convolutions of the paper's three networks, with seeded inputs and filters for them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from edge_master.coding.codes import Code, make_code, splits_for
from edge_master.coding.geometry import output_shape
from edge_master.coding.types import Array, Shape, Window
from edge_master.planning.paper import best_split
from edge_master.zoo.card import Chain, card_paths, read_card

MODELS = ("lenet5", "alexnet", "vgg16")


@dataclass(frozen=True)
class Layer:
    model: str
    name: str
    window: Window
    input_shape: Shape
    filters: int

    @property
    def weight_shape(self) -> Shape:
        return (self.filters, self.input_shape[1], *self.window.kernel)

    @property
    def output_shape(self) -> Shape:
        return output_shape(self.window, self.input_shape, self.filters)

    def operands(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """Return a standard normal input and He-scaled normal filters, which give outputs a variance of about 2."""
        random = np.random.default_rng(0)
        x = random.standard_normal(self.input_shape)
        weight = random.normal(0, math.sqrt(2 / math.prod(self.weight_shape[1:])), self.weight_shape)
        return x.astype(dtype), weight.astype(dtype)

    def cheapest_crme(self, agents: int, needed: int) -> Code:
        """Return the CRME code whose split the paper's cost model prefers, among those no finer than the layer."""
        splits = splits_for("crme", agents, needed)
        fitting = (split for split in splits if split.slabs <= self.output_shape[2] and split.groups <= self.filters)
        return make_code("crme", agents, best_split(self.window, self.input_shape, self.filters, fitting))


def convolutions(model: str) -> list[Layer]:
    """Return the convolutions of one of MODELS, read from its card."""
    card = read_card(card_paths()[model])
    assert isinstance(card.network, Chain)
    shape: Shape = (1, len(card.preprocessing["mean"]), *card.preprocessing["size"])
    layers = []
    for entry in card.network.convolutions:
        pad = entry.padding
        window = Window((entry.kernel, entry.kernel), (entry.stride, entry.stride), pads=(pad, pad, pad, pad))
        layers.append(Layer(model, entry.name, window, shape, entry.filters))
        shape = layers[-1].output_shape
        if entry.pool:
            shape = output_shape(Window((entry.pool, entry.pool), (2, 2)), shape, entry.filters)
    return layers


def mean_squared_error(found: Array, expected: Array) -> float:
    return float(np.square(np.subtract(found, expected, dtype=np.float64)).mean())
