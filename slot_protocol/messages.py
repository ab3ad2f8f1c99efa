"""The messages of the slot protocol. docs/protocol.md is the specification."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum

from msgspec import Struct
from msgspec.structs import astuple

VERSION = 1
MAX_FRAME_BYTES = 2048
MAX_MESSAGE_BYTES = 4096
MAX_LANES = 63
# A channel with lanes has this much more room in a frame, for nodes to put frames back in order.
LANE_HEADER_BYTES = 8


class Result(IntEnum):
    """All that a node's own radio can tell it about one slot."""

    IDLE = 0
    SUCCESS = 1
    COLLISION = 2
    ACK = 3
    NO_ACK = 4
    MISSED = 5


class Reason(StrEnum):
    """Why the channel refused a message."""

    NOT_JOINED = "not_joined"
    ID_IN_USE = "id_in_use"
    WRONG_VERSION = "wrong_version"
    WRONG_KEY = "wrong_key"
    NOT_ADMITTED = "not_admitted"
    MALFORMED = "malformed"


@dataclass(frozen=True, slots=True)
class Join:
    """Node to channel: ask for a place. `session` tells one run of a node from the next.

    `lanes` is the most slots in which the node can act before it has feedback on the first.
    """

    node_id: str
    session: int
    lanes: int = 1
    asks_frame_bytes: bool = False


class _PerSlot(Struct, gc=False):
    """Made for every node in every slot, which is many times quicker than for a dataclass.

    One may be shared between nodes, so never change one that you have been given.
    """

    def __hash__(self) -> int:
        return hash(astuple(self))


# The decorator only lets `replace` and `asdict` take these too.
@dataclass(init=False, repr=False, eq=False, match_args=False)
class Act(_PerSlot):
    """Node to channel: transmit in `slot`, or sense it.

    A transmission whose `frame` is None occupies the channel and carries nothing. The last three
    fields go to the trace alone: how many slots the frame has waited, and how many frames were
    offered to the node and dropped at its retry limit since its last action that counted.
    """

    slot: int
    transmit: bool
    frame: bytes | None = None
    waited: int = 0
    offered: int = 0
    dropped: int = 0


@dataclass(frozen=True, slots=True)
class Leave:
    """Node to channel: give up the place."""


@dataclass(frozen=True, slots=True)
class Welcome:
    """Channel to node: act in `slot`. `slot_us` is a slot's length, or 0 in lockstep.

    The node acts in `lanes` slots from `slot` on. Feedback calls it to act `lanes` slots later.
    """

    slot: int
    slot_us: int = 0
    lanes: int = 1
    frame_bytes: int = 0  # the most in a frame, for a node that asked; 0 says nothing


@dataclass(init=False, repr=False, eq=False, match_args=False)
class Feedback(_PerSlot):
    """Channel to node: how `slot` went for it. It is also the call to act in the next slot."""

    slot: int
    result: Result
    frame: bytes | None = None


@dataclass(frozen=True, slots=True)
class End:
    """Channel to node: its run is over."""


@dataclass(frozen=True, slots=True)
class Refused:
    """Channel to node: its last message was not accepted. Any `detail` says more of why."""

    reason: Reason
    detail: str = ""


NodeMessage = Join | Act | Leave
ChannelMessage = Welcome | Feedback | End | Refused
Message = NodeMessage | ChannelMessage
