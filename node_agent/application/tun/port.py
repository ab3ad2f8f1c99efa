"""IP packets between a TUN device and the link."""

import math
import time

from kiss_base.logs import DropCounter
from kiss_base.monitoring import MetricFamily
from node_agent.application.packet import MAX_PACKET_BYTES, Kind, Packet
from node_agent.application.port import Outgoing, Port
from node_agent.application.settings import ApplicationSettings
from node_agent.application.tun.device import Device
from node_agent.application.tun.flow_queue import QUANTUM, FlowQueue
from node_agent.application.tun.ip import parse_ip
from node_agent.application.tun.neighbours import Neighbours

# A frame of TCP acknowledgements takes a whole slot from the data. So they wait for company until
# there is a pause in them, or the first has waited the longest time allowed.
ACK_PAUSE_SLOTS = 6
ACK_WAIT_SLOTS = 24
# CoDel's target, in the time that one full packet takes on a free channel.
_TARGET_PACKETS = 20
_READS_A_TURN = 32


class TunPort(Port):
    """Its queue counts time in slots, so it suits any length of slot, and lockstep too."""

    kind = Kind.IP

    def __init__(self, device: Device, settings: ApplicationSettings, drops: DropCounter) -> None:
        super().__init__(drops)
        self._device = device
        target = _TARGET_PACKETS * math.ceil(QUANTUM / settings.frame_bytes)
        self._queue = FlowQueue(settings.queue, target, self._drop)
        self._neighbours = Neighbours()
        self._slot = 0
        self._last_put = 0
        self._due = math.inf  # the slot by which the queue needs a frame

    def count_slot(self) -> None:
        self._slot += 1

    def poll(self) -> None:
        for _ in range(_READS_A_TURN):
            if (packet := self._device.read()) is None:
                return
            if len(packet) > MAX_PACKET_BYTES:
                advice = f"set the MTU of {self._device.name} to at most {MAX_PACKET_BYTES}"
                self.drops.add("too_long", time.monotonic(), advice=advice)
            elif header := parse_ip(packet):
                self._queue.put(header.flow, packet, self._slot)
                self._last_put = self._slot
                wait = ACK_WAIT_SLOTS if header.is_bare_ack else 0
                self._due = min(self._due, self._slot + wait)
            else:
                self._drop("not_ip")

    def wants_frame(self) -> bool:
        return bool(self._queue) and self._slot >= min(self._due, self._last_put + ACK_PAUSE_SLOTS)

    def take(self) -> Outgoing | None:
        packet = self._queue.get(self._slot)
        if not self._queue:
            self._due = math.inf
        if packet is None or (header := parse_ip(packet)) is None:
            return None
        return Outgoing(packet, self._neighbours.owner(header.destination, time.monotonic()))

    def overhear(self, packet: Packet) -> None:
        if header := parse_ip(packet.payload):
            self._neighbours.learn(header.source, packet.sender, time.monotonic())

    def deliver(self, packet: Packet) -> None:
        if parse_ip(packet.payload) is None:
            self._drop("not_ip")
        elif not self._device.write(packet.payload):
            self._drop("device_down")

    def _drop(self, cause: str) -> None:
        self.drops.add(cause, time.monotonic())

    def metrics(self) -> list[MetricFamily]:
        return [MetricFamily("kiss_link_ip_queue", "IP packets that wait.", len(self._queue))]
