"""One connection to an MQTT broker, driven by the thread that owns it. paho is imported with the first one."""

from __future__ import annotations

import selectors
import socket
import ssl
from collections.abc import Callable
from typing import TYPE_CHECKING

from edge_master.cameras.broker import BrokerSettings
from edge_master.cameras.outbox import Message

if TYPE_CHECKING:
    from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags, MQTTMessage
    from paho.mqtt.reasoncodes import ReasonCode

KEEPALIVE_SECONDS = 15  # a frozen broker is given up within twice this

_REFUSED_LOGIN = (134, 135)  # the reason codes "Bad user name or password" and "Not authorized"
_KEEPALIVE_TIMEOUT = 141


class BrokerError(Exception):
    """The connection could not be made, or is over. The message is the cause."""


class BrokerHungUp(BrokerError):
    """The broker closed a connection that it had accepted."""


class Connection:
    """Sends one message at a time at QoS 1, so a lost connection leaves at most one in doubt.

    Each connection has a client of its own, because one that paho reconnects resends by its own rules.
    """

    def __init__(self, settings: BrokerSettings, client_id: str, will: Message, hear: Callable[[Message], None]):
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        self.accepted = False
        self.in_flight: Message | None = None
        self._settings = settings
        self._hear = hear
        self._failure: BrokerError | None = None
        self._client = client = Client(CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False)
        client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
        if settings.username is not None:
            client.username_pw_set(settings.username, settings.password)

    def open(self) -> None:
        """Ask for the connection; `poll` until it is `accepted`. Blocks for the name's lookup, TCP and TLS."""
        client, settings = self._client, self._settings
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_publish = self._on_publish
        client.on_message = self._on_message
        try:
            if settings.tls:
                client.tls_set_context(ssl.create_default_context(cafile=settings.ca_file))
            client.connect(settings.host, settings.port, KEEPALIVE_SECONDS)
        except OSError as error:
            raise BrokerError(_cause(error, settings.tls)) from None

    def subscribe(self, *filters: str) -> None:
        self._client.subscribe([(topic, 0) for topic in filters])

    def send(self, message: Message) -> None:
        """Start to send. `in_flight` is None again once the broker has acknowledged the message."""
        self.in_flight = message
        self._client.publish(message.topic, message.payload, qos=1, retain=message.retain)

    def poll(self, seconds: float, wake: socket.socket) -> None:
        """Wait for the network, or for `wake` to be readable, and handle what came. Raises BrokerError."""
        client = self._client
        if (stream := client.socket()) is not None:
            # TLS may hold decrypted bytes that the socket no longer shows.
            buffered = isinstance(stream, ssl.SSLSocket) and stream.pending()
            with selectors.DefaultSelector() as selector:
                selector.register(wake, selectors.EVENT_READ)
                selector.register(stream, selectors.EVENT_READ | (selectors.EVENT_WRITE if client.want_write() else 0))
                selector.select(0 if buffered else seconds)
            client.loop_read()
            client.loop_write()
            client.loop_misc()
        if client.socket() is None:
            raise self._failure or BrokerError("the connection broke")

    def disconnect(self) -> None:
        """Say goodbye, so that the broker discards the will."""
        self._client.disconnect()

    def close(self) -> None:
        client = self._client
        client.on_connect = client.on_disconnect = client.on_publish = client.on_message = None
        if (stream := client.socket()) is not None:
            stream.close()

    def _on_connect(self, _client: Client, _data: None, _flags: ConnectFlags, reason: ReasonCode, _: object) -> None:
        if not reason.is_failure:
            self.accepted = True
        elif reason.value in _REFUSED_LOGIN:
            self._failure = BrokerError("it refused the login: check username and password_file")
        else:
            self._failure = BrokerError(f"it refused the connection: {str(reason).lower()}")

    def _on_disconnect(
        self, _client: Client, _data: None, _flags: DisconnectFlags, reason: ReasonCode, _: object
    ) -> None:
        if self._failure is not None:
            return
        if reason.value == _KEEPALIVE_TIMEOUT:
            self._failure = BrokerError("it does not answer")
        elif self.accepted:
            self._failure = BrokerHungUp("it closed the connection")
        else:
            self._failure = BrokerError("it hung up without a greeting: check the port and tls")

    def _on_publish(self, *_: object) -> None:
        self.in_flight = None

    def _on_message(self, _client: Client, _data: None, message: MQTTMessage) -> None:
        self._hear(Message(message.topic, bytes(message.payload), bool(message.retain)))


def _cause(error: OSError, tls: bool) -> str:
    if isinstance(error, socket.gaierror):
        return "its name does not resolve"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message.rstrip('.')}): check broker and ca_file"
    if isinstance(error, ssl.SSLError) or (tls and isinstance(error, ConnectionResetError)):
        return "the TLS handshake failed: check the port and tls"
    if isinstance(error, TimeoutError):
        return "it does not answer"
    return (error.strerror or str(error)).lower()
