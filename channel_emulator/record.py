"""What happened in one slot."""

from enum import IntEnum
from typing import NamedTuple


class Outcome(IntEnum):
    """A slot as the receiver of all transmissions found it."""

    IDLE = 0
    SUCCESS = 1
    COLLISION = 2


class SlotRecord(NamedTuple):
    """One row of the trace. Every list of ids is sorted, so arrival order leaves no mark."""

    slot: int
    outcome: int  # an Outcome
    present: int
    senders: list[str]
    empty: list[str]  # the senders that had no frame
    delivered: list[str]  # the senders whose frame got through
    delays: list[int]  # for each of those, slots from arrival to delivery, at least 1
    missed: list[str]
    joined: list[str]  # present from this slot on
    left: list[str]  # absent from this slot on
    offered: int  # frames that arrived at nodes, as reported in this slot
    dropped: list[str]  # nodes that report a frame dropped at the retry limit
    late: bool = False  # a real-time slot, resolved when the next one was already due
    # Who the frames in `offered` came to, and how many to each. Releases up to 0.2.0 did not say.
    offered_to: list[str] | None = None
    offered_each: list[int] | None = None
