"""Describes cameras to Home Assistant's MQTT discovery, as payloads by topic, all to be retained.

Users' text goes only into names and topics, which Home Assistant takes literally. The templates are constants.
"""

import json
from typing import Any

from edge_agent import __version__
from edge_master.cameras.events import EventKind
from edge_master.cameras.topics import DISCOVERY_PREFIX, UNFIT_CHARACTER, Topics

LONGEST_NAME = 100

# An event entity wants its type under `event_type`, and keeps the other keys as attributes.
_EVENT_TEMPLATE = "{{ dict(value_json, event_type=value_json.event) | tojson }}"
_OCCUPANCY_TEMPLATE = "{{ 'ON' if value | int(0) > 0 else 'OFF' }}"


def camera_entities(topics: Topics, camera: str) -> dict[str, bytes]:
    """Return the entities that every camera has: its events, and the picture of the last one."""
    event = {
        "name": "Object",
        "state_topic": topics.events(camera),
        "event_types": [kind.value for kind in EventKind],
        "value_template": _EVENT_TEMPLATE,
        "qos": 1,
    }
    image = {"name": "Last event", "image_topic": topics.snapshot(camera), "content_type": "image/jpeg"}
    return _entity(topics, "event", event, camera) | _entity(topics, "image", image, camera)


def label_entities(topics: Topics, camera: str, label: str) -> dict[str, bytes]:
    """Return the entities of one label: how many are in view, and whether any is."""
    state = {"state_topic": topics.count(camera, label)}
    count = state | {"name": f"{_name(label)} count", "state_class": "measurement", "icon": "mdi:counter"}
    occupancy = state | {
        "name": f"{_name(label)} occupancy",
        "device_class": "occupancy",
        "value_template": _OCCUPANCY_TEMPLATE,
    }
    return _entity(topics, "sensor", count, camera, label) | _entity(topics, "binary_sensor", occupancy, camera, label)


def _entity(topics: Topics, component: str, fields: dict[str, Any], camera: str, *label: str) -> dict[str, bytes]:
    unique_id = f"{topics.identifier(camera, *label)}_{component}"
    config = fields | {
        "unique_id": unique_id,
        "availability": [{"topic": topics.status}, {"topic": topics.camera_status(camera)}],
        "availability_mode": "all",
        "device": {
            "identifiers": [topics.identifier(camera)],
            "name": _name(camera),
            "manufacturer": "FCDCC",
            "model": "Watched camera",
        },
        "origin": {"name": "FCDCC", "sw_version": __version__},
    }
    return {f"{DISCOVERY_PREFIX}/{component}/{unique_id}/config": json.dumps(config).encode()}


def _name(text: str) -> str:
    return UNFIT_CHARACTER.sub("\ufffd", text[:LONGEST_NAME])
