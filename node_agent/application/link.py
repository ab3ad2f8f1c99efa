"""The link layer: it turns its ports' packets into the MAC's frames, and back."""

import time
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from kiss_base.logs import DropCounter, log
from kiss_base.monitoring import MetricFamily
from node_agent.application.delivery import Delivery, Parcel
from node_agent.application.envelopes import DIRECT, Confirmation, Numbered, Relayed
from node_agent.application.header import RUN_BYTES, Duplicates, Numbering, split
from node_agent.application.packet import EVERYONE, Kind, Packet
from node_agent.application.port import Outgoing, Port
from node_agent.application.reassembly import Reassembler
from node_agent.application.relay import RelayPort
from node_agent.application.seal import Seal
from node_agent.application.segment import SEGMENT_HEADER_BYTES, Segment, parse_segment
from node_agent.mac.ordering import WINDOW
from node_agent.traffic.sources import Traffic
from node_agent.types import State

# After a packet that may be repeated, no other starts in this last part of a frame. Or every full
# packet would lie across two frames, and be lost twice as often.
_SPARE_PART = 8
# 1,500 bytes of IP with a link key and a relay's envelope, among ids of up to 16 characters.
FULL_FRAME_BYTES = 1650


class _Frame(NamedTuple):
    data: bytes
    carries: list[Parcel]
    cuts: Parcel | None = None  # the one of them that goes on in the next frame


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
        follows_channel: bool = False,
        most_frame_bytes: int = FULL_FRAME_BYTES,
    ) -> None:
        """With `follows_channel`, `frame_bytes` is only for a channel that states no limit."""
        self.frame_bytes = self._given_frame_bytes = frame_bytes
        self.follows_channel = follows_channel
        self._most_frame_bytes = most_frame_bytes
        self._node_id = node_id
        self._overhead = SEGMENT_HEADER_BYTES + (seal.overhead if seal else 0)
        self._seal = seal
        self._ports: dict[int, Port] = {port.kind: port for port in ports}
        self._turns = deque(ports)
        self._drops = drops
        self._numbering = Numbering()
        self._reassembler = Reassembler(drops.add)
        self._unfinished: Parcel | None = None
        self._in_mac: deque[_Frame] = deque()
        self._restored_in_mac = 0  # frames that the MAC has from a checkpoint
        self._packets = {"sent": 0, "received": 0, "relayed": 0}
        self._has_polled = False
        self._broadcasts = Duplicates()  # one may come both from its sender and from relays
        self._relay = next((port for port in ports if isinstance(port, RelayPort)), None)
        self._delivery = Delivery(node_id, self._deliver, drops.add)
        for port in ports:
            port.has_room = self._delivery.has_room

    def is_ready(self) -> bool:
        """Whether the node may join a channel yet."""
        return self._seal is None or self._seal.is_ready()

    def fit(self, limit: int) -> None:
        """The channel takes frames of up to `limit` bytes. If it did not say, that is 0 or less."""
        if not self.follows_channel:
            return
        has_room = limit > self._overhead
        self.frame_bytes = (
            min(limit, self._most_frame_bytes) if has_room else self._given_frame_bytes
        )
        for port in self._turns:
            port.fit(self.frame_bytes)
        log.info(
            "frame size chosen", frame_bytes=self.frame_bytes, channel_limit=max(limit, 0) or None
        )

    def in_clear(self, frame: bytes) -> bytes | None:
        """A frame as a capture should show it, or None if it is forged."""
        return self._seal.peek(frame) if self._seal else frame

    def poll(self) -> None:
        self._has_polled = True
        for port in self._turns:
            port.poll()
        self._reassembler.expire(time.monotonic())

    def arrivals(self, room: int) -> int:
        # What came during this slot can go in the next, if it is read before the node acts. The
        # first poll is the daemon's, as it must come after any checkpoint has been restored.
        if self._has_polled and not self._in_mac:
            self.poll()
        self._delivery.count_slot()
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
        if self._unfinished is not None:
            return self._fill([self._unfinished], has_tail=True)
        first = self._take([port for port in self._turns if port.wants_frame()])
        if first is None:
            return None
        return _Frame(first.rest, [first]) if first.is_bare else self._fill([first], has_tail=False)

    def _goes_bare(self, port: Port) -> bool:
        """The socket's packets are frames of format 1, which release 0.1.0 understands."""
        return port.kind is Kind.APPLICATION and self._seal is None

    def _fill(self, carries: list[Parcel], has_tail: bool) -> _Frame:
        """A segment that starts with the one packet in `carries`, and has all others that fit."""
        pieces, room, spare = [], self.frame_bytes - self._overhead, 0
        while True:
            parcel = carries[-1]
            pieces.append(parcel.rest[:room])
            parcel.rest, room = parcel.rest[room:], room - len(pieces[-1])
            if parcel.kind in (Kind.NUMBERED, Kind.RELAYED):
                spare = self.frame_bytes // _SPARE_PART
            following = self._take(self._may_share()) if room > spare else None
            following = following or self._delivery.answer(room)
            if following is None:
                break
            carries.append(following)
        self._unfinished = parcel if parcel.rest else None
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

    def _take(self, ports: list[Port]) -> Parcel | None:
        """What the link owes, or else a packet from the first of `ports` that has one.

        That port's next turn comes last.
        """
        if owed := self._delivery.answer() or self._delivery.repeat():
            return owed
        for port in ports:
            if outgoing := port.take():
                self._turns.remove(port)
                self._turns.append(port)
                return self._prepare(port, outgoing)
        return None

    def _prepare(self, port: Port, outgoing: Outgoing) -> Parcel:
        packet = Packet(
            outgoing.kind or port.kind, self._node_id, outgoing.destination, outgoing.payload
        )
        if self._delivery.confirms(packet.destination):
            parcel = self._delivery.send(packet, outgoing.is_urgent)

            def left(acknowledged: bool) -> None:
                self._packets["sent"] += acknowledged
                parcel.left(acknowledged)

            return Parcel(parcel.kind, parcel.rest, left)
        finished = partial(self._finish_packet, port, outgoing.ticket)
        if self._goes_bare(port):
            return Parcel(port.kind, packet.payload, finished, is_bare=True)
        hello = self._delivery.hello(packet.destination) if port.names_destinations else None
        return Parcel(port.kind, (hello.pack() if hello else b"") + packet.pack(), finished)

    def finished(self, payload: bytes, acknowledged: bool) -> None:
        if not self._in_mac or payload != self._in_mac[0].data:
            self._finish_restored(payload, acknowledged)
            return
        frame = self._in_mac.popleft()
        for parcel in frame.carries:
            if parcel.failed or (acknowledged and parcel is frame.cuts):
                continue
            if not acknowledged:
                parcel.failed = True
                if parcel is self._unfinished:
                    self._unfinished = None  # the rest of it is of no use to anyone
            parcel.left(acknowledged)

    def _finish_packet(self, port: Port, ticket: Any, acknowledged: bool) -> None:
        if acknowledged:
            self._packets["relayed" if port is self._relay else "sent"] += 1
        else:
            self._drops.add("retry_limit")
        port.finished(ticket, acknowledged)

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
        for heard in self._reassembler.feed_placed(frame, time.monotonic()):
            try:
                if heard.packet.kind == Kind.RELAYED:
                    self._hear(Relayed.parse(heard.packet.payload), heard.packet.sender)
                else:
                    self._hear(heard, DIRECT)
            except ValueError:
                self._drops.add("malformed_frame")

    def _hear(self, heard: Relayed, relay: str) -> None:
        """`relay` is the node that passed it on. No other passes it on again, so none can loop."""
        packet, is_urgent = heard.packet, False
        if packet.sender == self._node_id and relay != DIRECT:
            return
        if packet.kind == Kind.NUMBERED:
            numbered = Numbered.parse(packet.payload)
            self._overhear(numbered.inside(packet))
            self._delivery.hear_numbered(packet, numbered, relay)
            needs_relay, is_urgent = numbered.via == self._node_id, numbered.is_urgent
        elif packet.kind == Kind.CONFIRMATION:
            confirmation = Confirmation.parse(packet.payload)
            self._delivery.hear_confirmation(packet, confirmation, relay)
            needs_relay, is_urgent = confirmation.via == self._node_id, True
        else:
            is_new = packet.destination != EVERYONE or self._broadcasts.is_new(heard)
            needs_relay = is_new and packet.destination == EVERYONE
            if packet.kind == Kind.HELLO:
                self._delivery.hear_hello(packet, relay, is_new)
            elif is_new:
                self._overhear(packet)
                if packet.destination in (EVERYONE, self._node_id):
                    self._deliver(packet)
        if self._relay and needs_relay and relay == DIRECT and packet.destination != self._node_id:
            self._relay.pass_on(heard, is_urgent)

    def _overhear(self, packet: Packet) -> None:
        for port in self._ports.values():
            if packet.kind == port.kind or packet.kind in port.other_kinds:
                port.overhear(packet)

    def _deliver(self, packet: Packet) -> None:
        if port := self._ports.get(packet.kind):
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
                "Packets sent or relayed, which the access point acknowledged; confirmed by their "
                "destination, or resent for it; or received and passed to a port.",
                self._packets | self._delivery.counts,
                "direction",
            ),
            MetricFamily(
                "kiss_link_peers",
                "Nodes that confirm packets, by how this one reaches them.",
                self._delivery.paths,
                "path",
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
