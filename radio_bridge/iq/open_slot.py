"""What a station has done in a slot whose outcome it does not know yet."""

import random
from dataclasses import dataclass

from radio_bridge.driver import Report
from radio_bridge.iq.modem import Burst, Kind, Reception
from slot_protocol import Result


@dataclass(slots=True)
class OpenSlot:
    sensing: bool = False
    token: int | None = None  # of the burst that it sent
    dropped: bool = False  # whether the radio said that the burst was late
    unconfirmed: int | None = None  # the burst's start, until the radio says that it is in time

    def burst_for(self, frame: bytes | None, tokens: random.Random) -> Burst:
        self.token = tokens.randrange(1, 2**32)
        return Burst(Kind.EMPTY if frame is None else Kind.FRAME, self.token, frame or b"")

    def confirm(self, start: int) -> None:
        if self.unconfirmed is not None and abs(start - self.unconfirmed) <= 1:  # it is rounded
            self.unconfirmed = None

    @property
    def is_on_the_air(self) -> bool:
        """The node must not learn a collision from a burst that the radio never sent."""
        return self.token is not None and not self.dropped and self.unconfirmed is None

    def report_heard(self, result: Result, heard: Reception | None, number: int) -> Report:
        """A frame is passed on even in a missed slot, as its sender will not send it again."""
        frame = None
        # A radio does not say which burst was late, so its own may be on the air after all.
        if heard and heard.burst.kind is Kind.FRAME and heard.burst.token != self.token:
            frame = heard.burst.payload
        return Report(result if self.sensing else Result.MISSED, frame, number)
