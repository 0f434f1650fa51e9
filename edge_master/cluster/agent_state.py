"""An agent's life, as two small state machines that take the same events.

`Liveness` says whether the agent answers, and `Trust` says what its answers are worth. They are apart because an
agent that is quarantined stays so through a dropped connection, until its process restarts.

               RECONNECTING                                       LATE
        ┌──────────────────────┐                          ┌────────────────┐
        ▼      HELLO_SENT      │       STATUS             │    ON_TIME     ▼
    CONNECTING ─────────► UNANSWERED ────────► UP      TRUSTED ◄─────── SUSPECT
                               ▲               │          ▲ │              │
                               └───────────────┘ RESTARTED│ ▼ WRONG_RESULT │
                                LOST, RESTARTED        QUARANTINED ◄───────┘

An event that a table does not list for a state leaves that state as it is.
"""

from dataclasses import dataclass
from enum import Enum, auto

SILENCE_SECONDS = 3.0  # An agent unheard for this long is lost. Wi-Fi power saving can stretch a round trip to 2 s.


class Liveness(Enum):
    CONNECTING = auto()  # A new connection is being made. A Status that arrives now belongs to the old one.
    UNANSWERED = auto()  # A heartbeat has been sent, and the agent has not answered it or has stopped answering.
    UP = auto()


class Trust(Enum):
    TRUSTED = auto()
    SUSPECT = auto()  # Its last task stalled or was lost. It gets work, but no round waits for it.
    QUARANTINED = auto()  # It returned a wrong result, and gets no work.


class AgentEvent(Enum):
    RECONNECTING = auto()  # The gateway dropped the connection and began a new one.
    HELLO_SENT = auto()
    STATUS = auto()  # The agent answered a heartbeat.
    LOST = auto()  # It fell silent, or its connection closed.
    RESTARTED = auto()  # A reply came from a new process.
    ON_TIME = auto()  # A task ended well.
    LATE = auto()  # A task stalled, was lost or was refused.
    WRONG_RESULT = auto()


_LIVENESS = {
    (Liveness.CONNECTING, AgentEvent.HELLO_SENT): Liveness.UNANSWERED,
    (Liveness.UNANSWERED, AgentEvent.RECONNECTING): Liveness.CONNECTING,
    (Liveness.UNANSWERED, AgentEvent.STATUS): Liveness.UP,
    (Liveness.UP, AgentEvent.LOST): Liveness.UNANSWERED,
    (Liveness.UP, AgentEvent.RESTARTED): Liveness.UNANSWERED,
}
_TRUST = {
    (Trust.TRUSTED, AgentEvent.LATE): Trust.SUSPECT,
    (Trust.TRUSTED, AgentEvent.WRONG_RESULT): Trust.QUARANTINED,
    (Trust.SUSPECT, AgentEvent.ON_TIME): Trust.TRUSTED,
    (Trust.SUSPECT, AgentEvent.RESTARTED): Trust.TRUSTED,
    (Trust.SUSPECT, AgentEvent.WRONG_RESULT): Trust.QUARANTINED,
    (Trust.QUARANTINED, AgentEvent.RESTARTED): Trust.TRUSTED,
}


@dataclass(frozen=True)
class AgentState:
    liveness: Liveness = Liveness.CONNECTING
    trust: Trust = Trust.TRUSTED

    def after(self, event: AgentEvent) -> "AgentState":
        """Return the state that follows the event, which is this very object if nothing changes."""
        liveness = _LIVENESS.get((self.liveness, event), self.liveness)
        trust = _TRUST.get((self.trust, event), self.trust)
        return self if liveness is self.liveness and trust is self.trust else AgentState(liveness, trust)

    @property
    def up(self) -> bool:
        return self.liveness is Liveness.UP

    @property
    def trusted(self) -> bool:
        return self.trust is Trust.TRUSTED

    @property
    def quarantined(self) -> bool:
        return self.trust is Trust.QUARANTINED

    @property
    def usable(self) -> bool:
        """Whether the agent may be given work."""
        return self.liveness is Liveness.UP and self.trust is not Trust.QUARANTINED

    def __str__(self) -> str:
        return f"{self.liveness.name.lower()}, {self.trust.name.lower()}"
