"""One place on a channel, shared by a node for each lane. There is no I/O here."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from kiss_base.errors import InputError
from node_agent.application.link import Link
from node_agent.lanes.mac import LaneMac
from node_agent.lanes.window import Window
from node_agent.node import Node
from slot_protocol import (
    MAX_FRAME_BYTES,
    Act,
    ChannelMessage,
    Feedback,
    NodeMessage,
    Welcome,
)
from slot_protocol.messages import LANE_HEADER_BYTES


class Interleaver:
    """Slot `s` is slot `s // count` of lane `s % count`.

    So each node sees an ordinary channel, on which it has the feedback of one slot before it acts
    in the next. `open_node(lane)` is called the first time that a channel has such a lane.
    """

    def __init__(self, first: Node, open_node: Callable[[int], Node], link: Link | None) -> None:
        self.nodes = [first]
        self.count = 1
        self._open_node = open_node
        self._link = link
        self._window: Window | None = None
        self._macs: list[LaneMac] = []

    def receive(self, message: ChannelMessage, now: float) -> list[NodeMessage]:
        if type(message) is Feedback:
            slot, lane = divmod(message.slot, self.count)
            own = Feedback(slot, message.result, message.frame)
            return self._merged([(lane, self.nodes[lane].receive(own, now))])
        if type(message) is not Welcome:
            return self._merged(enumerate(node.receive(message, now) for node in self.nodes))
        if not self.nodes[0].joined:
            self._set_count(message.lanes)
        called = (divmod(message.slot + ahead, self.count) for ahead in range(self.count))
        return self._merged(
            (lane, self.nodes[lane].receive(Welcome(slot, message.slot_us), now))
            for slot, lane in called
        )

    def tick(self, now: float) -> list[NodeMessage]:
        return self._merged(enumerate(node.tick(now) for node in self.nodes[: self.count]))

    def _merged(self, answers: Iterable[tuple[int, NodeMessage | None]]) -> list[NodeMessage]:
        """The first lane joins for all. Actions go in order, as a bridge passes over a gap."""
        joins: list[NodeMessage] = []
        acts = []
        for lane, answer in answers:
            if type(answer) is Act:
                acts.append(replace(answer, slot=answer.slot * self.count + lane))
            elif answer is not None and lane == 0:
                joins.append(answer)
        return [*joins, *sorted(acts, key=lambda act: act.slot)]

    def _set_count(self, count: int) -> None:
        self.count = count
        self.nodes += map(self._open_node, range(len(self.nodes), count))
        if self._link is None:
            return
        if count > 1 and self._link.frame_bytes > (most := MAX_FRAME_BYTES - LANE_HEADER_BYTES):
            raise InputError(f"on interleaved slots, application.frame_bytes can be at most {most}")
        settings = self.nodes[0].station.settings.mac
        window = self._window = self._window or Window(self._link, settings)
        window.interleaved = count > 1
        for node in self.nodes[len(self._macs) :]:
            self._macs.append(LaneMac(settings, node.station.mac, window))
            node.station.mac = self._macs[-1]
        for unused in self._macs[count:]:
            unused.put_back()
