"""The kinds of answer that a model can give. Each kind is one file, with an `Answer` and the `Decoder` that makes it.

To add a kind, write its file and put its decoder in `DECODERS`.
"""

from edge_master.errors import OptionError
from edge_master.vision.evidence import NotDecoded, OutputInfo
from edge_master.vision.tasks.base import Decoder
from edge_master.vision.tasks.classification import ClassDecoder
from edge_master.vision.tasks.detection import YoloDecoder
from edge_master.vision.tasks.detr import DetrDecoder
from edge_master.vision.tasks.oriented import OrientedDecoder
from edge_master.vision.tasks.pose import PoseDecoder
from edge_master.vision.tasks.raw import RawDecoder
from edge_master.vision.tasks.segmentation import SegmentationDecoder

# Without --head, the first decoder that accepts the model is used. ClassDecoder accepts all, so new ones go before it.
DECODERS: tuple[type[Decoder], ...] = (
    SegmentationDecoder,
    PoseDecoder,
    OrientedDecoder,
    DetrDecoder,
    YoloDecoder,
    ClassDecoder,
    RawDecoder,
)
HEADS = tuple(head for kind in DECODERS for head in kind.heads)


def choose_decoder(info: OutputInfo) -> Decoder:
    """Return the decoder for a model's outputs. Raises OptionError if the flags do not suit the model."""
    head, decoder, refusal = info.overrides.head, None, None
    for kind in DECODERS:
        try:
            if (head is None or head in kind.heads) and (decoder := kind.for_model(info)):
                break
        except NotDecoded as error:
            refusal = refusal or error
    if decoder is None:
        raise refusal or OptionError(f"--head {head} does not apply to this model")
    if decoder.finds_objects:
        return decoder
    if info.overrides.has_thresholds:
        cause = f": {refusal}" if refusal else ""
        raise OptionError(f"--min-score and --max-overlap apply to detectors, and this model is not read as one{cause}")
    return RawDecoder(str(refusal)) if refusal and not decoder.classes else decoder
