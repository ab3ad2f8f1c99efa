"""Settings of the MAC."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from kiss_base.conditions import Condition, needs
from kiss_base.section import AnyCase, Section
from node_agent.conditions import ALSO_MEASURED, CAN_BE_EMPTY, OBSERVERS, PACED, read_by
from node_agent.mac.sensing import Sensing

_PACES = Condition(lambda s: None if s.policy == "paced-aloha" else PACED.obstacle(s))
_OBSERVES = needs(
    lambda s: s.policy != "paced-aloha",
    "paced-aloha always paces itself, and does not observe the urgency",
)
_CHOOSES = needs(lambda s: not s.formulation, "`formulation` takes its place")
_ADAPTS = needs(lambda s: s.mac.pacing.gain, "mac.pacing.gain is 0")
_SYNTHETIC = needs(lambda s: not s.application.has_port, "real frames wait in application.queue")
_OVERFLOWS = needs(
    lambda s: s.traffic.kind != "saturated", "nothing arrives at a saturated node's full queue"
)
_IS_HEEDED = needs(
    lambda s: s.mac.sensing != "frames" or s.listens,
    "the policy {s.policy} never listens for collisions",
)
# Lanes that share a queue can each choose its only frame. Nodes with a port always share theirs.
_MAY_CHOOSE_EMPTY = needs(
    lambda s: (
        s.policy_kind in (None, *OBSERVERS) or s.application.has_port or s.channel.feedback_delay
    ),
    "the policy {s.policy} never transmits without a frame",
)


class PacingSettings(Section):
    """A wait between attempts that follows the contention that the node hears."""

    enabled: Annotated[bool, _OBSERVES, _CHOOSES] = False
    """Use the paced formulation rather than the paper's, unless `formulation` names one."""
    first_interval: Annotated[float, _PACES] = Field(40.0, ge=1, le=1e6)
    """The interval (slots between two attempts) with which a new node starts."""
    max_interval: Annotated[float, _PACES] = Field(5000.0, ge=1, le=1e6)
    """The longest interval, which bounds the recovery from jamming."""
    gain: Annotated[float, _PACES] = Field(0.03, ge=0, le=1)
    """What a collision adds to the logarithm of the interval."""
    idle_weight: Annotated[float, _PACES, _ADAPTS] = Field(0.35, ge=0, le=100)
    """How much an idle slot shortens the interval, as a multiple of `gain`."""
    win_weight: Annotated[float, _PACES, _ADAPTS] = Field(0.3, ge=0, le=100)
    """How much the node's own success lengthens it among rivals, as a multiple of `gain`."""
    lone_wins: Annotated[int, _PACES] = Field(8, ge=0, le=1_000_000)
    """After this many successes with none by another node, the node assumes that it is alone."""
    leak: Annotated[float, _PACES, _ADAPTS] = Field(0.04, ge=0, le=1)
    """The interval's logarithm shrinks by `leak` times `gain` a slot, so nodes come to agree."""
    slack: Annotated[float, _PACES] = Field(6.0, ge=0, le=1e6)
    """These slots are added to the wait and the interval, so a short interval is not strict."""
    turn: Annotated[int, _PACES] = Field(1, ge=1, le=1000)
    """How many slots in a row a node may use once it has won the first of them."""
    scale: Annotated[float, _OBSERVES, _PACES] = Field(3.0, gt=0, le=1000)
    """The value of the urgency feature when a frame is due."""

    @model_validator(mode="after")
    def _check_intervals(self) -> Self:
        if self.first_interval > self.max_interval:
            raise ValueError(
                f"first_interval ({self.first_interval:g}) exceeds "
                f"max_interval ({self.max_interval:g})"
            )
        return self


class MacSettings(Section):
    max_retries: int = Field(8, ge=0, le=1_000_000)
    """How many times a frame is sent again before it is dropped (M in the paper)."""
    drop_at_retry_limit: bool = True
    """If false, a frame at the retry limit is kept, and only its count of retries starts again."""
    queue: Annotated[int, _SYNTHETIC] = Field(1, ge=1, le=10_000)
    """How many frames a node can hold."""
    keep: Annotated[Literal["oldest", "newest"], AnyCase, _SYNTHETIC, _OVERFLOWS] = "oldest"
    """Which frames a full queue keeps when another arrives."""
    deadline: Annotated[int | None, ALSO_MEASURED, _SYNTHETIC] = Field(None, ge=1, le=1_000_000_000)
    """A frame is dropped once it cannot be delivered within this many slots of its arrival."""
    listen_before_talk: bool = False
    """Transmit only straight after sensing an idle slot."""
    empty_transmissions: Annotated[bool, CAN_BE_EMPTY, _MAY_CHOOSE_EMPTY] = True
    """Let a policy transmit with an empty buffer."""
    sensing: Annotated[Sensing, AnyCase, ALSO_MEASURED, _IS_HEEDED] = "full"
    """What the radio tells of a slot in which the node does not send. With `frames`, a collision
    sounds idle. With `none` the radio sleeps, so every such slot does, and nothing is received."""
    pacing: Annotated[PacingSettings, read_by(*OBSERVERS, "paced-aloha")] = Field(
        default_factory=PacingSettings
    )

    @model_validator(mode="after")
    def _can_listen(self) -> Self:
        if self.listen_before_talk and self.sensing == "none":
            raise ValueError("listen_before_talk needs a radio that listens, and sensing is none")
        return self
