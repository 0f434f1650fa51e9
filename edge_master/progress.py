"""What a command is busy with before its first result. cli/logs.py shows it whenever the log has been silent."""

activity = "starting"


def doing(text: str) -> None:
    """Name the work that begins now, in words that can follow "still"."""
    global activity
    activity = text
