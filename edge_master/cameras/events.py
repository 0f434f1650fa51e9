"""What a watched camera reports when an object comes or goes."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any

from edge_master.pipeline.records import iso_time


class EventKind(StrEnum):
    APPEARED = "appeared"
    LEFT = "left"


@dataclass(frozen=True)
class Event:
    camera: str
    kind: EventKind
    id: int
    label: str
    score: float
    box: tuple[float, float, float, float]  # where it was last seen
    time: datetime

    def json_fields(self) -> dict[str, Any]:
        fields = {"event": self.kind.value, "id": self.id, "label": self.label, "score": self.score}
        return fields | {"box": list(self.box), "time": iso_time(self.time)}
