"""What a capture is told of each frame."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

UNKNOWN_SENDER = "unknown sender"  # no id has a space


class Kind(Enum):
    IP = auto()
    AX25 = auto()
    RAW = auto()


class Packet(NamedTuple):
    kind: Kind
    data: bytes


class Direction(Enum):
    """Each value is the cooked header's packet type, and then pcapng's direction flag."""

    SENT = (4, 2)
    HEARD = (0, 1)
    DELIVERED = (3, 0)  # between two others, as the emulator sees it


class Contents(NamedTuple):
    """What a link layer finds in a frame."""

    sender: str | None = None
    packets: Sequence[Packet] = ()  # those that this frame completes


# Given each frame in turn, and the monotonic time.
Dissect = Callable[[bytes, float], Contents]
