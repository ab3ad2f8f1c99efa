"""An agent of a run in one process, on a channel with several lanes."""

from collections import deque
from collections.abc import Sequence

from node_agent.lanes.further import lane_seed, shared_mac
from node_agent.lanes.interleaver import Interleaver
from node_agent.node import Node
from node_agent.station import Station
from slot_protocol import ChannelMessage, NodeMessage


def stations_in_lanes(first: Station, lanes: int) -> list[Station]:
    """Those that an agent runs, as a daemon would open them."""
    if first.policy.takes_late_feedback:
        first.expect_delay(lanes - 1)  # so that bad input shows before the start
        return [first]
    return [first] + [
        Station(first.node_id, lane_seed(first, lane), first.settings, shared_mac(first))
        for lane in range(1, lanes)
    ]


class AgentInLanes:
    """Holds each action back until its slot is the next, so that a step resolves just one."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.held: deque[NodeMessage] = deque()
        self._lanes = Interleaver(nodes[0], nodes.__getitem__, link=None)

    def receive(self, message: ChannelMessage, now: float) -> NodeMessage | None:
        self.held += self._lanes.receive(message, now)
        return self.held.popleft() if self.held and not self._lanes.nodes[0].finished else None
