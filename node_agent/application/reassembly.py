"""From the frames heard to whole packets. There is no I/O here, and memory is bounded."""

from collections.abc import Callable
from typing import NamedTuple

from node_agent.application.envelopes import Relayed
from node_agent.application.header import Duplicates, split
from node_agent.application.packet import EVERYONE, Kind, Packet, unpack
from node_agent.application.segment import Segment, parse_segment

MAX_UNFINISHED = 256
PATIENCE_S = 30.0  # for a packet's next segment


class _Unfinished(NamedTuple):
    data: bytes
    next_number: int
    deadline: float


class Reassembler:
    """`on_drop(cause, now)` is called for each frame or unfinished packet that is thrown away."""

    def __init__(self, on_drop: Callable[[str, float], None] = lambda cause, now: None) -> None:
        self.duplicates = Duplicates()
        self._on_drop = on_drop
        self._unfinished: dict[bytes, _Unfinished] = {}  # by run, the earliest deadline first

    def feed(self, frame: bytes, now: float) -> list[Packet]:
        """The packets that this frame completes, whoever they are for. Any bytes are safe."""
        return [each.packet for each in self.feed_placed(frame, now)]

    def feed_placed(self, frame: bytes, now: float) -> list[Relayed]:
        """The same, each with the place by which a relay's copy of it is known."""
        self.expire(now)
        if parts := split(frame):  # the socket port spots the repeats among these
            run, number, sender = parts[0]
            return [Relayed(run, number << 16, Packet(Kind.APPLICATION, sender, EVERYONE, frame))]
        segment = parse_segment(frame)
        if segment is None:
            self._on_drop("foreign_frame", now)
            return []
        if not self.duplicates.is_new(segment):
            self._on_drop("repeated", now)
            return []
        packets: list[Packet] = []
        for data in (self._continued(segment, now), segment.packets):
            try:
                while found := unpack(data):
                    packet, data = found
                    packets.append(packet)
            except ValueError:
                self._on_drop("malformed_frame", now)
                break
            if data:
                self._keep(segment, data, now)
        first = segment.number << 16
        return [Relayed(segment.run, *each) for each in enumerate(packets, first)]

    def expire(self, now: float) -> None:
        while self._unfinished:
            run, oldest = next(iter(self._unfinished.items()))
            if oldest.deadline > now and len(self._unfinished) <= MAX_UNFINISHED:
                return
            del self._unfinished[run]
            self._on_drop("incomplete", now)

    def _continued(self, segment: Segment, now: float) -> bytes:
        """The sender's unfinished packet with this segment's tail, unless a piece is missing."""
        before = self._unfinished.pop(segment.run, None)
        if before is None:
            return b""
        if segment.tail and segment.number == before.next_number:
            return before.data + segment.tail
        self._on_drop("incomplete", now)
        return b""

    def _keep(self, segment: Segment, data: bytes, now: float) -> None:
        self._unfinished[segment.run] = _Unfinished(data, segment.number + 1, now + PATIENCE_S)
        self.expire(now)
