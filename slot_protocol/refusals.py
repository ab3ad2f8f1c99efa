"""What a channel answers to a message that it cannot read."""

from collections.abc import Hashable

from slot_protocol.codec import ProtocolError
from slot_protocol.messages import Reason, Refused

_PERIOD_S = 1.0
_MOST_IN_A_PERIOD = 32


class Refusals:
    """Tells a peer of each fault at most once a second, so that a flood gets no flood back."""

    def __init__(self) -> None:
        self._sent: set[tuple[Hashable, str]] = set()
        self._period_ends = 0.0

    def answer(
        self, peer: Hashable, error: ProtocolError, now: float, *, joined: bool
    ) -> Refused | None:
        """A peer that has not joined, and is not trying to, may not speak this protocol at all."""
        if error.kind == "wrong_version":
            return Refused(Reason.WRONG_VERSION)
        if not (joined or error.in_join):
            return None
        if now >= self._period_ends:
            self._sent, self._period_ends = set(), now + _PERIOD_S
        fault = (peer, str(error))
        if fault in self._sent or len(self._sent) >= _MOST_IN_A_PERIOD:
            return None
        self._sent.add(fault)
        return Refused(Reason.MALFORMED, str(error))
