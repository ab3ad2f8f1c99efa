"""What the parts of a node hand to one another in each slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from msgspec import Struct

from slot_protocol import Result

# Nested dictionaries with string keys, whose leaves are JSON values or numpy arrays.
State = dict[str, Any]


class Action(IntEnum):
    TX = 0
    SENSE = 1


# For code that runs in every slot. Python 3.11 is so slow to find a member on its enum that
# writing `Result.ACK` there adds a tenth to the cost of an `adaptive` node.
TX, SENSE = Action
IDLE, SUCCESS, COLLISION, ACK, NO_ACK, MISSED = Result
# Likewise: a named tuple's own constructor is Python, and adds 6% to the cost of an ALOHA node.
make_tuple = tuple.__new__


@dataclass(init=False, repr=False, eq=False, match_args=False)  # for `asdict`
class SlotReport(Struct, frozen=True, gc=False):
    """What the MAC knows after a slot, and so all that a formulation is told."""

    result: Result
    sent: bool  # whether the radio transmitted
    had_frame: bool  # whether a frame was waiting when the slot began
    has_frame: bool  # whether one is waiting now
    dropped: bool  # whether this slot's failure cost the frame its last retry
    retries: int  # failed attempts of the frame that is waiting now
    idle_count: int  # slots in a row, up to this one, spent silent with a frame waiting
    queued: int = 0  # how many frames are waiting now
    age: int = 0  # slots since the first of them arrived


class Lesson(NamedTuple):
    """What a learner stores of a slot, in place of the action taken and the reward earned."""

    action: Action
    reward: float
    keep: bool = True  # if False, the slot enters the history but is never sampled


class _PaperValues(NamedTuple):
    buffer: int  # 1 if a frame is waiting
    channel: int  # 0 idle, 1 success, -1 collision or not sensed
    retries: int  # failed attempts of the waiting frame
    idle: float  # `idle_count`, except that the paced formulation puts its scaled urgency here
    action: int  # the Action taken in that slot


class Observation(_PaperValues):
    """What a policy sees after a slot.

    As a tuple it is the paper's five values, which policies may unpack. The rest are attributes.
    """

    idle_count: int = 0
    """Slots in a row spent silent with a frame waiting, under any formulation."""

    urgency: float = 0.0
    """How pressing the formulation finds the waiting frame. It is 1 when the frame is due."""

    lesson: Lesson | None = None
    """What the formulation would have a learner store of the slot, if not what happened."""

    own_features: Sequence[float] | None = None

    @property
    def features(self) -> Sequence[float]:
        """The formulation's features, in the order of `PolicyContext.features`."""
        return self if self.own_features is None else self.own_features


class Step(NamedTuple):
    """One slot as the node lived it.

    `action` is what the radio did, which the MAC's rules may have changed from what the policy
    chose. With `Result.MISSED` the node was silent and deaf, and the slot was nobody's choice.
    """

    action: Action
    result: Result
    reward: float
    observation: Observation


class LearningFigures(NamedTuple):
    """What a policy adds to its node's learning curve."""

    updates: int = 0
    """The number of updates since the policy was last asked."""

    total_loss: float = 0.0
    """The sum of their losses."""

    exploration: float | None = None
    """The probability, now, that the policy chooses its action at random."""
