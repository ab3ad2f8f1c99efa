"""What a capture is told of the link's frames."""

from hypothesis import given, settings
from hypothesis import strategies as st

from kiss_base.capture import records
from kiss_base.capture.records import Contents
from node_agent.application.dissector import Dissector
from node_agent.application.header import Header
from node_agent.application.packet import EVERYONE, Kind, Packet
from node_agent.application.segment import Segment
from node_agent.mac.ordering import Numbered
from slot_protocol import is_node_id
from tests.node_agent.application.links import Bench

RUN = b"run-01"
LONG = Packet(Kind.AX25, "a", EVERYONE, bytes(range(100)))
SHORT = Packet(Kind.IP, "a", "b", b"\x45short")
PIECES = [
    Segment(RUN, 0, b"", LONG.pack()[:40]).pack(),
    Segment(RUN, 1, LONG.pack()[40:80], b"").pack(),
    Segment(RUN, 2, LONG.pack()[80:], SHORT.pack()).pack(),
]


def test_every_piece_has_its_sender_and_the_last_one_its_packets():
    dissect = Dissector()
    whole = [(records.Kind.AX25, LONG.payload), (records.Kind.IP, SHORT.payload)]
    assert [dissect(piece, 0) for piece in PIECES] == [("a", []), ("a", []), ("a", whole)]
    assert dissect(PIECES[2], 0) == ("a", [])  # a repeat shows no packet twice


def test_a_frame_from_the_socket_is_shown_whole_with_its_sender():
    frame = Header(RUN, 0, "c").pack() + b"hello"
    assert Dissector()(frame, 0) == ("c", [(records.Kind.RAW, frame)])


def test_a_foreign_frame_or_a_piece_without_its_start_has_no_sender():
    assert Dissector()(b"noise", 0) == Dissector()(PIECES[1], 0) == Contents(None, [])


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.lists(st.tuples(st.sampled_from(PIECES), st.integers(0, 50), st.binary(max_size=4))))
def test_damaged_frames_give_a_valid_sender_or_none(damages):
    dissect = Dissector()
    for frame, at, noise in damages:
        sender, _ = dissect(frame[:at] + noise + frame[at + len(noise) :], 0)
        assert sender is None or is_node_id(sender)


def test_frames_on_lanes_are_read_in_their_order():
    bench, dissect = Bench("a"), Dissector()
    frames = [frame for text in (b"first", b"second") for frame in bench.send(text)]
    first, second = (Numbered(b"abcd", n, n, frame).pack() for n, frame in enumerate(frames))
    assert not dissect(second, 0).packets
    assert [packet.data for packet in dissect(first, 0).packets] == [b"first", b"second"]
