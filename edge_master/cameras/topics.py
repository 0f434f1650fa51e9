"""Names the MQTT topics. A camera's name or a label is always exactly one level, which no other text shares."""

import hashlib
import re
from dataclasses import dataclass

DISCOVERY_PREFIX = "homeassistant"
BIRTH_TOPIC = f"{DISCOVERY_PREFIX}/status"
ONLINE = b"online"
OFFLINE = b"offline"
LONGEST_LEVEL = 200  # bytes

# Control characters, surrogates and non-characters. A broker may hang up on a client that sends one in a string.
_PLANE_ENDS = "".join(chr(plane << 16 | end) for plane in range(17) for end in (0xFFFE, 0xFFFF))
UNFIT_CHARACTER = re.compile(f"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef{_PLANE_ENDS}]")
_ESCAPED = re.compile(rf"\A\$|[%/+#]|{UNFIT_CHARACTER.pattern}")


def level(text: str) -> str:
    """Return text as one topic level, with what MQTT reserves or forbids percent-encoded as in a URL.

    Empty text is "%", and long text ends in "%~" and its hash. Percent-encoding itself gives neither.
    """
    escaped = _ESCAPED.sub(lambda match: "".join(f"%{byte:02X}" for byte in _utf8(match[0])), text).encode()
    if len(escaped) <= LONGEST_LEVEL:
        return escaped.decode() or "%"
    end = "%~" + hashlib.sha256(escaped).hexdigest()[:32]
    return escaped[: LONGEST_LEVEL - len(end)].decode(errors="ignore") + end


def _utf8(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


@dataclass(frozen=True)
class Topics:
    prefix: str

    @property
    def status(self) -> str:
        return f"{self.prefix}/status"

    @property
    def every_count(self) -> str:
        """The filter that matches the count of any label of any camera."""
        return f"{self.prefix}/+/+/count"

    def camera_status(self, camera: str) -> str:
        return f"{self.prefix}/{level(camera)}/status"

    def camera_status_beside(self, count_topic: str) -> str:
        """Return the status topic of the camera that this count belongs to."""
        return f"{count_topic.rsplit('/', 2)[0]}/status"

    def events(self, camera: str) -> str:
        return f"{self.prefix}/{level(camera)}/events"

    def snapshot(self, camera: str) -> str:
        return f"{self.prefix}/{level(camera)}/snapshot"

    def is_snapshot(self, topic: str) -> bool:
        return topic.endswith("/snapshot")

    def count(self, camera: str, label: str) -> str:
        return f"{self.prefix}/{level(camera)}/{level(label)}/count"

    def identifier(self, *names: str) -> str:
        """Return an id for these names under this prefix, the same in every run.

        It has 23 letters and digits, which is the most that every broker must accept as a client id.
        """
        path = "\0".join([self.prefix, *map(level, names)])
        return "fcdcc" + hashlib.sha256(path.encode()).hexdigest()[:18]
