"""Takes frames from their sources, through a session, to their records."""
