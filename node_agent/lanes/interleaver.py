"""One place on a channel, and the node or nodes that follow its lanes. There is no I/O here."""

from collections.abc import Callable, Iterable, Sequence

from kiss_base.errors import InputError
from node_agent.application.link import Link
from node_agent.node import Node
from slot_protocol import MAX_FRAME_BYTES, Act, ChannelMessage, Feedback, NodeMessage, Welcome
from slot_protocol.messages import LANE_HEADER_BYTES


class Interleaver:
    """Slot `s` belongs to lane `s % count`, and an ordinary channel has one lane.

    A policy that takes late feedback is one node across all lanes. Any other gets a node for each,
    which so has the feedback of one slot before it acts in the next. `open_node(lane)` is called
    the first time that such a node is needed.
    """

    def __init__(self, first: Node, open_node: Callable[[int], Node], link: Link | None) -> None:
        self.nodes = [first]
        self.count = 1
        self.in_use = 1  # of the nodes
        self.latest = 0  # the node that had the last feedback
        self._open_node = open_node
        self._link = link

    @property
    def last_heard(self) -> float:
        return max(node.last_heard for node in self.nodes)

    def receive(
        self, message: ChannelMessage, now: float, behind: bool = False
    ) -> Sequence[NodeMessage]:
        nodes, count = self.nodes, self.count
        if type(message) is Feedback:
            lane = self.latest = message.slot % self.in_use
            # With several lanes, a message that waits need not be about the slot to act in.
            answer = nodes[lane].receive(message, now, behind and count == 1)
            return () if answer is None else (answer,)
        if type(message) is not Welcome:
            return _merged(node.receive(message, now) for node in nodes)
        if not nodes[0].joined:
            if self._link is not None:
                self._link.fit(message.frame_bytes - LANE_HEADER_BYTES * (message.lanes > 1))
            count = self._set_count(message.lanes)
        if self.in_use < count:
            return self._with_open_acts(nodes[0].receive(message, now))
        firsts = (message.slot + (lane - message.slot) % count for lane in range(count))
        welcomes = (Welcome(slot, message.slot_us, count) for slot in firsts)
        return _merged(node.receive(own, now) for node, own in zip(nodes, welcomes, strict=False))

    def tick(self, now: float) -> Sequence[NodeMessage]:
        if self.in_use < self.count:
            return self._with_open_acts(self.nodes[0].tick(now))
        return _merged(node.tick(now) for node in self.nodes[: self.count])

    def _with_open_acts(self, answer: NodeMessage | None) -> Sequence[NodeMessage]:
        return self.nodes[0].open_acts if type(answer) is Act else _merged([answer])

    def _set_count(self, count: int) -> int:
        first, most = self.nodes[0].station, MAX_FRAME_BYTES - LANE_HEADER_BYTES
        if count > 1 and self._link is not None and self._link.frame_bytes > most:
            raise InputError(f"on interleaved slots, application.frame_bytes can be at most {most}")
        self.count, self.latest = count, 0
        if not first.policy.takes_late_feedback:
            self.in_use = count
            self.nodes += map(self._open_node, range(len(self.nodes), count))
            if self.nodes[-1].station.mac is first.mac:
                first.mac.use_lanes(count)
        return count


def _merged(answers: Iterable[NodeMessage | None]) -> list[NodeMessage]:
    """The first lane joins for all. Actions go in order, as a bridge passes over a gap."""
    first, *others = answers
    acts = sorted((each for each in (first, *others) if type(each) is Act), key=lambda a: a.slot)
    return [*acts] if first is None or type(first) is Act else [first, *acts]
