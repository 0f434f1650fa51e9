"""The kinds of answer that a model can give. Each kind is one file, with an `Answer` and the `Decoder` that makes it.

To add a kind, write its file and put its decoder in `DECODERS`.
"""

import logging

from edge_master.errors import OptionError
from edge_master.vision.heads import why_no_boxes
from edge_master.vision.tasks.base import Decoder, OutputInfo
from edge_master.vision.tasks.classification import ClassDecoder
from edge_master.vision.tasks.detection import YoloDecoder
from edge_master.vision.tasks.raw import RawDecoder

log = logging.getLogger(__name__)

# Without --head, the first decoder that accepts the model is used. ClassDecoder accepts all, so new ones go before it.
DECODERS: tuple[type[Decoder], ...] = (YoloDecoder, ClassDecoder, RawDecoder)
HEADS = tuple(head for kind in DECODERS for head in kind.heads)


def choose_decoder(info: OutputInfo) -> Decoder:
    """Return the decoder for a model's outputs. Raises OptionError if the flags do not suit the model."""
    head = info.overrides.head
    kinds = (kind for kind in DECODERS if head is None or head in kind.heads)
    decoder = next(filter(None, (kind.for_model(info) for kind in kinds)), None)
    if decoder is None:
        raise OptionError(f"--head {head} does not apply to this model")
    if not decoder.finds_objects:
        if info.overrides.has_thresholds:
            raise OptionError("--min-score and --max-overlap apply to detectors, and this model is not read as one")
        if head is None and (reason := why_no_boxes(info.shapes, info.description)):
            log.warning("%s; its outputs are given raw", reason)
    return decoder
