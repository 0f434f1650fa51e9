import logging

from edge_master.throttle import ThrottledLog


def test_each_kind_is_logged_once_in_a_period_with_the_count_held_back(caplog):
    events = [(0, "late"), (1, "late"), (2, "lost"), (29, "late"), (30, "late"), (60, "late")]
    throttled = ThrottledLog(logging.getLogger(__name__), 30, (seconds for seconds, _ in events).__next__)
    for seconds, kind in events:
        throttled.warn(kind, f"{kind} at {seconds}, 100%s")
    assert caplog.messages == [
        "late at 0, 100%s",
        "lost at 2, 100%s",
        "late at 30, 100%s (2 more since the last such line)",
        "late at 60, 100%s",
    ]
