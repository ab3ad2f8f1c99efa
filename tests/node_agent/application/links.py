"""Links without a MAC or a channel: the test carries their frames."""

from collections import deque

from kiss_base.logs import DropCounter
from node_agent.application.link import Link
from node_agent.application.packet import EVERYONE, Kind
from node_agent.application.port import Outgoing, Port


class ListPort(Port):
    kind = Kind.IP

    def __init__(self, drops):
        super().__init__(drops)
        self.waiting, self.received, self.fates = deque(), [], []

    def poll(self):
        pass

    def wants_frame(self):
        return bool(self.waiting)

    def take(self):
        return self.waiting.popleft() if self.waiting else None

    def deliver(self, packet):
        self.received.append(packet.payload)

    def finished(self, ticket, acknowledged):
        self.fates.append((ticket, acknowledged))


class Bench:
    def __init__(self, node_id, frame_bytes=256, make_seal=lambda drops: None):
        self.drops = DropCounter()
        self.port = ListPort(self.drops)
        self.link = Link(node_id, frame_bytes, [self.port], self.drops, seal=make_seal(self.drops))

    def send(self, *payloads, to=EVERYONE, unacknowledged=()):
        """The frames that carry these payloads."""
        self.port.waiting.extend(Outgoing(payload, to, payload) for payload in payloads)
        return drain(self.link, unacknowledged)

    def hear(self, *frames):
        """The payloads that these frames bring."""
        self.port.received = []
        for frame in frames:
            self.link.heard(frame)
        return self.port.received


def drain(link, unacknowledged=()):
    frames = []
    while link.arrivals(1):
        frames.append(link.next_payload())
        link.finished(frames[-1], len(frames) - 1 not in unacknowledged)
    return frames
