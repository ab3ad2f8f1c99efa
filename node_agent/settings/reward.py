"""The constants of the reward. The defaults are those of arXiv:2606.00266."""

from pydantic import Field

from kiss_base.section import Section


class RewardSettings(Section):
    success: float = Field(1.0, ge=-100, le=100)
    """The reward for an acknowledged frame (R_tx)."""
    empty_transmission: float = Field(-0.5, ge=-100, le=100)
    """The reward for transmitting with an empty buffer, if nothing collides (P_empty)."""
    collision: float = Field(-1.0, ge=-100, le=100)
    """The reward for a transmission that is not acknowledged (P_coll)."""
    drop: float = Field(-1.0, ge=-100, le=100)
    """The reward for the collision that drops a frame (P_max)."""
    empty_sense: float = Field(0.5, ge=-100, le=100)
    """The reward for sensing with an empty buffer (R_idle)."""
    delay: float = Field(-1.0, ge=-100, le=100)
    """The reward for each slot of waiting, once the delay penalty has its full size (P_idle)."""
    grace: int = Field(25, ge=1, le=1_000_000)
    """How many slots a node may wait with a frame before the delay penalty starts (S_idle)."""
    grace_std: float = Field(3.0, ge=0, le=1_000_000)
    """The standard deviation of the noise on the grace period (sigma_idle)."""
    delay_ramp: int = Field(25, ge=1, le=1_000_000)
    """The number of slots over which the delay penalty grows to its full size (D)."""
    early: float = Field(-3.0, ge=-100, le=100)
    """Under pacing, a transmission also earns this times how far the urgency is below 1."""
    late: float = Field(-2.0, ge=-100, le=100)
    """Under pacing, waiting earns this times how far the urgency is above 1, and not `delay`."""
