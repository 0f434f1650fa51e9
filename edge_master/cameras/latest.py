"""A camera's latest picture, which is drawn only if somebody asks for it."""

import io
import threading
from collections.abc import Callable

from PIL import Image

from edge_master.cameras.zones import Zone
from edge_master.vision.drawing import Canvas
from edge_master.vision.tasks.base import Answer

JPEG_QUALITY = 80
_ZONE_COLOUR = 3  # as a class index


class AnnotatedPicture:
    """One frame with its answer. It is decoded and drawn at most once, on the thread of the first to ask."""

    def __init__(self, number: int, picture: Callable[[], Image.Image], answer: Answer, zone: Zone | None) -> None:
        self.number = number
        self._content: Callable[[], Image.Image] | bytes = picture
        self._answer, self._zone = answer, zone
        self._lock = threading.Lock()

    def jpeg(self) -> bytes:
        """Raises InputError if the memory limit leaves no room to decode the picture."""
        with self._lock:
            if not isinstance(self._content, bytes):
                canvas = Canvas(self._content())
                if self._zone:
                    canvas.polygon(_ZONE_COLOUR, self._zone.in_pixels(canvas.picture.size))
                self._answer.draw(canvas)
                canvas.picture.save(file := io.BytesIO(), "JPEG", quality=JPEG_QUALITY)
                self._content = file.getvalue()
            return self._content
