"""`--relay`: other nodes' packets, waiting to be passed on."""

import math

from kiss_base.logs import DropCounter
from node_agent.application.envelopes import WINDOW, Relayed
from node_agent.application.packet import Kind, Packet
from node_agent.application.port import Outgoing, Port
from node_agent.application.tun.priority import PriorityQueue

MAX_WAITING = 4 * WINDOW


class RelayPort(Port):
    """It takes turns with the node's own ports, and no program is behind it."""

    kind = Kind.RELAYED

    def __init__(self, drops: DropCounter) -> None:
        super().__init__(drops)
        # No packet is dropped for its delay, as its sender would only repeat it.
        self._queue = PriorityQueue(MAX_WAITING, math.inf, lambda cause: drops.add("relay_full"))

    def pass_on(self, heard: Relayed, is_urgent: bool) -> None:
        packet = heard.packet
        flow = f"{packet.sender} {packet.destination}".encode()
        self._queue.put(flow, heard.pack(), 0, is_urgent)

    def wants_frame(self) -> bool:
        return bool(self._queue)

    def take(self) -> Outgoing | None:
        payload = self._queue.get(0)
        return None if payload is None else Outgoing(payload)

    def deliver(self, packet: Packet) -> None:
        """The link opens other relays' packets itself."""
