"""Publishes the cameras' events, counts and states to an MQTT broker, from a thread of its own."""

import contextlib
import json
import logging
import selectors
import socket
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Self

from edge_master.cameras import home_assistant
from edge_master.cameras.broker import BrokerSettings
from edge_master.cameras.broker_connection import BrokerError, BrokerHungUp, Connection
from edge_master.cameras.events import Event
from edge_master.cameras.outbox import Message, Outbox
from edge_master.cameras.topics import BIRTH_TOPIC, OFFLINE, ONLINE, Topics

log = logging.getLogger(__name__)

MOST_WAITING = 1000  # events
RETRY_SECONDS = (0.25, 0.5, 1.0, 2.0, 4.0)  # the last repeats
# A broker keeps no events for subscribers that are not back yet, and Home Assistant tries only every 10 seconds.
HOLD_SECONDS = 15.0
STOP_SECONDS = 5.0

_POLL_SECONDS = 1.0
_HANG_UPS_ON_A_SNAPSHOT = 3  # in a row, before its size is taken for the cause


class Publisher:
    """Keeps a broker told, through its outages. Any thread may call any method, and none waits for the network.

    `cameras` gives each camera's known labels. Other labels are announced when they are first counted.
    """

    def __init__(self, settings: BrokerSettings, cameras: Mapping[str, Sequence[str]]) -> None:
        self._settings = settings
        self._topics = Topics(settings.prefix)
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._stop_by: float | None = None
        self._connected = False
        self._problem = "not connected yet"

        # Only the thread uses these.
        self._causes: set[str] = set()  # those logged in this outage
        self._hold_until = 0.0
        self._snapshot_hang_ups = 0

        self._lock = threading.Lock()  # guards the rest, and is never held across a call that can block
        self._outbox = Outbox(MOST_WAITING)
        self._count_topics: dict[str, dict[str, str]] = {}  # by camera and label
        self._dropped_when_logged = 0
        self._snapshot_limit: int | None = None
        self._woken, self._waker = socket.socketpair()
        self._woken.setblocking(False)
        self._waker.setblocking(False)

        self._outbox.retain(self._topics.status, ONLINE)
        for camera, labels in cameras.items():
            self._add(camera, labels)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Give the waiting events up to STOP_SECONDS to reach the broker, and go offline."""
        with self._lock:
            self._stop_by = time.monotonic() + STOP_SECONDS
            self._wake()
        self._thread.join(STOP_SECONDS + _POLL_SECONDS)  # a lookup or a handshake cannot be interrupted
        with self._lock:
            lost = self._outbox.waiting
            self._outbox.drop_events()
        if lost:
            log.warning("stopping before the MQTT broker has caught up; events dropped: %d", lost)

    @property
    def connected(self) -> bool:
        return self._connected

    @property
    def problem(self) -> str:
        """Why there is no connection, or "" if there is one."""
        return self._problem

    @property
    def waiting(self) -> int:
        """How many events the broker has yet to acknowledge."""
        with self._lock:
            return self._outbox.waiting

    @property
    def dropped(self) -> int:
        """How many events were given up, because the queue was full or the publisher stopped."""
        return self._outbox.dropped

    def event(self, event: Event, snapshot: bytes | None) -> None:
        """Queue an event. Its JPEG goes first, so that an automation finds the picture in place."""
        payload = json.dumps(event.json_fields(), default=float).encode()
        with self._lock:
            self._add(event.camera, ())
            if snapshot and (self._snapshot_limit is None or len(snapshot) <= self._snapshot_limit):
                self._outbox.retain(self._topics.snapshot(event.camera), snapshot)
            before = self._outbox.dropped
            self._outbox.add_event(self._topics.events(event.camera), payload)
            first_drop = self._outbox.dropped > before == self._dropped_when_logged
            self._wake()
        if first_drop:
            log.warning("%d events wait for the MQTT broker, so the oldest are being dropped", MOST_WAITING)

    def counts(self, camera: str, counts: Mapping[str, int]) -> None:
        """Set how many objects of each label are in view. A label that is left out has none."""
        with self._lock:
            changed = self._add(camera, list(counts))
            for label, topic in self._count_topics[camera].items():
                changed |= self._outbox.retain(topic, b"%d" % counts.get(label, 0))
            if changed:
                self._wake()

    def camera_state(self, camera: str, online: bool) -> None:
        with self._lock:
            changed = self._add(camera, ())
            if self._outbox.retain(self._topics.camera_status(camera), ONLINE if online else OFFLINE) or changed:
                self._wake()

    def _add(self, camera: str, labels: Sequence[str]) -> bool:
        """Announce the camera and the labels that are new, and return whether any was."""
        topics, new = self._topics, {}
        if camera not in self._count_topics:
            self._count_topics[camera] = {}
            new = home_assistant.camera_entities(topics, camera) | {topics.camera_status(camera): OFFLINE}
        for label in labels:
            if label not in self._count_topics[camera]:
                topic = self._count_topics[camera][label] = topics.count(camera, label)
                new |= home_assistant.label_entities(topics, camera, label) | {topic: b"0"}
        for topic, payload in new.items():
            self._outbox.retain(topic, payload)
        return bool(new)

    def _wake(self) -> None:
        with contextlib.suppress(OSError):  # full, so the thread will wake anyway, or closed after the stop
            self._waker.send(b"!")

    # The rest runs on the thread.

    def _run(self) -> None:
        will = Message(self._topics.status, OFFLINE, retain=True)
        failures = 0
        while True:
            connection = Connection(self._settings, self._topics.identifier(), will, self._hear)
            began = time.monotonic()
            try:
                self._serve(connection)
                break
            except BrokerError as error:
                self._report(str(error))
                self._suspect_snapshot(connection.in_flight if isinstance(error, BrokerHungUp) else None)
            except Exception as error:  # such as paho's on an answer that is not MQTT; events must outlive it
                log.debug("the MQTT client failed", exc_info=True)
                self._report(f"the client failed with {type(error).__name__}: check that the port speaks MQTT")
            finally:
                connection.close()
            # A connection that is cut at once, as when two gateways share a prefix, does not reset the delay.
            if connection.accepted and time.monotonic() - began > 2 * RETRY_SECONDS[-1]:
                failures = 0
            if not self._pause(RETRY_SECONDS[min(failures, len(RETRY_SECONDS) - 1)]):
                break
            failures += 1
        self._connected, self._problem = False, "stopped"
        with self._lock:
            self._woken.close()
            self._waker.close()

    def _serve(self, connection: Connection) -> None:
        """Connect, and send until the stop. Raises BrokerError."""
        connection.open()
        while not connection.accepted:
            self._poll(connection)
        self._hold_until = time.monotonic() + HOLD_SECONDS if self._causes else 0.0
        log.log(
            logging.WARNING if self._causes else logging.INFO,
            "connected to the MQTT broker at %s",
            self._settings.address,
        )
        self._causes.clear()
        self._connected, self._problem = True, ""
        connection.subscribe(BIRTH_TOPIC, self._topics.every_count)
        with self._lock:
            self._outbox.announce(last=self._topics.status)
        while True:
            with self._lock:
                stopping = self._stop_by is not None
                message = self._outbox.take(hold_events=not stopping and time.monotonic() < self._hold_until)
            if message is not None:
                self._deliver(connection, message)
            elif stopping:
                break
            else:
                self._poll(connection)
        self._deliver(connection, Message(self._topics.status, OFFLINE, retain=True))
        # Home Assistant now shows the entities as unavailable, so it does not take these zeros for objects that left.
        for camera in list(self._count_topics):
            self.camera_state(camera, online=False)
            self.counts(camera, {})
        while message := self._take_retained():
            self._deliver(connection, message)
        connection.disconnect()

    def _take_retained(self) -> Message | None:
        with self._lock:
            return self._outbox.take(hold_events=True)

    def _deliver(self, connection: Connection, message: Message) -> None:
        connection.send(message)
        try:
            while connection.in_flight is not None:
                self._poll(connection)
        finally:  # the acknowledgement may have come just before the connection ended
            if connection.in_flight is None:
                self._acknowledge(message)

    def _acknowledge(self, message: Message) -> None:
        if self._topics.is_snapshot(message.topic):
            self._snapshot_hang_ups = 0
        with self._lock:
            self._outbox.acknowledge(message)
            dropped = 0 if self._outbox.waiting else self._outbox.dropped - self._dropped_when_logged
            self._dropped_when_logged += dropped
        if dropped:
            log.warning("the MQTT broker has caught up; events dropped: %d", dropped)

    def _poll(self, connection: Connection) -> None:
        seconds = min(_POLL_SECONDS, self._seconds_to_stop())
        if seconds <= 0:
            raise BrokerError("it did not answer before the stop")
        connection.poll(seconds, self._woken)
        self._clear_wakes()

    def _pause(self, seconds: float) -> bool:
        """Wait before the next attempt, and return whether to make it. After the stop, only events are worth one."""
        until = time.monotonic() + seconds
        while self._stop_by is None and (left := until - time.monotonic()) > 0:
            with selectors.DefaultSelector() as selector:
                selector.register(self._woken, selectors.EVENT_READ)
                selector.select(left)
            self._clear_wakes()
        if self._stop_by is None:
            return True
        if self.waiting:
            time.sleep(RETRY_SECONDS[0])
        return self.waiting > 0 and self._seconds_to_stop() > 0

    def _seconds_to_stop(self) -> float:
        return float("inf") if self._stop_by is None else self._stop_by - time.monotonic()

    def _clear_wakes(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._woken.recv(4096)

    def _hear(self, message: Message) -> None:
        if self._stop_by is not None:
            return
        with self._lock:
            if message.topic == BIRTH_TOPIC:
                # A retained birth is old news. A live one comes when Home Assistant has subscribed.
                if message.payload == ONLINE and not message.retain:
                    self._outbox.announce(last=self._topics.status)
                    self._hold_until = 0.0
            elif message.retain:
                # An earlier run counted this, perhaps for a label or a camera that this run does not know.
                self._outbox.overwrite_stale(self._topics.camera_status_beside(message.topic), OFFLINE)
                if message.payload != b"0":
                    self._outbox.overwrite_stale(message.topic, b"0")

    def _report(self, cause: str) -> None:
        what = "lost" if self._connected else "cannot connect to"
        self._problem, self._connected = cause, False
        if cause not in self._causes:
            self._causes.add(cause)
            log.warning("%s the MQTT broker at %s: %s", what, self._settings.address, cause)

    def _suspect_snapshot(self, message: Message | None) -> None:
        """Give up large snapshots if the broker keeps hanging up on them, which is how it refuses a packet's size."""
        if message is None or not self._topics.is_snapshot(message.topic):
            return
        self._snapshot_hang_ups += 1
        if self._snapshot_hang_ups == _HANG_UPS_ON_A_SNAPSHOT:
            self._snapshot_hang_ups = 0
            limit = len(message.payload) // 2
            with self._lock:
                self._snapshot_limit = limit
                self._outbox.forget(message.topic)
            log.warning(
                "the MQTT broker hangs up on a snapshot of %d bytes, so none above %d is sent until the gateway "
                "restarts: raise the broker's largest packet size",
                len(message.payload),
                limit,
            )
