"""The gateways that an agent serves, and the keys that they have introduced. Only the I/O loop uses this."""

import logging
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import zmq

from edge_agent import limits
from edge_agent.borders import Border
from edge_agent.connection import GatewayConnection
from edge_agent.curve import Authenticator, KeyPair
from edge_agent.protocol import GATEWAY_SEAT, Envelope, Introduce

ConnectionId: TypeAlias = tuple[str, int]  # an envelope's `gateway` and `seat`

_log = logging.getLogger(__name__)


class GatewayTable:
    """It admits `gateway_keys` and introduced keys to the context's secure servers. Close it before the context."""

    def __init__(
        self,
        context: zmq.Context[Any],
        keys: KeyPair | None,
        gateway_keys: Sequence[str],
        on_drop: Callable[[GatewayConnection], None],
        queue_bytes: int,
    ) -> None:
        self._queue_bytes = queue_bytes
        self.connections: dict[ConnectionId, GatewayConnection] = {}
        self._by_border_address: dict[tuple[bytes, int], GatewayConnection] = {}  # by gateway tag and seat
        self._context, self._keys, self._gateway_keys, self._on_drop = context, keys, gateway_keys, on_drop
        self._authenticator = Authenticator(context, gateway_keys) if keys else None
        self._run_id = secrets.token_hex(8)  # in every reply, so that gateways notice a restart

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.close()

    def receive_border(self, border: Border, key: str) -> None:
        connection = self._by_border_address.get((border.gateway, border.receiver))
        if connection is None or not connection.receive_border(border, key):
            _log.warning("dropped a border: its gateway is unknown, or did not introduce its sender")

    def introduce(self, connection: GatewayConnection, message: Introduce) -> None:
        if connection.neighbours.seat >= GATEWAY_SEAT:
            _log.warning("%s: dropped an introduction, as no border can name this seat", connection.name)
        elif any(bool(neighbour.key) != bool(self._keys) for neighbour in message.neighbours):
            _log.warning("%s: dropped an introduction, as only one side has keys", connection.name)
        else:
            connection.neighbours.introduce(message)
            self._update_allowed_keys()
            connection.send(connection.neighbours.report())

    def connection_for(self, envelope: Envelope, ip: str, key: str, *, new_socket: bool) -> GatewayConnection | None:
        """Find or create the sender's connection, ready for replies. Return None if the sender cannot be served."""
        connection_id = (envelope.gateway, envelope.seat)
        connection = self.connections.get(connection_id)
        # A gateway id belongs to the key that first used it, so that no other key can take over its replies.
        same_gateway = (
            [connection]
            if connection
            else [other for (gateway, _), other in self.connections.items() if gateway == envelope.gateway]
        )
        if any(other.key != key for other in same_gateway):
            _log.warning("dropped a message from %s: its gateway id belongs to another key", ip)
            return None
        if connection is None:
            if not self._make_room_for_gateway():
                _log.warning("dropped a message from %s: %d gateways are connected already", ip, limits.GATEWAYS)
                return None
            connection = GatewayConnection(self._context, self._keys, key, envelope, self._queue_bytes)
            _log.debug("%s: connected from %s", connection.name, ip)
            self.connections[connection_id] = connection
            self._by_border_address[connection.neighbours.gateway_tag, envelope.seat] = connection
        connection.last_request_at = time.monotonic()
        reply_envelope = Envelope(envelope.gateway, envelope.seat, envelope.port, self._run_id)
        try:
            connection.set_reply_address(ip, reply_envelope, new_socket=new_socket)
        except zmq.ZMQError as error:
            _log.warning("cannot answer %s: %s", ip, error)
            self.drop(connection_id, "it cannot be answered")
            return None
        return connection

    def _make_room_for_gateway(self) -> bool:
        """Return whether one more gateway fits. At the limit, one that has been silent for a while is dropped."""
        if len(self.connections) >= limits.GATEWAYS:
            idlest = min(self.connections, key=lambda each: self.connections[each].last_request_at)
            if time.monotonic() - self.connections[idlest].last_request_at < limits.GATEWAY_DISPLACE_SECONDS:
                return False
            self.drop(idlest, "it fell silent, and another needs its place")
        return True

    def drop_idle(self, now: float) -> None:
        for connection_id, connection in list(self.connections.items()):
            if now - connection.last_request_at > limits.GATEWAY_IDLE_SECONDS:
                self.drop(connection_id, "it fell silent")
            connection.early_borders.expire(now)

    def drop(self, connection_id: ConnectionId, reason: str) -> None:
        """Forget a gateway. Its tasks end with no answer, and the keys that it introduced lose their rights."""
        connection = self.connections.pop(connection_id)
        del self._by_border_address[connection.neighbours.gateway_tag, connection.neighbours.seat]
        connection.close()
        self._update_allowed_keys()
        _log.debug("%s: disconnected: %s", connection.name, reason)
        self._on_drop(connection)

    def _update_allowed_keys(self) -> None:
        if self._authenticator:
            introduced = (key for each in self.connections.values() for key in each.neighbours.public_keys)
            self._authenticator.allow([*self._gateway_keys, *introduced])
