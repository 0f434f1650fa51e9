"""The exact JSON and text of records, which other programs parse."""

import json
from dataclasses import replace

import pytest

from edge_master.execution.report import FrameReport
from edge_master.pipeline.records import FrameRecord
from edge_master.vision.tasks.classification import Classification, ClassScore
from edge_master.vision.tasks.detection import DetectedObject, Detections
from edge_master.vision.tasks.raw import RawOutputs

REPORT = FrameReport(0.0, seconds=0.0123456, coded=3, macs=8, remote_macs=6, bytes_sent=10, bytes_received=20)
SUMMARY = (
    '"latency_ms": 12.346, "rounds": {"coded": 3, "tiled": 0, "fallback": 0}, "remote_share": 0.75, '
    '"bytes_sent": 10, "bytes_received": 20, "stragglers": []'
)
CAT = DetectedObject(15, "cat", 0.5, (1.0, 2.0, 3.5, 4.0))
LIVE = FrameRecord(number=7, source="hub", sender="porch", position=0, seconds=1.23456, age=0.25, dropped=2)
LIVE_JSON = (
    '"frame": 7, "source": "hub", "sender": "porch", "position": 0, "seconds": 1.235, "age_ms": 250.0, "dropped": 2'
)


@pytest.mark.parametrize(
    ("answer", "fields", "text"),
    [
        (
            Classification((ClassScore(1, "bee", 0.7), ClassScore(0, "ant", None))),
            '"top": [{"index": 1, "label": "bee", "score": 0.7}, {"index": 0, "label": "ant", "score": null}]',
            "bee 0.70, ant 0.00",
        ),
        (
            Detections((CAT,)),
            '"detections": [{"index": 15, "label": "cat", "score": 0.5, "box": [1.0, 2.0, 3.5, 4.0]}]',
            "1 cat",
        ),
        (Detections(()), '"detections": []', "nothing found"),
        (RawOutputs({"y": (1, 8), "z": ()}), '"outputs": {"y": [1, 8], "z": []}', "y [1, 8], z []"),
    ],
)
def test_each_kind_of_answer(answer, fields, text):
    record = FrameRecord(number=0, source="a.jpg", answer=answer, report=REPORT)
    assert json.dumps(record.json_fields()) == f'{{"frame": 0, "source": "a.jpg", {fields}, {SUMMARY}}}'
    assert record.text() == f"a.jpg: {text} (12 ms; 75% on agents)"


def test_a_live_frame_on_emulated_devices():
    record = replace(LIVE, answer=Detections(()), report=REPORT, emulated="pi4")
    assert json.dumps(record.json_fields()) == f'{{{LIVE_JSON}, "detections": [], {SUMMARY}, "emulated": "pi4"}}'
    troubled = replace(record, answer=Detections((CAT, CAT)), report=replace(REPORT, late={"pi1"}, fallback=2))
    assert troubled.text() == (
        "hub porch #0: 2 cat (12 ms emulated; 75% on agents; 1 late; the gateway finished 2 rounds)"
    )


def test_a_failed_frame():
    record = replace(LIVE, error="bad\x1b", emulated="pi4")
    assert json.dumps(record.json_fields()) == f'{{{LIVE_JSON}, "error": "bad\\u001b"}}'
    assert record.text() == r"hub porch #0: error: bad\x1b"
