"""The user's settings for preparing pictures and reading outputs."""

from dataclasses import dataclass, field

from edge_master.vision.labels import Labels
from edge_master.vision.preprocessing import PartialPreprocessing


@dataclass(frozen=True)
class Overrides:
    """The values of the flags for pictures, which take precedence over the model's metadata. None means not given."""

    preprocessing: PartialPreprocessing = field(default_factory=lambda: PartialPreprocessing())
    layout: str | None = None
    labels: Labels | None = None
    head: str | None = None
    min_score: float | None = None
    max_overlap: float | None = None

    @property
    def has_thresholds(self) -> bool:
        """Whether a setting is given that applies only to detectors."""
        return self.min_score is not None or self.max_overlap is not None
