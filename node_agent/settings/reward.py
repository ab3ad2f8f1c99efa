"""The constants of the reward. The defaults are those of arXiv:2606.00266."""

from pydantic import Field

from kiss_base.section import Section


class RewardSettings(Section):
    success: float = Field(1.0, ge=-100, le=100)
    """For an acknowledged frame (R_tx)."""
    empty_transmission: float = Field(-0.5, ge=-100, le=100)
    """For transmitting with an empty buffer, with no collision (P_empty)."""
    collision: float = Field(-1.0, ge=-100, le=100)
    """For a transmission that is not acknowledged (P_coll)."""
    drop: float = Field(-1.0, ge=-100, le=100)
    """For the collision that drops a frame (P_max)."""
    empty_sense: float = Field(0.5, ge=-100, le=100)
    """For sensing with an empty buffer (R_idle)."""
    delay: float = Field(-1.0, ge=-100, le=100)
    """For each slot of waiting with a frame, once the penalty is at its full size (P_idle)."""
    grace: int = Field(25, ge=1, le=1_000_000)
    """Slots that a node may wait with a frame for free (S_idle)."""
    grace_std: float = Field(3.0, ge=0, le=1_000_000)
    """Standard deviation of the noise on the grace period (sigma_idle)."""
    delay_ramp: int = Field(25, ge=1, le=1_000_000)
    """Slots over which the delay penalty grows to its full size (D)."""
    early: float = Field(-3.0, ge=-100, le=100)
    """With `mac.pacing`, added for transmitting, times how far the urgency is below 1."""
    late: float = Field(-2.0, ge=-100, le=100)
    """With `mac.pacing`, for waiting, times how far the urgency is above 1. It replaces `delay`."""
