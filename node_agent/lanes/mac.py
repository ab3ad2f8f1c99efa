"""The MAC of one lane, for a node whose frames come from applications."""

from collections import deque

from msgspec.structs import replace

from node_agent.lanes.ordering import parse_numbered
from node_agent.lanes.window import Pending, Window
from node_agent.mac.mac import Mac
from node_agent.mac.settings import MacSettings
from node_agent.traffic.sources import Traffic
from node_agent.types import ACK, MISSED, SlotReport, State
from slot_protocol import Act, Result


class NoTraffic(Traffic):
    def arrivals(self, room: int) -> int:
        return 0


class LaneMac(Mac):
    """Takes over from a lane's own MAC. Its queue only mirrors the window, for the base's sake."""

    def __init__(self, settings: MacSettings, before: Mac, window: Window) -> None:
        super().__init__(settings, NoTraffic())
        self._traffic = before._traffic  # the first lane's is the link, and so saves its state
        self._window = window
        self._sent: Pending | None = None
        self.last_slot = before.last_slot
        if self._traffic is window.link:
            for _, payload in before._queue:
                if payload:
                    window.add(payload)

    def may_transmit(self) -> bool:
        waiting = self._window.waiting()
        self._queue = deque([(self._clock, waiting.payload)] if waiting else [])
        return super().may_transmit()

    def act(self, transmit: bool, slot: int) -> Act:
        if transmit and self._sent is None:
            self._sent = self._window.waiting()
        if self._sent is None:
            return Act(slot, transmit)
        self._sent.in_flight = True
        return Act(slot, transmit, self._window.on_the_air(self._sent))

    def apply_feedback(self, sent: bool, result: Result, frame: bytes | None = None) -> SlotReport:
        window, last = self._window, self.last_slot
        sent, own = sent and result is not MISSED, self.put_back()
        dropped = sent and own is not None and window.settle(own, result is ACK)
        window.end_slot(frame)
        had_frame = own is not None if sent else last.has_frame
        waiting = window.waiting()
        self.last_slot = SlotReport(
            result,
            sent,
            had_frame,
            has_frame=waiting is not None,
            dropped=dropped,
            retries=waiting.failures if waiting else 0,
            idle_count=last.idle_count + 1 if had_frame and not sent else 0,
        )
        return self.last_slot

    def put_back(self) -> Pending | None:
        """Let other lanes have the frame that this one has in flight, if any."""
        own, self._sent = self._sent, None
        if own:
            own.in_flight = False
        return own

    def sender_of(self, frame: bytes) -> str | None:
        numbered = parse_numbered(frame)
        return numbered.stream.hex() if numbered else super().sender_of(frame)

    def save(self) -> State:
        """As a plain MAC would, since the next channel may have no lanes."""
        frames = self._window.frames if self._traffic is self._window.link else ()
        self._queue = deque((self._clock, frame.payload) for frame in frames)
        last_slot, self.last_slot = self.last_slot, replace(self.last_slot, has_frame=bool(frames))
        try:
            return super().save()
        finally:
            self.last_slot = last_slot
