"""A station on a channel: the node's side of the slot protocol, without I/O."""

from kiss_base.errors import RefusedError
from kiss_base.logs import DropCounter
from node_agent.station import Station
from slot_protocol import Act, Join, Result, Welcome
from slot_protocol.node_side import NodeSide


class Node(NodeSide):
    """Joins a channel, and answers each call to act until the channel ends the run."""

    def __init__(
        self, station: Station, session: int, lanes: int = 1, asks_frame_bytes: bool = False
    ) -> None:
        """`lanes` is the most that it offers to follow."""
        self.station = station
        self.drops = DropCounter()
        join = Join(station.node_id, session, lanes, asks_frame_bytes)
        super().__init__(join, self.drops.add, RefusedError)

    def _follow(self, welcome: Welcome) -> list[Act]:
        if self.station.policy.takes_late_feedback:
            self.station.expect_delay(welcome.lanes - 1)
        return self.station.earlier_acts(welcome.slot)

    def _decide(self, slot: int) -> Act:
        return self.station.act(slot, self.lanes)

    def _apply_feedback(self, result: Result, frame: bytes | None) -> None:
        station = self.station
        station.apply_feedback(result, frame)
        # In lockstep there is no deadline, so learning comes before acting, as in the paper.
        if station.policy.owed_updates and not self.slot_s:
            station.train(station.policy.owed_updates)
