"""Model cards: the TOML files that describe the named models. docs/models.md lists their keys."""

import hashlib
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edge_master.errors import ModelError, one_line

FORMAT = 1


@dataclass(frozen=True)
class HubFile:
    """A file on the main branch of a Hugging Face repository."""

    repository: str
    file: str
    sha256: str | None = None


@dataclass(frozen=True)
class Transformer:
    """DETR's encoder and decoder. Widths come from the weights."""

    encoder_layers: int
    decoder_layers: int
    attention_heads: int


@dataclass(frozen=True)
class ResNet:
    """A trained residual network. Widths come from the weights.

    `stem`, `layer` and `shortcut` each hold the key prefixes of a convolution and of its BatchNorm. In them, {block}
    counts from 0, and {stage} and {layer} from `count_from`.
    """

    weights: HubFile
    labels: HubFile
    depths: Sequence[int]  # blocks in each stage
    kernels: Sequence[int]  # kernel size of each layer of a block
    count_from: int
    stem: Sequence[str]
    layer: Sequence[str]
    shortcut: Sequence[str]
    head: str  # the key prefix of the classifier, or of the convolution that feeds the transformer
    transformer: Transformer | None = None


@dataclass(frozen=True)
class Convolution:
    """A square convolution with bias and ReLU, then a max pool of stride 2 and window `pool`, if that is given."""

    name: str
    filters: int
    kernel: int
    stride: int = 1
    padding: int = 0
    pool: int | None = None


@dataclass(frozen=True)
class Chain:
    """Convolutions, then dense layers of the given widths, all with seeded weights."""

    seed: int
    convolutions: Sequence[Convolution]
    dense: Sequence[int]


@dataclass(frozen=True)
class Card:
    """The description of one named model."""

    name: str
    digest: str  # the SHA-256 of the card's text
    preprocessing: Mapping[str, Any]  # goes into the model's metadata as it is
    network: ResNet | Chain


def card_paths() -> dict[str, Path]:
    """Return every card's path, by model name. A wheel has them beside this module, and a checkout in models/."""
    package = Path(__file__).resolve().parent
    folder = package / "cards" if (package / "cards").is_dir() else package.parents[1] / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_card(path: Path) -> Card:
    try:
        text = path.read_text(encoding="utf-8")
        table = tomllib.loads(text)
        if table["format"] != FORMAT:
            raise ValueError(f"it has format {table['format']}, and this version reads format {FORMAT}")
        return Card(path.stem, hashlib.sha256(text.encode()).hexdigest(), table["preprocessing"], _network(table))
    except KeyError as error:
        raise ModelError(f"the model card {path} lacks the key {error}") from error
    except (OSError, TypeError, ValueError) as error:
        raise ModelError(f"cannot read the model card {path}: {one_line(error)}") from error


def _network(table: Mapping[str, Any]) -> ResNet | Chain:
    if "resnet" in table:
        transformer = Transformer(**table["transformer"]) if "transformer" in table else None
        files = HubFile(**table["weights"]), HubFile(**table["labels"])
        return ResNet(*files, **table["resnet"], transformer=transformer)
    chain = table["chain"]
    return Chain(**chain | {"convolutions": [Convolution(**layer) for layer in chain["convolutions"]]})
