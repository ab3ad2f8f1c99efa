"""Settings of the MAC."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from kiss_base.section import AnyCase, Section
from node_agent.mac.sensing import Sensing


class PacingSettings(Section):
    """A wait between attempts that follows the contention that the node hears."""

    enabled: bool = False
    """Use the paced formulation rather than the paper's, unless `formulation` names one."""
    first_interval: float = Field(40.0, ge=1, le=1e6)
    """The interval (slots between two attempts) with which a new node starts."""
    max_interval: float = Field(5000.0, ge=1, le=1e6)
    """The longest interval, which bounds the recovery from jamming."""
    gain: float = Field(0.03, ge=0, le=1)
    """What a collision adds to the logarithm of the interval."""
    idle_weight: float = Field(0.35, ge=0, le=100)
    """How much an idle slot shortens the interval, as a multiple of `gain`."""
    win_weight: float = Field(0.3, ge=0, le=100)
    """How much the node's own success lengthens it among rivals, as a multiple of `gain`."""
    lone_wins: int = Field(8, ge=0, le=1_000_000)
    """After this many successes with none by another node, the node assumes that it is alone."""
    leak: float = Field(0.04, ge=0, le=1)
    """The interval's logarithm shrinks by `leak` times `gain` a slot, so nodes come to agree."""
    slack: float = Field(6.0, ge=0, le=1e6)
    """These slots are added to the wait and the interval, so a short interval is not strict."""
    turn: int = Field(1, ge=1, le=1000)
    """How many slots in a row a node may use once it has won the first of them."""
    scale: float = Field(3.0, gt=0, le=1000)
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
    queue: int = Field(1, ge=1, le=10_000)
    """How many frames a node can hold. A frame that arrives at a full queue is lost."""
    listen_before_talk: bool = False
    """Transmit only straight after sensing an idle slot."""
    empty_transmissions: bool = True
    """Let a policy transmit with an empty buffer."""
    sensing: Annotated[Sensing, AnyCase] = "full"
    """What the radio tells of a slot in which the node does not send. With `frames`, a collision
    sounds idle. With `none` the radio sleeps, so every such slot does, and nothing is received."""
    pacing: PacingSettings = Field(default_factory=PacingSettings)

    @model_validator(mode="after")
    def _can_listen(self) -> Self:
        if self.listen_before_talk and self.sensing == "none":
            raise ValueError("listen_before_talk needs a radio that listens, and sensing is none")
        return self
