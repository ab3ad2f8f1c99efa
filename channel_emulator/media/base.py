"""The interface of a channel model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from channel_emulator.record import Outcome
from slot_protocol import Act, Feedback


class Resolution(NamedTuple):
    outcome: Outcome
    received: Sequence[str]  # the senders that got through, sorted
    usual: Feedback  # for every listener that `particular` leaves out
    particular: Mapping[str, Feedback]  # holds every sender
    unacknowledged: Sequence[str] = ()  # those of `received` whose acknowledgement was lost
    overheard: Sequence[str] | None = None  # those that a node decoded, if not just `received`


class Medium(Protocol):
    feedback_delay: int  # the slots that a result takes to reach its node

    def resolve(
        self, slot: int, transmissions: Mapping[str, Act], present: Sequence[str]
    ) -> Resolution:
        """Both arguments are in order of id, so random draws do not depend on arrival order."""
