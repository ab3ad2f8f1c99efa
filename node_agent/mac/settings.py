"""Settings of the MAC."""

from typing import Self

from pydantic import Field, model_validator

from kiss_base.section import Section


class PacingSettings(Section):
    """A wait between attempts that follows the contention that the node hears."""

    enabled: bool = False
    """Use the paced formulation rather than the paper's, unless `formulation` names one."""
    first_interval: float = Field(40.0, ge=1, le=1e6)
    """Slots between attempts that a new node starts from."""
    max_interval: float = Field(5000.0, ge=1, le=1e6)
    """The longest interval, which bounds the recovery from jamming."""
    gain: float = Field(0.03, ge=0, le=1)
    """What a collision adds to the logarithm of the interval."""
    idle_weight: float = Field(0.35, ge=0, le=100)
    """What an idle slot takes off it, in collisions."""
    win_weight: float = Field(0.3, ge=0, le=100)
    """What the node's own success adds to it while there are rivals, in collisions."""
    lone_wins: int = Field(8, ge=0, le=1_000_000)
    """Own successes, with nobody else's between, after which the node takes itself to be alone."""
    leak: float = Field(0.04, ge=0, le=1)
    """Share of the logarithm lost each slot, times `gain`. It brings nodes to agree."""
    slack: float = Field(6.0, ge=0, le=1e6)
    """Slots added to both the wait and the interval, so that a short interval is not strict."""
    turn: int = Field(1, ge=1, le=1000)
    """Slots in a row that the winner of a slot may keep, that one included."""
    scale: float = Field(3.0, gt=0, le=1000)
    """What the observation shows for a frame that is due."""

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
    """Retransmissions of a frame before it is dropped (M)."""
    queue: int = Field(1, ge=1, le=10_000)
    """Frames that a node can hold. Arrivals past that are lost."""
    listen_before_talk: bool = False
    """Transmit only straight after sensing an idle slot."""
    empty_transmissions: bool = True
    """Let a policy transmit with an empty buffer."""
    pacing: PacingSettings = Field(default_factory=PacingSettings)
