"""A node's queue, its retries, and the rules on when it may transmit."""

import base64
from collections import deque
from dataclasses import asdict

from node_agent.mac.settings import MacSettings
from node_agent.mac.signature import is_signature, signer
from node_agent.traffic.sources import Saturated, Traffic
from node_agent.types import ACK, IDLE, MISSED, SlotReport, State
from slot_protocol import MAX_COUNT, Act, Result


class Mac:
    """In each slot: `may_transmit`, then `act`, then `apply_feedback`."""

    signature = b""
    """What goes on the air for a synthetic frame, which has no payload of its own."""

    def __init__(self, settings: MacSettings, traffic: Traffic) -> None:
        self._settings = settings
        self._capacity = settings.queue
        self._traffic = traffic
        self._saturated = type(traffic) is Saturated  # then nothing arrives at a full queue
        self._queue: deque[tuple[int, bytes]] = deque()  # (clock at arrival, payload)
        self._clock = 0
        self._unreported_offered = 0
        self._unreported_dropped = 0
        self._take_arrivals()
        # Before its first slot, a node knows as little as if it had missed one.
        self.last_slot = SlotReport(MISSED, False, False, bool(self._queue), False, 0, 0)

    def may_transmit(self) -> bool:
        if self._settings.listen_before_talk and self.last_slot.result is not IDLE:
            return False
        return bool(self._queue) or self._settings.empty_transmissions

    def act(self, transmit: bool, slot: int) -> Act:
        frame, waited = None, 0
        if transmit and self._queue:
            arrived, frame = self._queue[0]
            frame = frame or self.signature
            waited = min(self._clock - arrived, MAX_COUNT)
        offered, dropped = self._unreported_offered, self._unreported_dropped
        return Act(slot, transmit, frame, waited, offered, dropped)

    def apply_feedback(self, sent: bool, result: Result, frame: bytes | None = None) -> SlotReport:
        """End one slot, and take the next slot's arrivals."""
        last, queue = self.last_slot, self._queue
        had_frame, retries, dropped = last.has_frame, last.retries, False
        if result is MISSED:
            sent = False
        else:
            self._unreported_offered = self._unreported_dropped = 0

        if sent and had_frame:
            acknowledged = result is ACK
            dropped = not acknowledged and retries >= self._settings.max_retries
            retries += 1
            if acknowledged or dropped:
                retries = 0
                # A frame that is kept still counts as `dropped` for the reward.
                if acknowledged or self._settings.drop_at_retry_limit:
                    self._traffic.finished(queue.popleft()[1], acknowledged)
                    self._unreported_dropped += dropped
        elif frame and not sent and not is_signature(frame):
            self._traffic.heard(frame)
        idle_count = last.idle_count + 1 if had_frame and not sent else 0

        self._clock += 1
        if not self._saturated or len(queue) < self._capacity:
            self._take_arrivals()
        self.last_slot = SlotReport(
            result, sent, had_frame, bool(queue), dropped, retries, idle_count
        )
        return self.last_slot

    def sender_of(self, frame: bytes) -> str | None:
        return signer(frame) if is_signature(frame) else self._traffic.sender_of(frame)

    def _take_arrivals(self) -> None:
        room = self._capacity - len(self._queue)
        arrived = self._traffic.arrivals(room if room > 0 else 0)
        if arrived:
            self._unreported_offered = min(self._unreported_offered + arrived, MAX_COUNT)
            for _ in range(min(arrived, room)):
                self._queue.append((self._clock, self._traffic.next_payload()))

    def save(self) -> State:
        return {
            "queue": [[at, base64.b64encode(payload).decode()] for at, payload in self._queue],
            "clock": self._clock,
            "last_slot": asdict(self.last_slot),
            "offered": self._unreported_offered,
            "dropped": self._unreported_dropped,
            "traffic": self._traffic.save(),
        }

    def restore(self, state: State) -> None:
        self._queue = deque((at, base64.b64decode(payload)) for at, payload in state["queue"])
        self._clock = state["clock"]
        last_slot = state["last_slot"]
        self.last_slot = SlotReport(**last_slot | {"result": Result(last_slot["result"])})
        self._unreported_offered = state["offered"]
        self._unreported_dropped = state["dropped"]
        self._traffic.restore(state["traffic"])
