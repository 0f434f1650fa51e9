"""Coverage-guided fuzzing of the parsers of messages, borders and schedules, Band and the subgraph walker.

    pip install atheris
    python -m tests.fuzz_protocol [SECONDS]

It fails on any exception but the refusals, on an allocation out of proportion to the input, and when the walker
lets through something that protobuf reads as forbidden. A failing input is left in the working directory.
"""

import subprocess
import sys
import tempfile
import tracemalloc
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["edge_agent"]):
    from edge_agent import band, borders, inspection, protocol, schedule  # noqa: F401

from tests.support.graph_oracle import check_against_protobuf, sample_models
from tests.support.schedules import SAMPLE, play

SEPARATOR = b"\xc1\xc1"  # between frames; msgpack never uses this byte
BASE_BYTES = 256 << 10
BYTES_PER_INPUT_BYTE = 200  # two bytes of input can become one Python object


def bytes_taken(data):
    tracemalloc.reset_peak()
    before, _ = tracemalloc.get_traced_memory()
    with suppress(protocol.ProtocolError):
        protocol.unpack(data.split(SEPARATOR))
    with suppress(protocol.ProtocolError):
        schedule.parse_schedule(data)
    borders.unpack_border([data])
    with suppress(inspection.RefusalError):
        inspection.inspect_graph(data)
    return tracemalloc.get_traced_memory()[1] - before


def check(data):
    allowed = BASE_BYTES + BYTES_PER_INPUT_BYTE * len(data)
    # msgpack interns keys, so now and then Python rebuilds its table of them, whatever the input. That does not repeat.
    if bytes_taken(data) > allowed:
        assert (taken := bytes_taken(data)) <= allowed, f"{len(data)} bytes made it allocate {taken}"
    check_against_protobuf(data)
    play(data)


def seeds():
    name, flat = "a" * 64, (np.zeros(4, np.uint8),)
    tensors = (np.zeros((1, 2), np.float32), np.zeros((), np.int16))
    for message in (
        protocol.Hello(1),
        protocol.Load(name, flat),
        protocol.Chunk(name, 0, 4, flat),
        protocol.Task(1, 2, name, tensors),
        protocol.BandTask(1, 0, SAMPLE.encode(), tensors),
        protocol.Query(1),
        protocol.Progress(1, 2, (3, 4)),
        protocol.Introduce(
            1, (protocol.Neighbour(0, "::1", 5580, "", 1), protocol.Neighbour(1, "127.0.0.1", 1, "a" * 40, 0)), (1,)
        ),
        protocol.Introduced(1, (0, 2)),
        protocol.Status(1, (2, 3), "1", "id", 4, 5, {"load": 0.5, "host": "pi", "throttled": None}),
        protocol.Need(name, (name,)),
        protocol.Result(1, 2, 0.5, tensors),
        protocol.Failed(1, 2, "error", "why"),
    ):
        yield SEPARATOR.join(protocol.pack(protocol.Envelope("ab", 0, 5000), message))
    yield SAMPLE.encode()
    yield bytes(borders.pack_border(0, 1, 2, bytes(16), 3, tensors[:1]))
    yield from sample_models().values()


def main():
    if sys.argv[1:2] == ["--child"]:
        for seed in seeds():
            check_against_protobuf(seed)  # whatever is set up on first use is not the input's doing
        atheris.Setup([sys.argv[0], *sys.argv[2:]], check)
        tracemalloc.start()
        atheris.Fuzz()
    seconds = int(sys.argv[1]) if sys.argv[1:] else 60
    # libFuzzer ends its process without unwinding, so another one owns the corpus.
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        options = [f"-max_total_time={max(seconds, 1)}", "-seed=1", "-max_len=8192", "-timeout=20", "-verbosity=0"]
        command = [sys.executable, "-m", "tests.fuzz_protocol", "--child", corpus, *options, "-print_final_stats=1"]
        return subprocess.run(command).returncode


if __name__ == "__main__":
    raise SystemExit(main())
