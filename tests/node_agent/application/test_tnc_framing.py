"""KISS framing, by example and by property."""

import tracemalloc
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from node_agent.application.packet import MAX_PACKET_BYTES
from node_agent.application.tnc.framing import Command, Decoder, Request, encode

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
special = st.sampled_from(b"\xc0\xdb\xdc\xdd\x00\x0c")
octets = st.lists(special | st.integers(0, 255), max_size=60).map(bytes)
tags = st.lists(special, min_size=2, max_size=2).map(bytes)
requests = st.builds(Request, octets.filter(len), st.none() | tags)
cuts = st.lists(st.integers(0, 300), max_size=20)


def decode(stream, at=()):
    drops = []
    decoder = Decoder(drops.append)
    edges = [0, *sorted(at), None]
    found = [each for start, end in pairwise(edges) for each in decoder.feed(stream[start:end])]
    decoder.end()
    return found, drops


def framed(request):
    if request.tag is None:
        return encode(Command.DATA, request.data)
    return encode(Command.ACKMODE, request.tag + request.data)


def test_the_bytes_on_the_wire():
    wire = bytes.fromhex("c0 00 41 dbdc dbdd dc dd c0")
    assert encode(Command.DATA, b"A\xc0\xdb\xdc\xdd") == wire
    assert decode(wire) == ([Request(b"A\xc0\xdb\xdc\xdd")], [])
    assert decode(bytes.fromhex("c0 0c 04 dbdc 41 c0")) == ([Request(b"A", b"\x04\xc0")], [])


def test_frames_may_share_a_delimiter_or_have_many():
    found, drops = decode(b"\x00a\xc0\x00b\xc0\xc0\xc0\x00c\xc0")
    assert ([request.data for request in found], drops) == ([b"a", b"b", b"c"], [])


@pytest.mark.parametrize("command", [1, 2, 3, 4, 5, 6, 0x11, 0xFF])
def test_timing_and_hardware_commands_are_accepted_and_ignored(command):
    assert decode(bytes([0xC0, command, 30, 0xC0])) == ([], [])


@pytest.mark.parametrize(
    ("frame", "kind"),
    [
        (b"\x10data", "other_port"),
        (b"\xdb\xdcdata", "other_port"),  # port 12's type byte is a FEND
        (b"\x1c12data", "other_port"),
        (b"\x07data", "unknown_command"),
        (b"\x00", "empty"),
        (b"\x0c1", "empty"),
        (b"\x0c12", "empty"),
        (b"\x00a\xdbb", "bad_escape"),
        (b"\x00a\xdb\xdb\xdc", "bad_escape"),
        (b"\x00a\xdb", "bad_escape"),
        pytest.param(b"\x00" + b"a" * (MAX_PACKET_BYTES + 1), "too_long", id="one-byte-too-long"),
        pytest.param(b"\x0c" + b"\xdb\xdc" * 10**4, "too_long", id="far-too-long"),
    ],
)
def test_a_bad_frame_is_counted_once_and_the_next_one_passes(frame, kind):
    stream = b"\xc0" + frame + b"\xc0\x00next\xc0"
    assert decode(stream, range(0, len(stream), 999)) == ([Request(b"next")], [kind])


def test_the_longest_frame_passes_with_every_byte_escaped():
    request = Request(b"\xc0" * MAX_PACKET_BYTES, b"\xdb\xdb")
    assert decode(framed(request), range(0, 9000, 7)) == ([request], [])


def test_a_frame_that_never_ends_takes_bounded_memory():
    drops = []
    decoder = Decoder(drops.append)
    tracemalloc.start()
    for _ in range(2000):
        assert not decoder.feed(bytes(4096))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    decoder.end()
    assert peak < 100_000
    assert drops == ["unfinished"]


@seeded
@given(st.lists(requests, max_size=5), cuts)
def test_any_frames_pass_unchanged_however_they_are_cut(sent, at):
    assert decode(b"".join(map(framed, sent)), at) == (sent, [])


@seeded
@given(st.lists(octets, max_size=4).map(b"".join), requests, cuts)
def test_garbage_reads_the_same_however_it_is_cut_and_spares_the_next_frame(garbage, request, at):
    stream = garbage + framed(request)
    found, drops = decode(stream, at)
    assert (found, drops) == decode(stream)
    assert found[-1] == request
    assert all(framed(each)[1:] in stream for each in found)  # nothing is made up
