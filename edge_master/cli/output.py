"""Prints frames' records on standard output."""

import json
import select
import sys

from edge_master.pipeline.records import FrameRecord


def print_record(record: FrameRecord, *, as_json: bool) -> None:
    print(json.dumps(record.json_fields()) if as_json else record.text(), flush=True)


def wait_for_stdout() -> None:
    """Block until standard output can take more. Unlike a write with signals deferred, a signal can end this wait."""
    select.select([], [sys.stdout], [])
