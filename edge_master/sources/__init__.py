"""The sources of frames: files, which give every frame, and cameras, which give their newest.

`inputs.parse_inputs` recognises each source, and `multiplexer.SourceMultiplexer` reads them all as one sequence of
`Capture`s.
"""
