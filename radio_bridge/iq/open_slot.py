"""An open slot whose burst the radio may have to confirm."""

import random
from dataclasses import dataclass

from radio_bridge.iq.modem import Burst, Kind
from radio_bridge.open_slot import OpenSlot

_TOKEN_BITS = 32


@dataclass
class BurstSlot(OpenSlot):
    unconfirmed: int | None = None  # the burst's start, until the radio says that it is in time

    def burst_for(self, frame: bytes | None, tokens: random.Random) -> Burst:
        token = self.draw_token(tokens, _TOKEN_BITS)
        return Burst(Kind.EMPTY if frame is None else Kind.FRAME, token, frame or b"")

    def confirm(self, start: int) -> None:
        if self.unconfirmed is not None and abs(start - self.unconfirmed) <= 1:  # it is rounded
            self.unconfirmed = None

    @property
    def is_on_the_air(self) -> bool:
        return super().is_on_the_air and self.unconfirmed is None
