"""The access point of any radio, without I/O. It marks the slots and acknowledges."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

from radio_bridge.open_slot import Heard
from slot_protocol import Result


class Acknowledger(ABC):
    """Each beacon repeats the tokens of the slots that it closes, and opens as many again.

    A subclass keeps its radio's clock, and turns beacons into that radio's signals.
    """

    def __init__(self) -> None:
        self.counts: Counter[Result] = Counter()

    @abstractmethod
    def _is_beacon_due(self) -> bool: ...

    @abstractmethod
    def _hear_slots(self) -> Sequence[Heard]:
        """How the slots went that the beacon closes, each with the token to acknowledge."""

    @abstractmethod
    def _send_beacon(self, tokens: Sequence[int]) -> bool:
        """Move on to the next slots, and say whether the radio was given the beacon."""

    def _acknowledge(self) -> None:
        while self._is_beacon_due():
            slots = self._hear_slots()
            is_sent = self._send_beacon([heard.token for heard in slots])
            self.counts.update(heard.result if is_sent else Result.MISSED for heard in slots)
