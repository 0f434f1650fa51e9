import io
import json

from edge_master.execution.report import FrameReport, Span
from edge_master.pipeline.trace import TraceWriter


def test_spans_that_overlap_get_tracks_of_their_own_and_an_unclosed_trace_lacks_only_its_bracket():
    file = io.StringIO()
    writer = TraceWriter(file, "net")
    writer.add(0, FrameReport(10, spans=[Span("agent", "b", 11, 13, "late"), Span("agent", "a", 10, 12)]))
    writer.add(1, FrameReport(12, spans=[Span("agent", "c", 12, 14), Span("gateway", "d", 13, 13.5)]))
    unclosed = file.getvalue()
    writer.close()
    events = json.loads(file.getvalue())
    assert json.loads(unclosed + "]") == events
    tracks = {event["tid"]: event["args"]["name"] for event in events if event["name"] == "thread_name"}
    assert tracks == {1: "agent", 2: "agent", 3: "gateway"}
    assert [(e["name"], e["tid"], e["ts"], e["dur"], e["args"]) for e in events if e["ph"] == "X"] == [
        ("a", 1, 0, 2e6, {"frame": 0, "outcome": "done"}),
        ("b", 2, 1e6, 2e6, {"frame": 0, "outcome": "late"}),
        ("c", 1, 2e6, 2e6, {"frame": 1, "outcome": "done"}),
        ("d", 3, 3e6, 5e5, {"frame": 1, "outcome": "done"}),
    ]
