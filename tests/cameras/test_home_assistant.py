"""Topics, and the discovery payloads, whose templates are rendered with Jinja as Home Assistant renders them."""

import json
import re
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jinja2.sandbox import ImmutableSandboxedEnvironment

from edge_master.cameras.home_assistant import camera_entities, label_entities
from edge_master.cameras.topics import Topics, level

TOPICS = Topics("fcdcc")
MARKUP = "{{ 6 * 7 }}'\"{% if"


def entities(camera, label):
    payloads = camera_entities(TOPICS, camera) | label_entities(TOPICS, camera, label)
    assert all(re.fullmatch(r"homeassistant/\w+/[\w-]+/config", topic, re.ASCII) for topic in payloads)
    return {topic.split("/")[1]: json.loads(payload) for topic, payload in payloads.items()}


def render(config, payload):
    template = ImmutableSandboxedEnvironment().from_string(config["value_template"])
    return template.render(value=payload, value_json=json.loads(payload))


@pytest.mark.parametrize("name", ["door", "dining table", "Küche", "门", "US$", "status"])
def test_an_ordinary_name_is_its_own_level(name):
    assert level(name) == name


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(st.text("/+#$%2F~ aé\0\n\x7f\x9f\ufdd0\uffff\U0001fffe", min_size=1, max_size=16))
def test_any_name_is_one_level_from_which_it_can_be_read_back(name):
    assert not re.search("^[$]|[/+#\0\n\x7f\x9f\ufdd0\uffff\U0001fffe]", level(name))
    assert unquote(level(name)) == name


def test_a_camera_is_one_device_whose_entities_need_both_statuses():
    found = entities("door", "dining table")
    assert {kind: config.get("state_topic") or config["image_topic"] for kind, config in found.items()} == {
        "event": "fcdcc/door/events",
        "image": "fcdcc/door/snapshot",
        "sensor": "fcdcc/door/dining table/count",
        "binary_sensor": "fcdcc/door/dining table/count",
    }
    for config in found.values():
        assert config["device"] == found["event"]["device"] and config["device"]["name"] == "door"
        assert config["availability"] == [{"topic": "fcdcc/status"}, {"topic": "fcdcc/door/status"}]
        assert config["availability_mode"] == "all"


def test_the_templates_give_what_the_entities_expect_and_run_no_name():
    found = entities(MARKUP, MARKUP)
    assert [render(found["binary_sensor"], count) for count in ("0", "1", "12")] == ["OFF", "ON", "ON"]
    for kind in ("appeared", "left"):
        fields = {"event": kind, "id": 1, "label": MARKUP, "box": [1, 2, 3, 4]}
        assert json.loads(render(found["event"], json.dumps(fields))) == fields | {"event_type": kind}
        assert kind in found["event"]["event_types"]
    assert not any("6 * 7" in config.get("value_template", "") for config in found.values())
