"""The link layer: it turns its ports' packets into the MAC's frames, and back."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from kiss_base.logs import DropCounter
from kiss_base.monitoring import MetricFamily
from node_agent.application.header import RUN_BYTES, Numbering, split
from node_agent.application.packet import EVERYONE, Kind, Packet
from node_agent.application.port import Port
from node_agent.application.reassembly import Reassembler
from node_agent.application.seal import Seal
from node_agent.application.segment import SEGMENT_HEADER_BYTES, Segment, parse_segment
from node_agent.mac.ordering import WINDOW
from node_agent.traffic.sources import Traffic
from node_agent.types import State


@dataclass
class _Sending:
    port: Port
    ticket: Any
    rest: bytes  # what no frame has carried yet
    failed: bool = False  # whether its port has been told so, at the loss of an earlier piece


class _Frame(NamedTuple):
    data: bytes
    carries: list[_Sending]
    cuts: _Sending | None = None  # the one of them that goes on in the next frame


class Link(Traffic):
    """Gives the MAC one frame at a time, so that packets wait where their port can manage them.

    On interleaved slots the MAC may hold several, and must still finish them in order.
    """

    most_waiting = 1

    def __init__(
        self,
        node_id: str,
        frame_bytes: int,
        ports: Sequence[Port],
        drops: DropCounter,
        seal: Seal | None = None,
    ) -> None:
        self.frame_bytes = frame_bytes
        self._node_id = node_id
        self._room = frame_bytes - SEGMENT_HEADER_BYTES - (seal.overhead if seal else 0)
        self._seal = seal
        self._ports: dict[int, Port] = {port.kind: port for port in ports}
        self._turns = deque(ports)
        self._drops = drops
        self._numbering = Numbering()
        self._reassembler = Reassembler(drops.add)
        self._unfinished: _Sending | None = None
        self._in_mac: deque[_Frame] = deque()
        self._restored_in_mac = 0  # frames that the MAC has from a checkpoint
        self._packets = {"sent": 0, "received": 0}

    def is_ready(self) -> bool:
        """Whether the node may join a channel yet."""
        return self._seal is None or self._seal.is_ready()

    def in_clear(self, frame: bytes) -> bytes | None:
        """A frame as a capture should show it, or None if it is forged."""
        return self._seal.peek(frame) if self._seal else frame

    def poll(self) -> None:
        for port in self._turns:
            port.poll()
        self._reassembler.expire(time.monotonic())

    def arrivals(self, room: int) -> int:
        for port in self._turns:
            port.count_slot()
        if not room or len(self._in_mac) >= WINDOW or self._restored_in_mac:
            return 0
        if (frame := self._next_frame()) is not None:
            self._in_mac.append(frame)
        return int(frame is not None)

    def next_payload(self) -> bytes:
        return self._in_mac[-1].data

    def _next_frame(self) -> _Frame | None:
        if self._unfinished is None:
            first = self._take([port for port in self._turns if port.wants_frame()])
            if first is None:
                return None
            if self._goes_bare(first.port):
                return _Frame(first.rest, [first])
            return self._fill([first], has_tail=False)
        return self._fill([self._unfinished], has_tail=True)

    def _goes_bare(self, port: Port) -> bool:
        """The socket's packets are frames of format 1, which release 0.1.0 understands."""
        return port.kind is Kind.APPLICATION and self._seal is None

    def _fill(self, carries: list[_Sending], has_tail: bool) -> _Frame:
        """A segment that starts with the one packet in `carries`, and has all others that fit."""
        pieces, room = [], self._room
        while True:
            sending = carries[-1]
            pieces.append(sending.rest[:room])
            sending.rest, room = sending.rest[room:], room - len(pieces[-1])
            if not room or (following := self._take(self._may_share())) is None:
                break
            carries.append(following)
        self._unfinished = sending if sending.rest else None
        tail = pieces.pop(0) if has_tail else b""
        segment = Segment(*self._numbering.take(), tail, b"".join(pieces)).pack()
        data = self._seal.close(segment) if self._seal else segment
        return _Frame(data, carries, self._unfinished)

    def _may_share(self) -> list[Port]:
        """The ports that may add to a segment, which ends at the turn of a bare frame."""
        ports = []
        for port in self._turns:
            if not self._goes_bare(port):
                ports.append(port)
            elif port.wants_frame():
                break
        return ports

    def _take(self, ports: list[Port]) -> _Sending | None:
        """A packet from the first of `ports` that has one. That port's next turn comes last."""
        for port in ports:
            if outgoing := port.take():
                self._turns.remove(port)
                self._turns.append(port)
                packet = Packet(port.kind, self._node_id, outgoing.destination, outgoing.payload)
                data = packet.payload if self._goes_bare(port) else packet.pack()
                return _Sending(port, outgoing.ticket, data)
        return None

    def finished(self, payload: bytes, acknowledged: bool) -> None:
        if not self._in_mac or payload != self._in_mac[0].data:
            self._finish_restored(payload, acknowledged)
            return
        frame = self._in_mac.popleft()
        for sending in frame.carries:
            if sending.failed or (acknowledged and sending is frame.cuts):
                continue
            if acknowledged:
                self._packets["sent"] += 1
            else:
                sending.failed = True
                if sending is self._unfinished:
                    self._unfinished = None  # the rest of it is of no use to anyone
                self._drops.add("retry_limit", time.monotonic())
            sending.port.finished(sending.ticket, acknowledged)

    def _finish_restored(self, payload: bytes, acknowledged: bool) -> None:
        if payload and self._restored_in_mac:  # one with no payload is synthetic
            self._restored_in_mac -= 1
            # The socket sends again whatever it still holds, and listeners drop the repeats.
            socket = self._ports.get(Kind.APPLICATION)
            if socket and self._goes_bare(socket):
                socket.finished(payload, acknowledged)

    def heard(self, payload: bytes) -> None:
        frame = self._seal.open(payload) if self._seal else payload
        if frame is None:
            return
        for packet in self._reassembler.feed(frame, time.monotonic()):
            if port := self._ports.get(packet.kind):
                port.overhear(packet)
                if packet.destination in (EVERYONE, self._node_id):
                    self._packets["received"] += 1
                    port.deliver(packet)

    def sender_of(self, payload: bytes) -> str | None:
        if parts := split(payload):
            return parts[0].sender
        # A segment names no node, but its run is as good, and a seal leaves that in the clear.
        return payload[1 : 1 + RUN_BYTES].hex() if self._seal or parse_segment(payload) else None

    def metrics(self) -> list[MetricFamily]:
        return [
            MetricFamily(
                "kiss_link_packets_total",
                "Packets sent and acknowledged, or received and passed to a port.",
                dict(self._packets),
                "direction",
            ),
            MetricFamily(
                "kiss_link_dropped_total",
                "Packets and frames that the link layer dropped, by cause.",
                dict(self._drops.counts),
                "kind",
            ),
            *(family for port in self._ports.values() for family in port.metrics()),
        ]

    def save(self) -> State:
        state: State = {
            "in_mac": self._restored_in_mac + len(self._in_mac),
            "segments_heard": self._reassembler.duplicates.save(),
        }
        for port in self._ports.values():
            state |= port.save()
        return state

    def restore(self, state: State) -> None:
        if Kind.APPLICATION not in self._ports:
            super().restore(state)
        self._restored_in_mac = state.get("in_mac", 0)
        self._reassembler.duplicates.restore(state.get("segments_heard", []))
        for port in self._ports.values():
            port.restore(state)
