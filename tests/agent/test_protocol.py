"""Messages survive their bytes, and no bytes do worse than raise ProtocolError."""

import tracemalloc
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from edge_agent import limits
from edge_agent import protocol as p

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
ENVELOPE = p.Envelope("ab", 1, 5000)

counts = st.integers(0, 2**63 - 1)
hashes = st.binary(min_size=32, max_size=32).map(bytes.hex)
text = st.text(max_size=10)
shapes = arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3)
tensors = st.lists(arrays.arrays(st.sampled_from(list(p.DTYPES.values())), shapes), max_size=3).map(tuple)
flat = st.binary(max_size=20).map(lambda data: (np.frombuffer(data, np.uint8),))
health = st.dictionaries(text, st.none() | st.booleans() | counts | text | st.floats(allow_nan=False), max_size=3)
seats = st.lists(counts, max_size=3).map(tuple)
neighbours = st.builds(
    p.Neighbour, st.integers(0, 99), st.sampled_from(["127.0.0.1", "::1"]), st.integers(1, 65535), st.just(""), counts
)
messages = st.one_of(
    st.builds(p.Task, counts, counts, hashes, tensors),
    st.builds(p.Result, counts, counts, st.floats(0, 1e6), tensors),
    st.builds(p.Load, hashes, flat),
    st.builds(p.Chunk, hashes, counts, counts, flat),
    st.builds(p.Hello, counts),
    st.builds(p.Cancel, counts),
    st.builds(p.Bye),
    st.builds(p.BandTask, counts, counts, st.binary(max_size=20), tensors),
    st.builds(p.Query, counts),
    st.builds(p.Progress, counts, counts, seats),
    st.builds(p.Introduce, counts, st.lists(neighbours, max_size=3).map(tuple), seats),
    st.builds(p.Introduced, counts, seats),
    st.builds(p.Status, counts, st.lists(counts, max_size=3).map(tuple), text, text, counts, counts, health),
    st.builds(p.Ready, hashes),
    st.builds(p.Need, hashes, st.lists(hashes, max_size=3).map(tuple)),
    st.builds(p.Stored, hashes, counts),
    st.builds(p.Refused, text, text),
    st.builds(p.Failed, counts, counts, text | st.sampled_from(p.FailureCause), text),
)
anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | text | st.sampled_from(list(p.DTYPES)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(text, inner, max_size=2),
    max_leaves=6,
)


def assert_survives(message):
    envelope, parsed = p.unpack(p.pack(ENVELOPE, message))
    assert (envelope, parsed) == (ENVELOPE, message)
    for got, sent in zip(getattr(parsed, "arrays", ()), getattr(message, "arrays", ()), strict=True):
        assert (got.dtype, got.shape, got.tobytes()) == (sent.dtype, sent.shape, sent.tobytes())


@seeded
@given(messages)
def test_a_message_survives(message):
    assert_survives(message)


@seeded
@given(messages, st.data())
def test_a_header_with_any_value_is_refused_or_is_a_good_message(message, data):
    header, *frames = p.pack(ENVELOPE, message)
    fields = msgpack.unpackb(header)
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(anything)
    with suppress(p.ProtocolError):
        assert_survives(p.unpack([msgpack.packb(fields), *frames])[1])


@seeded
@given(messages, st.data())
def test_a_message_cut_short_is_refused(message, data):
    frames = p.pack(ENVELOPE, message)
    index = data.draw(st.sampled_from([index for index, frame in enumerate(frames) if len(frame)]))
    frames[index] = frames[index][: data.draw(st.integers(0, len(frames[index]) - 1))]
    for damaged in (frames, frames[:-1]):
        with pytest.raises(p.ProtocolError):
            p.unpack(damaged)


@pytest.mark.parametrize("name", ["cancelled", "busy", "missing", "error"])
def test_a_failure_cause_is_text_on_the_wire_and_an_enum_once_parsed(name):
    cause = p.FailureCause[name.upper()]
    frames = p.pack(ENVELOPE, p.Failed(1, 0, cause))
    assert msgpack.unpackb(frames[0])["cause"] == name
    assert p.unpack(frames)[1].cause is cause


def test_a_failure_cause_of_a_later_release_parses_and_is_none_of_ours():
    cause = p.unpack(p.pack(ENVELOPE, p.Failed(1, 0, "overheated")))[1].cause
    assert cause == "overheated" and not isinstance(cause, p.FailureCause)


def test_arrays_travel_in_c_order_little_endian_and_arrive_aligned():
    array = np.arange(6, dtype=">f4").reshape(2, 3).T
    header, frame = p.pack(ENVELOPE, p.Task(1, 0, "0" * 64, (array,)))
    shifted = memoryview(b"x" + bytes(frame))[1:]
    (parsed,) = p.unpack([header, shifted])[1].arrays
    assert parsed.flags.aligned and parsed.dtype == "<f4" and (parsed == array).all()


@pytest.mark.parametrize(
    "header",
    [b"\xdd\xff\xff\xff\xff", b"\xdf\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\xdc\x10\x00" * 900, b"\x91" * 9000],
    ids=["array", "map", "bytes", "nested arrays", "deep"],
)
def test_declared_lengths_allocate_nothing(header):
    tracemalloc.start()
    try:
        with pytest.raises(p.ProtocolError):
            p.unpack([header])
        assert tracemalloc.get_traced_memory()[1] < limits.MIB
    finally:
        tracemalloc.stop()


def test_the_sender_refuses_what_is_past_the_limits():
    too_large = np.zeros(limits.MESSAGE_BYTES, np.uint8)
    for payload in ((too_large,), (np.zeros(1),) * 65, (np.zeros((1,) * 9),), (np.array(["text"]),)):
        with pytest.raises(p.OversizeError):
            p.pack(ENVELOPE, p.Result(1, 0, 0.0, payload))


def test_the_longest_need_fits_in_a_header():
    assert_survives(p.Need("0" * 64, ("1" * 64,) * limits.GRAPH_BLOBS))
