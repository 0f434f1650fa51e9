"""What the broker has yet to acknowledge: every event, and the latest payload of each retained topic."""

import itertools
from collections import deque
from dataclasses import dataclass

_STALE_TURN = -1
_ANNOUNCEMENT_TURN = 0


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retain: bool


class Outbox:
    """Hands out messages one at a time, in the order in which they were put in. It has no lock and does no I/O."""

    def __init__(self, most_events: int) -> None:
        self._most_events = most_events
        self._turns = itertools.count(_ANNOUNCEMENT_TURN + 1)
        self._events: deque[tuple[int, Message]] = deque()
        self._unacknowledged: Message | None = None  # an event that was handed out; it outlives a connection
        self._retained: dict[str, bytes] = {}
        self._due: dict[str, int] = {}  # the turn of each retained topic that is still to be sent
        self.dropped = 0

    @property
    def waiting(self) -> int:
        return len(self._events) + (self._unacknowledged is not None)

    def add_event(self, topic: str, payload: bytes) -> None:
        """Queue an event. If that is one too many, the oldest that was never sent is dropped."""
        self._events.append((next(self._turns), Message(topic, payload, retain=False)))
        if self.waiting > self._most_events:
            self._events.popleft()
            self.dropped += 1

    def drop_events(self) -> None:
        self.dropped += self.waiting
        self._events.clear()
        self._unacknowledged = None

    def retain(self, topic: str, payload: bytes) -> bool:
        """Set a topic's payload, and return whether it changed. A topic that is already due keeps its turn."""
        if self._retained.get(topic) == payload:
            return False
        self._retained[topic] = payload
        self._due.setdefault(topic, next(self._turns))
        return True

    def overwrite_stale(self, topic: str, payload: bytes) -> None:
        """Set a topic's payload ahead of all else, unless this run has given it one."""
        if topic not in self._retained:
            self._retained[topic] = payload
            self._due[topic] = _STALE_TURN

    def forget(self, topic: str) -> None:
        self._retained.pop(topic, None)
        self._due.pop(topic, None)

    def announce(self, last: str) -> None:
        """Make every retained topic due ahead of the events, ending with `last`."""
        self._due = dict.fromkeys(sorted(self._retained, key=lambda topic: topic == last), _ANNOUNCEMENT_TURN)

    def take(self, hold_events: bool) -> Message | None:
        """Return the next message. An event comes again until it is acknowledged; a retained one, on `announce`."""
        topic = min(self._due, key=self._due.__getitem__, default=None)
        if self.waiting and not hold_events:
            turn = _ANNOUNCEMENT_TURN if self._unacknowledged else self._events[0][0]
            if topic is None or turn < self._due[topic]:
                self._unacknowledged = self._unacknowledged or self._events.popleft()[1]
                return self._unacknowledged
        if topic is None:
            return None
        del self._due[topic]
        return Message(topic, self._retained[topic], retain=True)

    def acknowledge(self, message: Message) -> None:
        if message is self._unacknowledged:
            self._unacknowledged = None
