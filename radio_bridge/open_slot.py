"""A station's side of an acknowledgement, on any radio.

Each transmission carries a random token, and a later beacon repeats the token of the one that the
access point decoded. Of two that were sent at once, only the one that was decoded is acknowledged.
"""

import random
from dataclasses import dataclass
from typing import NamedTuple

from radio_bridge.driver import Report
from slot_protocol import Result

NO_TOKEN = 0


class Heard(NamedTuple):
    """What a radio made of a slot. `frame` is None in an empty transmission."""

    result: Result = Result.IDLE
    token: int = NO_TOKEN
    frame: bytes | None = None


@dataclass(slots=True)
class OpenSlot:
    """What a station has done in a slot whose outcome it does not know yet."""

    sensing: bool = False
    token: int | None = None  # of what it sent
    dropped: bool = False  # whether the radio said that it did not send that after all

    def draw_token(self, tokens: random.Random, bits: int) -> int:
        self.token = tokens.randrange(NO_TOKEN + 1, 2**bits)
        return self.token

    @property
    def is_on_the_air(self) -> bool:
        """The node must not learn a collision from something that the radio never sent."""
        return self.token is not None and not self.dropped

    def report_sent(self, acknowledged: int, number: int) -> Report | None:
        """None if it sent nothing, and `report_heard` must tell."""
        if self.token == acknowledged:
            return Report(Result.ACK, slot=number)
        return Report(Result.NO_ACK, slot=number) if self.is_on_the_air else None

    def report_heard(self, heard: Heard, number: int) -> Report:
        """A frame is passed on even in a missed slot, as its sender will not send it again."""
        # A radio does not say which transmission it dropped, so its own may be on the air.
        frame = None if heard.token == self.token else heard.frame
        return Report(heard.result if self.sensing else Result.MISSED, frame, number)
