"""An agent's `--pcap`: the frames that its own radio sent and heard."""

from typing import TYPE_CHECKING

from kiss_base.capture.records import Direction
from node_agent.mac.ordering import Resequencer
from node_agent.mac.sensing import sensed
from node_agent.node import Node
from node_agent.station import Station
from slot_protocol import Result

if TYPE_CHECKING:  # dpkt is loaded only for a capture
    from kiss_base.capture.writer import Capture


class Tap:
    """Takes off the header of frames on interleaved slots, and puts them in order by it."""

    def __init__(self, capture: "Capture") -> None:
        self.capture = capture
        self._resequencers = {direction: Resequencer() for direction in Direction}

    def add(self, frame: bytes, direction: Direction, slot: int, sender: str | None = None) -> None:
        for payload in self._resequencers[direction].feed(frame, slot):
            self.capture.add(payload, direction, slot, sender=sender)


class TappedNode(Node):
    def __init__(
        self, station: Station, session: int, lanes: int, tap: Tap, asks_frame_bytes: bool = False
    ) -> None:
        super().__init__(station, session, lanes, asks_frame_bytes)
        self._tap = tap

    def _apply_feedback(self, result: Result, frame: bytes | None) -> None:
        act, station = self._act, self.station
        result, frame = sensed(station.settings.mac.sensing, result, frame)
        # Only the first attempt: Wireshark would take a retry for one of TCP's.
        retries = station.mac.report(station.awaited_lane).retries
        is_first = result is not Result.MISSED and not retries
        if act is not None and frame is not None:
            self._tap.add(frame, Direction.HEARD, act.slot)
        elif act is not None and act.frame is not None and is_first:
            self._tap.add(act.frame, Direction.SENT, act.slot, station.node_id)
        super()._apply_feedback(result, frame)
