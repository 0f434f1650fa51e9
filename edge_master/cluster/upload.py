"""Uploads subgraphs to one agent, with no I/O: a Load, the chunks of any blobs that it lacks, and the Load again."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from edge_agent.protocol import Array, Chunk, Load, Need, Ready, Refused, Stored
from edge_master.errors import printable
from edge_master.graph.mapping import drop_pages
from edge_master.graph.subgraph import Subgraph

CHUNK_BYTES = 256 << 10  # a task waits behind at most this much: 2 ms of gigabit, 30 ms of Wi-Fi
RETRY_SECONDS = 10.0  # a reconnection can swallow a message; asking again is harmless
REFUSAL_SECONDS = 60.0  # a full disk or a shortage of memory may pass


@dataclass
class Upload:
    """The state of one agent's uploads. Subgraphs go one at a time, in the order of `wanted`."""

    wanted: dict[str, Subgraph] = field(default_factory=dict)
    ready: frozenset[str] = frozenset()  # Replaced and never changed, so that snapshots can hold it.
    refused: dict[str, float] = field(default_factory=dict)  # digest → when
    progressed_at: float = 0.0  # when the agent last answered
    _reasons: dict[str, str] = field(default_factory=dict)  # by digest; each stands until its subgraph is ready
    _current: Subgraph | None = None
    _blobs: list[str] = field(default_factory=list)  # still to send; the first is under way
    _bytes: Array | None = None
    _offset: int = 0
    _unanswered: int = 0
    _sent_at: float = 0.0
    _tries: int = 0

    @property
    def refusal(self) -> str:
        """The agent's reason for refusing a subgraph that is still wanted, or ""."""
        return next((why for key, why in self._reasons.items() if key in self.wanted), "")

    def set_wanted(self, graphs: Iterable[Subgraph]) -> None:
        self.wanted = {graph.digest: graph for graph in graphs}
        self.ready = self.ready.intersection(self.wanted)
        self._reasons = {key: why for key, why in self._reasons.items() if key in self.wanted or key in self.refused}

    def pending(self) -> list[Subgraph]:
        return [graph for key, graph in self.wanted.items() if key not in self.ready and key not in self.refused]

    def interrupt(self) -> None:
        """Abandon the upload that is under way, as its messages may have been lost. It starts again later."""
        self._current, self._blobs, self._bytes, self._unanswered, self._tries = None, [], None, 0, 0

    def reset(self) -> None:
        """Forget what a restarted agent had loaded. It is asked about everything again, and answers from its disk."""
        self.interrupt()
        self.ready = frozenset()
        self.refused.clear()
        self._reasons.clear()

    def next(self, now: float, window: int) -> Load | Chunk | None:
        """Return the message to send now, with at most `window` chunks unacknowledged."""
        if self.refused:
            self.refused = {key: at for key, at in self.refused.items() if now - at < REFUSAL_SECONDS}
        if self._current is not None and self._current.digest not in self.wanted:
            self.interrupt()
        if len(self.ready) == len(self.wanted) and not self._unanswered:
            return None
        if self._unanswered and now - max(self._sent_at, self.progressed_at) > RETRY_SECONDS:
            self.interrupt()
        message = self._next_chunk(window) if self._blobs else self._next_load()
        if message is not None:
            self._unanswered += 1
            self._sent_at = now
        return message

    def _next_load(self) -> Load | None:
        if self._unanswered:
            return None
        if self._current is None:
            self._current = next(iter(self.pending()), None)
        if self._current is None:
            return None
        return Load(self._current.digest, (np.frombuffer(self._current.onnx, np.uint8),))

    def _next_chunk(self, window: int) -> Chunk | None:
        assert self._current is not None
        if self._bytes is None:
            self._bytes = np.ascontiguousarray(self._current.blobs[self._blobs[0]]).reshape(-1).view(np.uint8)
            self._offset = 0
        if self._unanswered >= window or self._offset >= self._bytes.size:
            return None
        start, self._offset = self._offset, self._offset + CHUNK_BYTES
        return Chunk(self._blobs[0], start, self._bytes.size, (self._bytes[start : self._offset],))

    def on_reply(self, reply: Ready | Need | Stored | Refused, now: float) -> None:
        graph = self._current
        if graph is None:
            return
        match reply:
            case Ready(graph.digest):
                self.ready = self.ready.union({graph.digest} & self.wanted.keys())
                self._reasons.pop(graph.digest, None)
                self.interrupt()
            case Need(graph.digest, blobs) if not self._blobs:
                self._tries += 1
                self._blobs, self._unanswered = [blob for blob in blobs if blob in graph.blobs], 0
                if self._tries > 3 or not self._blobs:
                    self._refuse(graph, "it does not keep the weights that it is sent", now)
            case Stored(blob, received) if self._bytes is not None and blob == self._blobs[0]:
                self._unanswered = max(0, self._unanswered - 1)
                if received >= self._bytes.size:
                    drop_pages(self._bytes)
                    self._blobs, self._bytes, self._unanswered = self._blobs[1:], None, 0
                elif received > self._offset or not self._unanswered:
                    self._offset = received
            case Refused(subject, reason) if subject == graph.digest or subject in self._blobs:
                self._refuse(graph, printable(reason) or "it gave no reason", now)
            case _:
                return
        self.progressed_at = now

    def _refuse(self, graph: Subgraph, reason: str, now: float) -> None:
        self.refused[graph.digest], self._reasons[graph.digest] = now, reason
        self.interrupt()
