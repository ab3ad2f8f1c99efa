"""IP packets between a TUN device and the link."""

import math
import time
from collections import deque

from kiss_base.logs import DropCounter
from kiss_base.monitoring import MetricFamily
from node_agent.application.packet import EVERYONE, MAX_PACKET_BYTES, Kind, Packet
from node_agent.application.port import Outgoing, Port
from node_agent.application.settings import ApplicationSettings
from node_agent.application.tun.device import Device
from node_agent.application.tun.flow_queue import QUANTUM
from node_agent.application.tun.ip import IpHeader, is_multicast, parse_ip
from node_agent.application.tun.neighbours import Neighbours
from node_agent.application.tun.priority import PriorityQueue

# A frame of TCP acknowledgements takes a whole slot from the data. So they wait for company until
# there is a pause in them, or the first has waited the longest time allowed.
ACK_PAUSE_SLOTS = 6
ACK_WAIT_SLOTS = 24
# CoDel's target, in the time that one full packet takes on a free channel.
_TARGET_PACKETS = 20
_READS_A_TURN = 32
_MOST_QUESTIONS = 32


def _target(frame_bytes: int) -> int:
    return _TARGET_PACKETS * math.ceil(QUANTUM / frame_bytes)


class TunPort(Port):
    """Its queue counts time in slots, so it suits any length of slot, and lockstep too."""

    kind = Kind.IP
    other_kinds = Kind.WHO_HAS, Kind.I_HAVE
    names_destinations = True

    def __init__(self, device: Device, settings: ApplicationSettings, drops: DropCounter) -> None:
        super().__init__(drops)
        self._device = device
        self._queue = PriorityQueue(settings.queue, _target(settings.frame_bytes), drops.add)
        self._neighbours = Neighbours()
        self._questions: deque[Outgoing] = deque(maxlen=_MOST_QUESTIONS)  # and answers
        self._slot = 0
        self._last_put = 0
        self._due = math.inf  # the slot by which the queue needs a frame

    def fit(self, frame_bytes: int) -> None:
        self._queue.set_target(_target(frame_bytes))

    def count_slot(self) -> None:
        self._slot += 1

    def poll(self) -> None:
        for _ in range(_READS_A_TURN):
            if (packet := self._device.read()) is None:
                return
            if len(packet) > MAX_PACKET_BYTES:
                advice = f"set the MTU of {self._device.name} to at most {MAX_PACKET_BYTES}"
                self.drops.add("too_long", advice=advice)
            elif header := parse_ip(packet):
                self._queue.put(header.flow, packet, self._slot, header.is_urgent)
                self._last_put = self._slot
                wait = ACK_WAIT_SLOTS if header.is_bare_ack and not header.is_urgent else 0
                self._due = min(self._due, self._slot + wait)
            else:
                self.drops.add("not_ip")

    def wants_frame(self) -> bool:
        if self._questions:
            return True
        return bool(self._queue) and self._slot >= min(self._due, self._last_put + ACK_PAUSE_SLOTS)

    def take(self) -> Outgoing | None:
        if self._questions:
            return self._questions.popleft()
        packet = self._queue.get(self._slot, self._may_go)
        if not self._queue:
            self._due = math.inf
        if packet is None or (header := parse_ip(packet)) is None:
            return None
        self._seek_next_hop(header.destination)
        return Outgoing(packet, self._next_hop(header), is_urgent=header.is_urgent)

    def _seek_next_hop(self, destination: bytes) -> None:
        if is_multicast(destination) or (route := self._device.route(destination)).is_wanted:
            return  # it is for all, or its route is not one that a plain look-up finds
        address = route.gateway or destination
        if self._neighbours.should_ask(address, time.monotonic()):
            self._questions.append(Outgoing(address, kind=Kind.WHO_HAS))

    def _may_go(self, packet: bytes) -> bool:
        header = parse_ip(packet)
        return header is None or self.has_room(self._next_hop(header), header.is_urgent)

    def _next_hop(self, header: IpHeader) -> str:
        """The node of the route's gateway, or else the one that the destination was heard from."""
        if is_multicast(header.destination):
            return EVERYONE
        owner, now = self._neighbours.owner, time.monotonic()
        gateway = self._device.route(header.destination).gateway
        return (gateway and owner(gateway, now)) or owner(header.destination, now)

    def overhear(self, packet: Packet) -> None:
        if packet.kind == Kind.IP:
            if header := parse_ip(packet.payload):
                self._neighbours.learn(header.source, packet.sender, time.monotonic())
        elif len(address := packet.payload) not in (4, 16):
            self.drops.add("malformed_frame")
        elif packet.kind == Kind.I_HAVE:
            self._neighbours.learn(address, packet.sender, time.monotonic())
        elif self._device.route(address).is_local:
            self._questions.append(Outgoing(address, kind=Kind.I_HAVE))

    def deliver(self, packet: Packet) -> None:
        if (header := parse_ip(packet.payload)) is None:
            self.drops.add("not_ip")
        elif self._is_for_this_host(packet, header) and not self._device.write(packet.payload):
            self.drops.add("device_down")

    def _is_for_this_host(self, packet: Packet, header: IpHeader) -> bool:
        """A host that forwards would put a flooded packet for another back on the air."""
        if packet.destination != EVERYONE or is_multicast(header.destination):
            return True
        return self._device.route(header.destination).is_wanted

    def metrics(self) -> list[MetricFamily]:
        return [MetricFamily("kiss_link_ip_queue", "IP packets that wait.", len(self._queue))]
