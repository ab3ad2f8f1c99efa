"""The slots in which a station has acted, and whose results are still on their way."""

from collections import deque

from msgspec.structs import replace

from kiss_base.errors import InputError
from node_agent.mac.mac import Mac
from node_agent.types import SlotReport, State
from slot_protocol import Act, Result
from slot_protocol.messages import MAX_LANES


class DelayLine:
    """Holds `delay` slots before the one being decided. Each has a lane of the MAC for its frame.

    A slot that was never decided, like each of the first `delay`, is silent.
    """

    def __init__(self, mac: Mac, delay: int) -> None:
        self.delay = delay
        self.lane = delay  # of the slot being decided; the next lane round is the oldest slot's
        self._mac = mac
        self._sent = deque([False] * delay)  # oldest first
        self._idle_count = 0
        while mac.add_lane() < delay:
            pass

    def acts(self, first: int) -> list[Act]:
        """The actions that stand, for the slots from `first` on."""
        return [
            self._mac.act(sent, first + index, (self.lane + 1 + index) % (self.delay + 1))
            for index, sent in enumerate(self._sent)
        ]

    @property
    def oldest_lane(self) -> int:
        return (self.lane + 1) % (self.delay + 1)

    def apply_feedback(self, transmit: bool, result: Result, frame: bytes | None) -> SlotReport:
        """Take in the latest decision, and end the oldest slot with `result`."""
        self._sent.append(transmit)
        self.lane = self.oldest_lane
        slot = self._mac.apply_feedback(self._sent.popleft(), result, frame, self.lane)
        # The MAC counts within one lane.
        self._idle_count = self._idle_count + 1 if slot.idle_count else 0
        return replace(slot, idle_count=self._idle_count)

    def save(self) -> State:
        return {
            "sent": list(self._sent),
            "lane": self.lane,
            "idle_count": self._idle_count,
            "lanes": [self._mac.save(lane) for lane in range(1, self.delay + 1)],
        }

    def restore(self, state: State) -> None:
        """The MAC's first lane, which has the frames, must have been restored."""
        for lane, saved in zip(range(1, self.delay + 1), state["lanes"], strict=True):
            self._mac.restore(saved, lane)
        self._sent = deque(map(bool, state["sent"]))
        self.lane, self._idle_count = state["lane"] % (self.delay + 1), state["idle_count"]


def saved_delay(state: State | None) -> int:
    delay = len(state["sent"]) if state else 0
    if delay >= MAX_LANES:
        raise InputError(f"it awaits the results of {delay:,} slots; the limit is {MAX_LANES - 1}")
    return delay
