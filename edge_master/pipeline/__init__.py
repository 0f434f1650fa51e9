"""Takes frames from their sources, through a session, to their records.

`frames.Pipeline` turns each `Capture` into a `FrameResult`. `recorder.Recorder` makes a `FrameRecord` of that, and
passes it to the caller and to `sinks.FileSinks`.
"""
