"""Splitting, sharing and reassembly, also among lost, repeated and damaged frames."""

import random
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kiss_base.logs import DropCounter
from node_agent.application.header import Header, split
from node_agent.application.link import Link
from node_agent.application.packet import MAX_PACKET_BYTES, Kind, Packet
from node_agent.application.port import Outgoing
from node_agent.application.reassembly import MAX_UNFINISHED, PATIENCE_S, Reassembler
from node_agent.application.segment import Segment, parse_segment
from slot_protocol import is_node_id
from tests.node_agent.application.links import Bench, ListPort, drain

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
sizes = st.lists(st.integers(0, 60) | st.integers(0, MAX_PACKET_BYTES), min_size=1, max_size=8)
frame_sizes = st.integers(16, 300) | st.integers(16, 2048)


def payloads_of(lengths):
    return [random.Random(place).randbytes(length) for place, length in enumerate(lengths)]


@seeded
@given(sizes, frame_sizes, st.integers(1, 3))
def test_any_packets_cross_once_in_frames_of_any_size(lengths, frame_bytes, copies):
    payloads, sender = payloads_of(lengths), Bench("a-long-node-id", frame_bytes)
    frames = sender.send(*payloads)
    assert all(len(frame) == frame_bytes for frame in frames[:-1])
    assert len(frames[-1]) <= frame_bytes
    assert Bench("b").hear(*(frame for frame in frames for _ in range(copies))) == payloads
    assert sender.port.fates == [(payload, True) for payload in payloads]
    assert not any(map(split, frames))  # which is how release 0.1.0 reads a frame


@seeded
@given(sizes, frame_sizes, st.sets(st.integers(0, 30), max_size=5))
def test_lost_frames_cost_just_the_packets_that_the_sender_reports(lengths, frame_bytes, lost):
    payloads, sender = payloads_of(lengths), Bench("a", frame_bytes)
    frames = sender.send(*payloads, unacknowledged=lost)
    heard = Bench("b").hear(*(frame for place, frame in enumerate(frames) if place not in lost))
    assert [ticket for ticket, _ in sender.port.fates] == payloads
    assert heard == [ticket for ticket, acknowledged in sender.port.fates if acknowledged]
    assert sender.drops.counts["retry_limit"] == len(payloads) - len(heard)


@seeded
@given(sizes, frame_sizes, st.sets(st.integers(0, 30), max_size=5))
def test_a_listener_that_misses_frames_never_splices_packets(lengths, frame_bytes, missed):
    payloads = payloads_of(lengths)
    frames = Bench("a", frame_bytes).send(*payloads)
    heard = Bench("b").hear(*(frame for place, frame in enumerate(frames) if place not in missed))
    remaining = iter(payloads)
    assert all(payload in remaining for payload in heard)


@seeded
@given(st.data())
def test_damaged_frames_raise_nothing_and_spoil_no_other_sender(data):
    listener = Reassembler()
    frames = Bench("a", 40).send(*payloads_of([5, 90, 0, 30, 200]))
    good = Bench("b", 40).send(bytes(27 * len(frames)))
    assert listener.feed(good[0], 0) == []
    for frame in frames:
        place = data.draw(st.integers(0, len(frame)))
        junk = data.draw(st.binary(max_size=4))
        end = data.draw(st.sampled_from([place + len(junk), len(frame)]))
        for packet in listener.feed(frame[:place] + junk + frame[end:], 0):
            assert is_node_id(packet.sender)
            assert len(packet.payload) <= MAX_PACKET_BYTES
    (packet,) = (packet for frame in good[1:] for packet in listener.feed(frame, 0))
    assert packet == Packet(Kind.IP, "b", "", bytes(27 * len(frames)))


@seeded
@given(st.sampled_from([b"", b"\xb1", b"\xb2", b"\xb2" + bytes(12)]), st.binary(max_size=60))
def test_the_parser_takes_any_bytes_and_loses_none(start, rest):
    if segment := parse_segment(start + rest):
        assert segment.pack() == start + rest
    assert all(is_node_id(packet.sender) for packet in Reassembler().feed(start + rest, 0))


def test_endless_garbage_does_not_grow_memory():
    rng, listener = random.Random(1), Reassembler()
    start = Packet(Kind.IP, "x", "", bytes(MAX_PACKET_BYTES)).pack()[:2000]

    def memory_after(numbers):
        for number in numbers:
            listener.feed(Segment(rng.randbytes(6), 0, b"", start).pack(), 0)
            tail = rng.randbytes(2000)
            listener.feed(Segment(b"steady", number, tail, b"" if number % 9 else start).pack(), 0)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        full, later = memory_after(range(6000)), memory_after(range(6000, 12000))
    finally:
        tracemalloc.stop()
    assert later < 1.2 * full < 2 * MAX_UNFINISHED * MAX_PACKET_BYTES


@pytest.mark.parametrize(("pause", "packets"), [(PATIENCE_S - 1, 1), (PATIENCE_S + 1, 0)])
def test_an_unfinished_packet_is_given_up_in_time(pause, packets):
    causes = []
    listener = Reassembler(lambda cause, now: causes.append(cause))
    first, second = Bench("a").send(bytes(300))
    assert len(listener.feed(first, 0) + listener.feed(second, pause)) == packets
    assert causes == ["incomplete"] * (1 - packets)


def test_small_packets_share_a_frame_and_each_reaches_only_its_destination():
    sender = Bench("a")
    sender.port.waiting.extend([Outgoing(b"for b", "b"), Outgoing(b"for c", "c")])
    (frame,) = sender.send(b"for all")
    assert Bench("b").hear(frame) == [b"for b", b"for all"]
    assert Bench("d").hear(frame) == [b"for all"]


def test_a_repeat_is_known_after_the_listener_restarts():
    frames, before, after = Bench("a").send(b"once"), Bench("b"), Bench("b")
    assert before.hear(*frames) == [b"once"]
    after.link.restore(before.link.save())
    assert after.hear(*frames) == []


def test_a_frame_from_a_checkpoint_leaves_the_mac_before_the_next():
    before, after = Bench("a"), Bench("a")
    before.port.waiting.append(Outgoing(b"old"))
    assert before.link.arrivals(5) == 1
    after.link.restore(before.link.save())
    assert after.send(b"new") == []
    after.link.finished(before.link.next_payload(), True)
    assert Bench("b").hear(before.link.next_payload(), *drain(after.link)) == [b"old", b"new"]
    assert after.port.fates == [(b"new", True)]


def test_busy_ports_take_turns():
    class BarePort(ListPort):
        kind = Kind.APPLICATION

    drops = DropCounter()
    ip, socket = ListPort(drops), BarePort(drops)
    ip.waiting.extend([Outgoing(bytes(300))] * 4)
    socket.waiting.extend(Outgoing(Header(b"socket", n, "a").pack()) for n in range(4))
    listener = Reassembler()
    frames = drain(Link("a", 256, [ip, socket], drops))
    kinds = [packet.kind for frame in frames for packet in listener.feed(frame, 0)]
    assert kinds == [Kind.IP, Kind.APPLICATION] * 4
