"""What a capture shows of the link's frames. It listens beside the link, and changes nothing."""

from collections.abc import Callable
from contextlib import suppress

from kiss_base.capture import records
from kiss_base.capture.records import Contents
from node_agent.application.envelopes import Numbered, Relayed
from node_agent.application.packet import MAX_PACKET_BYTES, Kind, Packet, unpack
from node_agent.application.reassembly import Reassembler
from node_agent.application.segment import Segment, parse_segment
from node_agent.mac.ordering import Resequencer

_RUNS_REMEMBERED = 4096
_SHOWN_AS: dict[int, records.Kind] = {Kind.IP: records.Kind.IP, Kind.AX25: records.Kind.AX25}
_NOT_SHOWN = Kind.HELLO, Kind.CONFIRMATION, Kind.WHO_HAS, Kind.I_HAVE


class Dissector:
    """`in_clear` decrypts a frame, or gives None for one that the link key did not seal."""

    def __init__(self, in_clear: Callable[[bytes], bytes | None] | None = None) -> None:
        self._in_clear = in_clear
        self._reassembler = Reassembler()
        self._senders: dict[bytes, str] = {}  # by run, the one heard longest ago first
        self._resequencer, self._frames = Resequencer(), 0

    def __call__(self, frame: bytes, now: float) -> Contents:
        """On lanes, a frame may wait for earlier ones, or release later ones."""
        self._frames += 1
        due = [self._dissect(each, now) for each in self._resequencer.feed(frame, self._frames)]
        packets = [packet for each in due for packet in each.packets]
        return Contents(due[-1].sender if due else None, packets)

    def _dissect(self, frame: bytes, now: float) -> Contents:
        clear = self._in_clear(frame) if self._in_clear else frame
        if clear is None:
            return Contents()
        packets = self._reassembler.feed(clear, now)
        sender = packets[0].sender if packets else None
        if segment := parse_segment(clear):
            sender = self._sender_of(segment, sender)
        shown = [
            records.Packet(_SHOWN_AS.get(p.kind, records.Kind.RAW), p.payload)
            for p in map(_opened, packets)
            if p.kind not in _NOT_SHOWN
        ]
        return Contents(sender, shown)

    def _sender_of(self, segment: Segment, named: str | None) -> str | None:
        """Only a packet's start names its sender, so the later pieces are known by their run."""
        remembered = self._senders.pop(segment.run, None)
        sender = named or remembered or _sender_at_start(segment.packets)
        if sender is not None:
            self._senders[segment.run] = sender
            if len(self._senders) > _RUNS_REMEMBERED:
                del self._senders[next(iter(self._senders))]
        return sender


def _opened(packet: Packet) -> Packet:
    """The port's packet inside any envelopes, or `packet` itself if one cannot be read."""
    with suppress(ValueError):
        inner = Relayed.parse(packet.payload).packet if packet.kind == Kind.RELAYED else packet
        return Numbered.parse(inner.payload).inside(inner) if inner.kind == Kind.NUMBERED else inner
    return packet


def _sender_at_start(unfinished: bytes) -> str | None:
    with suppress(ValueError):
        if found := unpack(unfinished + bytes(2 * MAX_PACKET_BYTES)):  # zeros for the rest
            return found[0].sender
    return None
