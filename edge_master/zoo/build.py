"""Builds a model from its card: the graph, the weights, and the metadata that edge_master.vision reads."""

import json
from collections.abc import Callable
from pathlib import Path

from onnx import helper
from safetensors.numpy import load_file

from edge_master.errors import ModelError
from edge_master.zoo.card import Card, ResNet
from edge_master.zoo.detr import detr_model
from edge_master.zoo.hub import fetch
from edge_master.zoo.networks import chain_model, resnet_model


def build_model(card: Card, say: Callable[[str], None]) -> bytes:
    """Return the bytes of the card's .onnx file. `say` gets lines of progress for the user."""
    metadata = {"fcdcc.preprocessing": json.dumps({"format": 1, **card.preprocessing})}
    building = f"Building {card.name}; later runs take it from the cache"
    if isinstance(card.network, ResNet):
        weights = fetch(card.network.weights, say)
        metadata["fcdcc.labels"] = json.dumps(_labels(fetch(card.network.labels, say)))
        say(building)
        if card.network.transformer:
            model = detr_model(card.name, card.network, card.network.transformer, load_file(weights))
        else:
            model = resnet_model(card.name, card.network, load_file(weights))
    else:
        say(building)
        model = chain_model(card.name, card.network, len(card.preprocessing["mean"]), *card.preprocessing["size"])
    model.producer_name = "fcdcc"
    helper.set_model_props(model, metadata)
    return model.SerializeToString()


def _labels(config: Path) -> list[str]:
    try:
        by_index = json.loads(config.read_bytes())["id2label"]
        return [by_index[str(index)] for index in range(len(by_index))]
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{config} holds no labels; delete it, and it will be downloaded again") from error
