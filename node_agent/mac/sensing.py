"""What a node's radio tells it of a slot in which it does not send."""

from typing import Literal

from node_agent.types import COLLISION, IDLE, SUCCESS
from slot_protocol import Result

Sensing = Literal["full", "frames", "none"]

# The results that each kind of radio cannot tell from an idle slot.
SOUNDS_IDLE: dict[Sensing, tuple[Result, ...]] = {
    "full": (),
    "frames": (COLLISION,),
    "none": (COLLISION, SUCCESS),
}
# These policies never look at such a slot.
DEAF_POLICIES = ("p-aloha", "eb-aloha", "aloha-q", "tdma")


def sensed(sensing: Sensing, result: Result, frame: bytes | None) -> tuple[Result, bytes | None]:
    """The part of a slot's feedback that such a radio gives. One that sleeps receives nothing."""
    return IDLE if result in SOUNDS_IDLE[sensing] else result, None if sensing == "none" else frame
